"""Copying a model so that the copy never reaches back into the original."""

import contextlib
import copy
import functools
import warnings
import weakref
from types import CellType, FunctionType, MethodType
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from .._torch.modules import call_hooks
from .calls import release

# Hooks by which torch recomputes a weight. They belong to their module, not to the user.
WEIGHT_HOOKS = (BasePruningMethod, SpectralNorm, WeightNorm)


def check_model(model: nn.Module) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    if any(nn.parameter.is_lazy(tensor) or tensor.is_meta for tensor in model.parameters()):
        raise ValueError("the model has weights with no values yet; load them, or run its lazy layers once")


def copy_model(model: nn.Module) -> nn.Module:
    """A deep copy in eval mode, whose hooks still report to the user's own objects.

    That of a `trainable` model is a plain one.
    """
    check_model(model)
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
    release(duplicate)

    # Functions are not copied, so one that closes over `self` would go on using the float model.
    copies = {key: memo[key] for key in modules if key in memo}
    for module in duplicate.modules():
        for holder in (vars(module), *vars(module).values()):
            if isinstance(holder, dict | list):
                _rebind_items(holder, copies)
    _warn_of_registries(modules, copies)
    return duplicate.eval()


def users_hooks(model: nn.Module) -> list[Any]:
    """Those that are no part of the model, and so may report to objects outside it."""
    own = set(map(id, model.modules()))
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


def _rebind_items(holder: Any, copies: dict[int, Any]) -> None:
    for key, item in list(holder.items() if isinstance(holder, dict) else enumerate(holder)):
        if (rebound := _rebound(item, copies)) is not item:
            holder[key] = rebound


def _rebound(value: Any, copies: dict[int, Any], depth: int = 4) -> Any:
    """`value`, or if it is a callable that holds modules of the original, one that holds their copies."""
    if id(value) in copies or not depth:  # the depth ends the walk through a recursive function
        return copies.get(id(value), value)
    changed = False

    def follow(item: Any) -> Any:
        nonlocal changed
        result = _rebound(item, copies, depth - 1)
        changed |= result is not item
        return result

    def follow_cell(cell: CellType) -> CellType:
        with contextlib.suppress(ValueError):  # an empty cell
            if (contents := follow(cell.cell_contents)) is not cell.cell_contents:
                return CellType(contents)
        return cell

    new: Any = value
    if isinstance(value, MethodType):
        new = MethodType(follow(value.__func__), follow(value.__self__))
    elif isinstance(value, functools.partial):
        keywords = {name: follow(item) for name, item in value.keywords.items()}
        new = functools.partial(follow(value.func), *map(follow, value.args), **keywords)
    elif isinstance(value, FunctionType):
        defaults = tuple(map(follow, value.__defaults__ or ()))
        cells = tuple(map(follow_cell, value.__closure__ or ()))
        new = FunctionType(value.__code__, value.__globals__, value.__name__, defaults, cells)
        new.__kwdefaults__ = {name: follow(item) for name, item in (value.__kwdefaults__ or {}).items()}
        vars(new).update(vars(value))
    return new if changed else value
