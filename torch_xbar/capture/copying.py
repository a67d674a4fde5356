"""Copying a model so that the copy never reaches back into the original."""

import copy
import warnings
import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from .._torch.modules import call_hooks
from .._util.memory import require_memory
from .calls import GUARD_HOOKS, release
from .rebinding import rebind

# Hooks by which torch recomputes a weight. They belong to their module, not to the user.
WEIGHT_HOOKS = (BasePruningMethod, SpectralNorm, WeightNorm)


def check_model(model: nn.Module) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    if any(nn.parameter.is_lazy(tensor) or tensor.is_meta for tensor in model.parameters()):
        raise ValueError("the model has weights with no values yet; load them, or run its lazy layers once")
    if any(type(tensor).__module__.startswith("torch.distributed.") for tensor in model.parameters()):
        raise ValueError("the model's weights are sharded; load its full state_dict into a plain model first")


def copy_model(model: nn.Module) -> nn.Module:
    """A deep copy in eval mode, whose hooks still report to the user's own objects.

    That of a `trainable` model is a plain one.
    """
    check_model(model)
    tensors = (*model.parameters(), *model.buffers())
    size = sum(tensor.nbytes for tensor in tensors if tensor.is_cpu and tensor.layout == torch.strided)
    require_memory(size, "a copy of the model", "inplace=True works without one")
    modules = {id(module): module for module in model.modules()}
    memo: dict[int, Any] = {}
    for module in modules.values():
        for value in vars(module).values():
            # Pruning and stored activations leave results of autograd, which refuse to be copied.
            for item in held_in(value).values():
                if isinstance(item, Tensor) and not item.is_leaf:
                    memo[id(item)] = item.detach().clone()
    memo |= {id(hook): hook for hook in users_hooks(model)}
    duplicate = copy.deepcopy(model, memo)

    copies = {key: memo[key] for key in modules if key in memo}
    rebind(model, duplicate, memo)
    release(duplicate)
    _warn_of_registries(modules, copies)
    return duplicate.eval()


def users_hooks(model: nn.Module) -> list[Any]:
    """Returns the hooks that are no part of the model, and so may report to objects outside it."""
    own = set(map(id, (*model.modules(), *GUARD_HOOKS)))
    hooks = (hook for module in model.modules() for table in call_hooks(module) for hook in table.values())
    return [hook for hook in hooks if id(hook) not in own and not isinstance(hook, WEIGHT_HOOKS)]


def _warn_of_registries(modules: dict[int, nn.Module], copies: dict[int, nn.Module]) -> None:
    """Spiking libraries reset their neurons through a list of instances, which a copy never joins."""
    for kind in {base for module in modules.values() for base in type(module).__mro__}:
        for name, value in vars(kind).items():
            if isinstance(value, list | set | dict | weakref.WeakSet):
                members = set(map(id, (*value, *(value.values() if isinstance(value, dict) else ()))))
                if any(key in members and id(twin) not in members for key, twin in copies.items()):
                    warnings.warn(
                        f"{kind.__name__}.{name} lists the model's own modules but not their copies, so the "
                        "copy may behave differently; pass inplace=True to work without one",
                        stacklevel=2,
                    )


def held_in(value: Any) -> dict[str, Any]:
    """The items of a list, tuple or dict by their subscripts, or else the value itself."""
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {f"[{key!r}]": item for key, item in items}
    return {"": value}
