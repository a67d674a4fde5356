"""Bringing what cannot be traced into plain torch first: registered layers, and quantised tensors."""

from collections.abc import Callable, Collection
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..nn.base import blaming
from .surgery import become, pass_hooks
from .weights import REASON

# Set on a replacement, so that a chip file can name what must be replaced again.
REPLACED = "_torch_xbar_replaced"
_REGISTERED: dict[type[nn.Module], Callable[[Any], nn.Module]] = {}


def register_layer(kind: type[nn.Module], to_torch: Callable[[Any], nn.Module]) -> None:
    """Tells `convert` and `load` how to read a layer whose product they cannot see, such as a custom kernel.

    Args:
        kind: The layer's class. A subclass needs its own entry.
        to_torch: Takes one such layer and returns a new float module that does the same with torch's own
            layers or functions. That module takes the layer's place and is converted like any other.
    """
    if not (isinstance(kind, type) and issubclass(kind, nn.Module) and callable(to_torch)):
        raise TypeError("register_layer takes a subclass of nn.Module, and a function of one such module")
    _REGISTERED[kind] = to_torch


def registrations() -> dict[type[nn.Module], Callable[[Any], nn.Module]]:
    """For another process to repeat."""
    return dict(_REGISTERED)


def replace_registered(model: nn.Module, only: Collection[str] | None = None) -> None:
    """Replaces the modules of registered classes that are not excluded, or `only` those with these names."""
    for name, module in model.named_modules():  # it lists a module's children after they are replaced
        wanted = type(module) in _REGISTERED and not hasattr(module, REASON) if only is None else name in only
        if not wanted or hasattr(module, REPLACED):
            continue
        kind = type(module).__name__
        with blaming(name):
            if type(module) not in _REGISTERED:
                raise ValueError(f"call register_layer for {kind} first, as was done before it was saved")
            new = _REGISTERED[type(module)](module)
            if not isinstance(new, nn.Module) or any(inner is module for inner in new.modules()):
                raise ValueError(
                    f"the function registered for {kind} must return a new module without the old"
                )
        pass_hooks(module, new)
        become(module, new.eval())
        setattr(module, REPLACED, kind)


def dequantise(model: nn.Module) -> None:
    """Gives plain values to the weights that are tensor subclasses with their own arithmetic."""
    plain: dict[Tensor, nn.Parameter] = {}
    for module in model.modules():
        for name, tensor in module._parameters.items():
            if tensor is not None and _has_own_arithmetic(tensor) and not hasattr(module, REASON):
                if tensor not in plain:
                    plain[tensor] = nn.Parameter(_values(tensor), requires_grad=False)
                module._parameters[name] = plain[tensor]


def _has_own_arithmetic(tensor: Tensor) -> bool:
    """Such a tensor poses as a matrix of real numbers. One of packed bytes needs `register_layer`."""
    kind = type(tensor)
    own = kind.__torch_dispatch__ is not Tensor.__torch_dispatch__ or kind.dequantize is not Tensor.dequantize
    return own and tensor.is_floating_point()


def _values(tensor: Tensor) -> Tensor:
    if type(tensor).dequantize is not Tensor.dequantize or tensor.dim() != 2:
        values = tensor.dequantize()
    else:  # whatever else it offers, it can be a linear layer's weight
        values = F.linear(torch.eye(tensor.shape[1], dtype=tensor.dtype, device=tensor.device), tensor).T
    return torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device).copy_(values)
