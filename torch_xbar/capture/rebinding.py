"""Pointing a copied model's functions at the copy.

`deepcopy` shares functions, so a `forward` that a library wrapped, or a lambda that closes over `self`, would
go on using the original's layers and weights.
"""

import contextlib
import copy
import dis
import functools
import weakref
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any

from torch import Tensor, nn

from .._torch.modules import call_hooks

_WRAPPERS = (FunctionType, MethodType, functools.partial, CellType, tuple, weakref.ref)
# A longer list or dict is data, and no way to a layer.
_MOST_ITEMS = 1000
_OPAQUE = ("__del__", "__slots__")


def rebind(model: nn.Module, duplicate: nn.Module, memo: dict[int, Any]) -> None:
    """Replaces all that leads from `duplicate` back to `model`. `memo` is that of the deep copy."""
    made = [twin for key, twin in memo.items() if key not in (id(twin), id(memo))]
    made = [each for each in (*made, *duplicate.modules()) if not isinstance(each, (*_WRAPPERS, Tensor))]
    modules, tensors = set(map(id, model.modules())), set(map(id, (*model.parameters(), *model.buffers())))
    # A hook goes on reporting to the user's own objects, so it is not followed into them.
    shallow = _Rebinder(modules, memo, made, deep=False)
    deep = _Rebinder(modules | tensors, memo, made, deep=True)
    hooks = {id(table) for module in duplicate.modules() for table in call_hooks(module)}
    for holder in made:
        rebound, items = shallow if id(holder) in hooks else deep, _items_of(holder)
        for key, item in list(enumerate(items) if isinstance(items, list) else items.items()):
            if (new := rebound.afresh(item)) is not item:
                items[key] = new


def _items_of(value: Any) -> Any:
    """The list or dict in which an object keeps what it holds."""
    items = value if isinstance(value, dict | list) else getattr(value, "__dict__", None)
    return items if isinstance(items, dict | list) else {}


class _Globals(dict[str, Any]):
    """A function's globals with a few names changed. The rest are looked up where they were."""

    shared: dict[str, Any]

    def __missing__(self, name: str) -> Any:
        return self.shared[name]


class _Rebinder:
    """Rebuilds the objects on any way to one of the `originals`, and shares all others.

    From a function it enters only the attributes and keys that its code names, so that an object which
    merely holds the model too, such as a trainer, stays the user's own.
    """

    def __init__(self, originals: set[int], memo: dict[int, Any], made: list[Any], *, deep: bool) -> None:
        self._originals, self._deep = originals, deep
        self._twins = {key: twin for key, twin in memo.items() if key != id(twin)}
        self._made = set(map(id, made))
        self._names: set[str] | None = None

    def afresh(self, value: Any) -> Any:
        self._names = None
        return self(value)

    def __call__(self, value: Any) -> Any:
        if not self._leads_back(value):
            return value
        if id(value) in self._twins and not isinstance(value, (MethodType, functools.partial, tuple)):
            return self._twins[id(value)]
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self, value))
        if isinstance(value, weakref.ref):
            return weakref.ref(self(value()))
        # It is registered before it is filled, since it may hold itself.
        twin = self._twins[id(value)] = self._shell(value)
        if isinstance(value, CellType):
            twin.cell_contents = self(value.cell_contents)
        elif isinstance(value, list):
            twin[:] = map(self, value)
        else:
            _items_of(twin).update(self._each(_items_of(value)))
        return twin

    def _each(self, items: dict[str, Any]) -> dict[str, Any]:
        return {name: self(item) for name, item in items.items()}

    def _shell(self, value: Any) -> Any:
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self(value.args), **self._each(value.keywords))
        if isinstance(value, dict | list):
            return copy.copy(value)
        if not isinstance(value, FunctionType):
            return value.__new__(type(value))
        scope = value.__globals__
        if named := self._globals_of(value):
            scope = _Globals(self._each(named), __builtins__=value.__builtins__, __name__=value.__module__)  # type: ignore[attr-defined]
            scope.shared = value.__globals__
        twin = FunctionType(
            value.__code__, scope, value.__name__, self(value.__defaults__), self(value.__closure__)
        )
        twin.__kwdefaults__ = self._each(value.__kwdefaults__ or {})
        return twin

    def _globals_of(self, function: FunctionType) -> dict[str, Any]:
        """The original's modules and their methods, where a script keeps them in global names."""
        steps = list(dis.get_instructions(function)) if self._deep else []
        if any(step.opname == "STORE_GLOBAL" for step in steps):  # it must go on writing to the real ones
            return {}
        names = (step.argval for step in steps if step.opname == "LOAD_GLOBAL")
        named = {name: own for name in names if callable(own := function.__globals__.get(name))}
        return {
            name: own for name, own in named.items() if id(getattr(own, "__self__", own)) in self._originals
        }

    def _learn_names(self, *functions: Any) -> None:
        for code in (each.__code__ for each in functions if isinstance(each, FunctionType)):
            self._names = {
                *(self._names or ()),
                *code.co_names,
                *(c for c in code.co_consts if isinstance(c, str)),
            }

    def _leads_back(self, value: Any) -> bool:
        seen, waiting = {}, [value]
        while waiting:
            if id(each := waiting.pop()) in self._originals:
                return id(each) in self._twins
            if id(each) not in seen and id(each) not in self._made:
                seen[id(each)] = each
                waiting += self._parts(each)
        return False

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)  # a proxy would pass `isinstance` as what it stands for
        if kind is MethodType:
            return [value.__self__, value.__func__]
        if issubclass(kind, functools.partial):
            return [value.args, *value.keywords.values(), *vars(value).values(), value.func]
        if kind is FunctionType:
            self._learn_names(value)
            named = (value.__kwdefaults__ or {}) | vars(value) | self._globals_of(value)
            return [value.__defaults__, value.__closure__, *named.values()]
        if kind is weakref.ref:
            return [value()] if id(value()) in self._originals else []
        if kind is CellType:
            with contextlib.suppress(ValueError):  # an empty cell
                return [value.cell_contents]
        if issubclass(kind, tuple) or (self._deep and issubclass(kind, list)):
            return list(value) if len(value) <= _MOST_ITEMS else []
        # Only a plain Python object can be rebuilt from its attributes.
        is_plain = kind.__new__ is object.__new__ and not any(getattr(kind, name, None) for name in _OPAQUE)
        if (
            not self._deep
            or kind in weakref.ProxyTypes
            or not (is_plain or issubclass(kind, dict | SimpleNamespace))
        ):
            return []
        self._learn_names(*(getattr(kind, name, None) for name in ("__call__", *(self._names or ()))))
        return [
            item
            for key, item in _items_of(value).items()
            if self._names is None or key in self._names or callable(value)
        ]
