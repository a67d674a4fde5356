"""Detects weights that still have their random initial values, and were not loaded, set or trained.

Building a model under two seeds would miss a factory that seeds itself, and accuse one that trains.
"""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

from ..._torch.tensors import DispatchMode
from ...nn.intercept.operands import tensors_in

_SAMPLED_BYTES = 1024


class Draws(DispatchMode):
    """Tracks, while active, the tensors that derive from torch's random numbers and nothing else."""

    def __init__(self) -> None:
        super().__init__()
        self._drawn = weakref.WeakKeyDictionary[torch.UntypedStorage, bytes]()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__name__.partition(".")[0]
        if getattr(func, "is_view", True) or name == "set_":
            return func(*args, **(kwargs or {}))
        random = torch.Tag.nondeterministic_seeded in func.tags
        overwrites = name in ("copy_", "fill_", "zero_") or (random and name.endswith("_"))
        # These take no values from their first argument.
        blind = overwrites or name.endswith("_like") or name.startswith("new_")
        sources = tensors_in(args[blind:])
        drawn = (random or bool(sources)) and all(map(self._is_random, sources))
        result = func(*args, **(kwargs or {}))
        for tensor in filter(_has_memory, tensors_in(result)):
            if drawn:
                self._drawn[tensor.untyped_storage()] = _sample(tensor)
            else:
                self._drawn.pop(tensor.untyped_storage(), None)
        return result

    def weights(self, model: nn.Module) -> dict[str, Tensor]:
        """Returns the matrices and kernels that are still random, and lazy ones, which will be."""
        found: dict[str, Tensor] = {}
        for name, weight in model.named_parameters():
            lazy = nn.parameter.is_lazy(weight)
            if name.endswith("weight") if lazy else weight.dim() > 1 and self._is_random(weight):
                found[name] = weight
        return found

    def _is_random(self, tensor: Tensor) -> bool:
        if not _has_memory(tensor) or tensor.untyped_storage() not in self._drawn:
            return False
        # Writing through NumPy runs no operator, so the contents are checked too.
        return self._drawn[tensor.untyped_storage()] == _sample(tensor)


def _has_memory(tensor: Tensor) -> bool:
    plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return plain and tensor.device.type in ("cpu", "cuda", "mps")


def _sample(tensor: Tensor) -> bytes:
    memory = torch.empty(0, dtype=torch.uint8, device=tensor.device).set_(tensor.untyped_storage())
    # An odd stride samples every byte position within a number.
    return bytes(memory[:: len(memory) // _SAMPLED_BYTES | 1].tolist())
