"""What a call of one of torch's functions reads and writes, as far as its name tells."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

_WRITES = re.compile(r"__(set|setitem|i(add|sub|mul|truediv|floordiv|div|mod|pow))__|.*[^_]_")
# These take only a dtype, device or shape from their second argument.
_IMITATIONS = ("to", "type_as", "expand_as", "view_as", "reshape_as")
_INDEXING = ("__getitem__", "select", "index_select", "unbind")


class Operands(NamedTuple):
    """The tensors of one call: those `read`, whose values reach the result, and those `written` to."""

    name: str
    read: list[Tensor]
    written: list[Tensor]

    @classmethod
    def of(cls, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> "Operands":
        name, given = getattr(func, "__name__", "").partition(".")[0], [*args, *kwargs.values()]
        freezes = name in ("__set__", "requires_grad_") and (given[-1] is False or given[-1] is None)
        writes = (_WRITES.fullmatch(name) or kwargs.get("inplace")) and not freezes
        written = tensors_in([kwargs.get("out"), given[0] if writes and given else None])
        if name.startswith("new_") or name.endswith("_like"):
            return cls(name, [], written)
        return cls(name, tensors_in(given[:1] if name in _IMITATIONS else given), written)

    @property
    def shapes(self) -> str:
        """Tells a step that mixes a weight with a constant, such as a mask, from one that meets an input."""
        return " ".join(sorted("x".join(map(str, tensor.shape)) for tensor in self.read))

    @property
    def embeds(self) -> bool:
        return self.name in ("embedding", "embedding_bag")

    @property
    def indexes(self) -> bool:
        return self.name in _INDEXING

    @property
    def picks_matrices(self) -> bool:
        """Whether it chooses from a stack, as a router chooses experts."""
        return self.indexes and self.read[0].dim() > 2


def tensors_in(value: Any) -> list[Tensor]:
    """Every tensor in nested tuples, lists and dicts."""
    if isinstance(value, Tensor):
        return [value]
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return [tensor for item in items for tensor in tensors_in(item)]


def map_tensors(value: Any, action: Callable[[Tensor], Any]) -> Any:
    """Applies `action` to each of those."""
    if isinstance(value, Tensor):
        return action(value)
    if isinstance(value, dict):
        return {key: map_tensors(item, action) for key, item in value.items()}
    if isinstance(value, list | tuple) and not isinstance(value, torch.Size):
        items = [map_tensors(item, action) for item in value]
        return value._make(items) if hasattr(value, "_make") else type(value)(items)
    return value
