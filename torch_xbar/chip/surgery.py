"""Swapping a model's layers, keeping all else that the user attached to them."""

import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

from .._checks import unknown
from ..nn.attention import ProjectedAttention
from ..nn.float_weight import is_weight_name
from ..nn.geometry import Geometry
from ..nn.layers import (
    XbarConv1d,
    XbarConv2d,
    XbarConv3d,
    XbarConvTranspose,
    XbarLayer,
    XbarLinear,
    blaming,
    crossbar_layers,
)
from .copying import HOOKS, WEIGHT_HOOKS, copy_model, held_in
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
_HOOK_OPTIONS = (
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks_with_kwargs",
    "_forward_hooks_always_called",
    "_is_full_backward_hook",
)
_BIAS_PARTS = re.compile(r"parametrizations|(in_proj_)?bias_(orig|mask|g|u|v)")
_HARMLESS_OVERRIDES = {"reset_parameters", "_reset_parameters", "extra_repr"}
# Set on a module that could have been converted, to tell `summary` why it was not.
REASON = "_torch_xbar_digital_reason"
UNREGISTERED = "it is not a submodule; keep it in an nn.ModuleList or nn.ModuleDict"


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
    _warn_of_blind_spots(chip, layers)
    swap_layers(chip, layers)
    for name, layer in crossbar_layers(chip).items():
        for part, values in (("weight", layer.float_weight), ("bias", layer.bias)):
            if values is not None and not all(end.isfinite() for end in values.aminmax()):
                with blaming(name):
                    raise ValueError(f"its {part} contains NaN or infinity")
    return chip


def unregistered(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Modules with weights that are kept in a plain list, tuple or dict, where torch does not see them."""
    known = set(model.modules())
    for name, module in model.named_modules():
        for attribute, value in vars(module).items():
            for subscript, item in held_in(value).items():
                if isinstance(item, nn.Module) and any(
                    p not in known and p._parameters for p in item.modules()
                ):
                    known.update(item.modules())
                    yield f"{name}.{attribute}{subscript}".lstrip("."), item


def _warn_of_blind_spots(model: nn.Module, layers: set[nn.Module]) -> None:
    for name, _ in unregistered(model):
        warnings.warn(f"layer {name!r} stays digital: {UNREGISTERED}", stacklevel=4)
    kinds = {kind.__name__ for kind in _CONVERTED if any(isinstance(layer, kind) for layer in layers)}
    for own_class in dict.fromkeys(map(type, model.modules())):
        code = getattr(vars(own_class).get("forward"), "__code__", None)
        words = set(code.co_names) if code else set()
        if words & {"isinstance", "type"} and (tested := words & kinds):
            warnings.warn(
                f"{own_class.__name__}.forward seems to test for nn.{min(tested)}, which a converted layer "
                "is not; let it accept XbarLayer too, or the chip will take another branch",
                stacklevel=4,
            )


def swap_attention(model: nn.Module, chosen: set[nn.Module]) -> nn.Module:
    return _swap(model, chosen, ProjectedAttention)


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


def _settle(module: nn.Module) -> None:
    """Runs and removes the hooks that recompute weights, since it is their result that is programmed."""
    for key, hook in list(module._forward_pre_hooks.items()):
        if isinstance(hook, WEIGHT_HOOKS):
            with torch.no_grad():
                hook(module, ())
            del module._forward_pre_hooks[key]


def _unprogrammed(name: str, layer: Any) -> XbarLayer:
    weight, bias = layer.weight.detach().clone(), layer.bias
    if bias is not None and not isinstance(bias, nn.Parameter):
        bias = nn.Parameter(bias.detach().clone())
    kind = next(new for old, new in _CONVERTED.items() if isinstance(layer, old))
    return kind(name, Geometry.of(layer, weight), weight, bias)


def _swap(model: nn.Module, chosen: set[nn.Module], build: Callable[[str, Any], nn.Module]) -> nn.Module:
    """Turns each chosen module into its replacement, so that no list or closure keeps the float one."""
    for name, module in list(model.named_modules()):
        if isinstance(module, nn.TransformerEncoder) and chosen & set(module.modules()):
            module.use_nested_tensor = False
        if module in chosen:
            _settle(module)
            new = _inherit(build(name, module), module)
            object.__setattr__(module, "__class__", type(new))
            object.__setattr__(module, "__dict__", vars(new))
    return model


def _inherit(new: nn.Module, old: nn.Module) -> nn.Module:
    """Hands over the user's hooks, and all that parents or those hooks may read from the module."""
    for name in (*HOOKS, *_HOOK_OPTIONS):
        setattr(new, name, getattr(old, name))

    def is_wanted(name: str) -> bool:
        return not (is_weight_name(name) or _BIAS_PARTS.fullmatch(name) or hasattr(new, name))

    constants = {name: value for cls in type(old).__mro__[::-1] for name, value in vars(cls).items()}
    constants = {name: value for name, value in constants.items() if not hasattr(value, "__get__")}
    for name, value in (constants | vars(old)).items():
        if is_wanted(name) and not name.startswith(("__", "_compiled")):
            vars(new)[name] = value
    for name, value in (*old._parameters.items(), *old._modules.items()):
        if is_wanted(name):
            setattr(new, name, value)
    for name, buffer in old._buffers.items():
        if is_wanted(name):
            new.register_buffer(name, buffer, name not in old._non_persistent_buffers_set)
    return new.eval()
