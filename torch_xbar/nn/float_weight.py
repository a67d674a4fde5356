"""A converted layer's `.weight`: readable, but unable to pose as the chip.

Writing to it is an error. A parent that passes it to `F.linear` gets the crossbar's result. Any other
use inside a module's method runs digitally, so it is recorded for `summary`.
"""

import inspect
import re
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .physical import checksum, uncompiled

_WRITES = re.compile(r"__(set|setitem|i(add|sub|mul|truediv|floordiv|div|mod|pow))__|.*[^_]_")
# These take only a dtype, device or shape from their second argument.
_IMITATIONS = ("to", "type_as", "expand_as", "view_as", "reshape_as")
_WEIGHT_NAMES = re.compile(r"(parametrizations\.)?((in|q|k|v)_proj_)?weight(_(orig|mask|g|u|v)|\..*)?")


def is_weight_name(name: str) -> bool:
    """Whether torch keeps a float layer's weight, or a part that it is computed from, under this name."""
    return _WEIGHT_NAMES.fullmatch(name) is not None


def new_weight_error(layer: str) -> Exception:
    return RuntimeError(
        f"the weight of converted layer {layer!r} is programmed into crossbars and cannot be changed; "
        "change the float model and convert it again"
    )


class Seal:
    """Tells whether a weight still has the values that were programmed, reading them only after a write."""

    def __init__(self, weight: Tensor | None = None) -> None:
        self.checksum = None if weight is None else checksum(weight)
        self._seen = (weight, 0 if weight is None else weight._version)

    def holds(self, weight: Tensor) -> bool:
        seen, version = self._seen
        if self.checksum is None or (weight is seen and weight._version == version):
            return True
        if checksum(weight) != self.checksum:
            return False
        if not weight.is_inference():
            self._seen = (weight, weight._version)
        return True

    def __getstate__(self) -> dict[str, Any]:
        return {"checksum": self.checksum, "_seen": (None, 0)}


class Owner(Protocol):
    def multiply(self, x: Tensor, bias: Tensor | None) -> Tensor: ...
    def note_digital_use(self, user: str) -> None: ...
    def refuse_new_weight(self) -> Exception: ...


class FloatWeight(Tensor):
    _plain: Tensor
    _owner: Owner
    _whole: bool

    @staticmethod
    def wrap(plain: Tensor, owner: Owner, *, whole: bool = True) -> "FloatWeight":
        guarded = plain.as_subclass(FloatWeight)
        guarded._plain, guarded._owner, guarded._whole = plain, owner, whole
        return guarded

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._plain.clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self._plain.clone()

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return uncompiled(FloatWeight._handle)(func, args, kwargs or {})

    @staticmethod
    def _handle(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func is F.linear:
            named = dict(zip(("input", "weight", "bias"), args, strict=False)) | kwargs
            weight = named["weight"]
            if isinstance(weight, FloatWeight) and weight._whole and weight.dim() == 2:
                return weight._owner.multiply(named["input"], named.get("bias"))

        name = getattr(func, "__name__", "")
        given = [*args, *kwargs.values()]
        freezes = name in ("__set__", "requires_grad_") and (given[-1] is False or given[-1] is None)
        writes = _WRITES.fullmatch(name) or kwargs.get("inplace")
        written = [kwargs.get("out"), given[0] if writes and not freezes else None]
        for target in _guarded_in(written):
            raise target._owner.refuse_new_weight()

        weights = _guarded_in(given[:1] if name in _IMITATIONS else given)
        result = func(*_map(args, _unwrap), **_map(kwargs, _unwrap))
        if isinstance(result, np.ndarray):
            result.flags.writeable = False
        if not weights or name.startswith("new_") or name.endswith("_like"):
            return result
        return _map(result, lambda tensor: _follow(tensor, weights))


def _follow(result: Tensor, weights: list[FloatWeight]) -> Tensor:
    """A view of a weight stays guarded; anything computed from one is a digital use."""
    for weight in weights:
        plain = weight._plain
        if result.layout == torch.strided and result.untyped_storage() is plain.untyped_storage():
            same = (result.shape, result.stride()) == (plain.shape, plain.stride())
            return FloatWeight.wrap(result, weight._owner, whole=weight._whole and same)
    if user := _running_module():
        for weight in weights:
            weight._owner.note_digital_use(user)
    return result


def _running_module() -> str | None:
    """The class of the innermost module at work. Outside one, the user is only looking at the weight."""
    frame = inspect.currentframe()
    while frame is not None:
        code = frame.f_code
        # Of nn.Module's own methods only a call counts: `apply` and the like merely visit.
        visiting = frame.f_globals is vars(nn.modules.module) and code.co_name != "_call_impl"
        is_method = code.co_varnames[:1] == ("self",) and not visiting
        if is_method and isinstance(module := frame.f_locals.get("self"), nn.Module):
            return type(module).__name__
        frame = frame.f_back
    return None


def _unwrap(tensor: Tensor) -> Tensor:
    return tensor._plain if isinstance(tensor, FloatWeight) else tensor


def _guarded_in(value: Any) -> list[FloatWeight]:
    found: list[Tensor] = []
    _map(value, found.append)
    return [tensor for tensor in found if isinstance(tensor, FloatWeight)]


def _map(value: Any, action: Callable[[Tensor], Any]) -> Any:
    """Applies `action` to every tensor in nested tuples, lists and dicts."""
    if isinstance(value, Tensor):
        return action(value)
    if isinstance(value, dict):
        return {key: _map(item, action) for key, item in value.items()}
    if isinstance(value, list | tuple) and not isinstance(value, torch.Size):
        return type(value)([_map(item, action) for item in value])
    return value
