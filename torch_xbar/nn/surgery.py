"""Copying a model and swapping its layers, keeping all else that the user attached to them."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from .._checks import unknown
from .attention import ProjectedAttention
from .geometry import Geometry
from .layers import XbarConv1d, XbarConv2d, XbarConv3d, XbarConvTranspose, XbarLayer, XbarLinear, blaming
from .selection import Selector, selected

_CONVERTED: dict[type[nn.Module], type[XbarLayer]] = {
    nn.Linear: XbarLinear,
    nn.Conv1d: XbarConv1d,
    nn.Conv2d: XbarConv2d,
    nn.Conv3d: XbarConv3d,
    nn.ConvTranspose1d: XbarConvTranspose,
    nn.ConvTranspose2d: XbarConvTranspose,
    nn.ConvTranspose3d: XbarConvTranspose,
}
_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
_HOOK_OPTIONS = (
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks_with_kwargs",
    "_forward_hooks_always_called",
    "_is_full_backward_hook",
)
# Hooks by which torch recomputes a weight. Their result is programmed, so they do not carry over.
_WEIGHT_HOOKS = (BasePruningMethod, SpectralNorm, WeightNorm)
_HARMLESS_OVERRIDES = {"reset_parameters", "_reset_parameters", "extra_repr"}
# Set on a module that could have been converted, to tell `summary` why it was not.
REASON = "_torch_xbar_digital_reason"


def copy_model(model: nn.Module) -> nn.Module:
    """A deep copy in eval mode, whose hooks still report to the user's own objects."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    if any(nn.parameter.is_lazy(tensor) or tensor.is_meta for tensor in model.parameters()):
        raise ValueError("the model has weights with no values yet; load them, or run its lazy layers once")
    modules = set(map(id, model.modules()))
    memo: dict[int, Any] = {}
    for module in model.modules():
        for value in vars(module).values():
            if (
                isinstance(value, Tensor) and not value.is_leaf
            ):  # pruning leaves these, and they cannot be copied
                memo[id(value)] = value.detach().clone()
        for hook in (hook for kind in _HOOKS for hook in getattr(module, kind).values()):
            if id(getattr(hook, "__self__", hook)) not in modules and not isinstance(hook, _WEIGHT_HOOKS):
                memo[id(hook)] = hook
    return copy.deepcopy(model, memo).eval()


def place_layers(model: nn.Module, exclude: list[Selector]) -> nn.Module:
    """A copy of `model` in which every layer that can run on crossbars awaits programming."""
    chip = copy_model(model)
    if any(isinstance(module, XbarLayer) for module in chip.modules()):
        raise ValueError("this model is already converted; pass the float model, or use repair() on a chip")
    unmatched = list(exclude)

    def convertible(kinds: tuple[type[nn.Module], ...]) -> set[nn.Module]:
        for selector in exclude:
            for module in selected(chip, selector):
                setattr(module, REASON, "excluded")
                unmatched[:] = [other for other in unmatched if other != selector]
        candidates = [(name, module) for name, module in chip.named_modules() if isinstance(module, kinds)]
        for name, module in candidates:
            if not hasattr(module, REASON) and (reason := _obstacle(module, kinds)):
                warnings.warn(f"layer {name!r} stays digital: {reason}", stacklevel=5)
                # Attention reads its output projection's weight rather than calling it.
                for part in module.modules() if isinstance(module, nn.MultiheadAttention) else [module]:
                    setattr(part, REASON, reason)
        return {module for _, module in candidates if not hasattr(module, REASON)}

    chip = swap_attention(chip, convertible((nn.MultiheadAttention,)))
    layers = convertible(tuple(_CONVERTED))
    for selector in unmatched:
        if isinstance(selector, str):
            raise ValueError(f"exclude: {unknown('layer', selector, dict(chip.named_modules()))}")
        raise ValueError(f"exclude: the model has no {selector.__name__}")
    if not layers:
        raise ValueError("the model has no linear, convolution or attention layer left to convert")
    return swap_layers(chip, layers)


def swap_attention(model: nn.Module, chosen: set[nn.Module]) -> nn.Module:
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoder) and chosen & set(module.modules()):
            module.use_nested_tensor = False
    return _swap(model, chosen, lambda name, attention: ProjectedAttention(attention))


def swap_layers(model: nn.Module, chosen: set[nn.Module]) -> nn.Module:
    return _swap(model, chosen, _unprogrammed)


def is_convertible(module: nn.Module) -> bool:
    return isinstance(module, tuple(_CONVERTED)) and _obstacle(module, tuple(_CONVERTED)) is None


def _obstacle(module: nn.Module, kinds: tuple[type[nn.Module], ...]) -> str | None:
    """Why a crossbar layer could not take this module's place, if so."""
    own_class = parametrize.type_before_parametrizations(module)
    base = next(kind for kind in kinds if isinstance(module, kind))
    namespaces = [vars(cls) for cls in own_class.__mro__ if cls not in base.__mro__]
    methods = {
        name
        for namespace in namespaces
        for name, value in namespace.items()
        if hasattr(value, "__get__") and (name == "__call__" or not name.startswith("__"))
    }
    if "forward" in methods or "forward" in vars(module):
        return f"{own_class.__name__} has its own forward"
    if methods := methods - _HARMLESS_OVERRIDES:
        return f"{own_class.__name__} has its own {min(methods)}"
    if not all(tensor.is_floating_point() and tensor.numel() for tensor in module.parameters()):
        return "its weights are empty or not real numbers"
    return None


def _unprogrammed(name: str, layer: Any) -> XbarLayer:
    weight, bias = layer.weight.detach().clone(), layer.bias
    with blaming(name):
        for part, values in (("weight", weight), ("bias", bias)):
            if values is not None and not values.isfinite().all():
                raise ValueError(f"its {part} contains NaN or infinity")
    if bias is not None and not isinstance(bias, nn.Parameter):
        bias = nn.Parameter(bias.detach().clone())
    kind = next(new for old, new in _CONVERTED.items() if isinstance(layer, old))
    return kind(name, Geometry.of(layer, weight), weight, bias)


def _swap(model: nn.Module, chosen: set[nn.Module], build: Callable[[str, Any], nn.Module]) -> nn.Module:
    """Replaces each chosen module under all of its names."""
    replacements = {}
    for name, old in model.named_modules():
        if old in chosen:
            for key, hook in list(old._forward_pre_hooks.items()):
                if isinstance(hook, _WEIGHT_HOOKS):
                    with torch.no_grad():
                        hook(old, ())
                    del old._forward_pre_hooks[key]
            replacements[old] = _inherit(build(name, old), old)
    for parent in [*model.modules(), *replacements.values()]:
        for key, child in parent._modules.items():
            if child in replacements:
                parent._modules[key] = replacements[child]
    return replacements.get(model, model)


def _inherit(new: nn.Module, old: nn.Module) -> nn.Module:
    """Hands over the user's hooks, and all that parents or those hooks may read from the module."""
    for name in (*_HOOKS, *_HOOK_OPTIONS):
        setattr(new, name, getattr(old, name))

    def is_wanted(name: str) -> bool:
        return not hasattr(new, name) and not {"weight", "bias", "parametrizations"} & set(name.split("_"))

    for name, value in vars(old).items():
        if is_wanted(name) and not name.startswith("_compiled"):
            vars(new)[name] = value
    for name, value in (old._parameters | old._modules).items():
        if is_wanted(name):
            setattr(new, name, value)
    for name, buffer in old._buffers.items():
        if is_wanted(name):
            new.register_buffer(name, buffer, name not in old._non_persistent_buffers_set)
    return new.eval()
