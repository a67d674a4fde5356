"""Seeding a user's model and data without touching torch's own generators, which all threads share."""

import functools
import os
import warnings
from typing import Any

import torch

from .._torch.tensors import DispatchMode, takes_generator, without_function_modes


class PrivateDraws(DispatchMode):
    """While it is on, this thread's random operators draw what they would after `torch.manual_seed(seed)`."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._process = os.getpid()
        self._shared_state: torch.Tensor | None = torch.get_rng_state()
        self._generator = functools.cache(lambda device: torch.Generator(device).manual_seed(seed % 2**63))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Function modes would not have seen these calls, which may come from TorchScript.
        with without_function_modes():
            return self.call(func, args, kwargs or {})

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        # A loader's forked workers inherit the mode, but have seeds of their own.
        if torch.Tag.nondeterministic_seeded not in getattr(func, "tags", ()) or os.getpid() != self._process:
            return func(*args, **kwargs)
        if any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values())):
            return func(*args, **kwargs)
        if takes_generator(func.overloadpacket):
            self._warn_if_reseeded()
            tensors = (value.device for value in args if isinstance(value, torch.Tensor))
            device = torch.device(kwargs.get("device") or next(tensors, "cpu"))
            own = {} if device.type == "meta" else {"generator": self._generator(device)}
            return func.overloadpacket(*args, **kwargs | own)
        with self:
            result = (
                _dropout(*args)
                if func is torch.ops.aten.native_dropout.default
                else func.decompose(*args, **kwargs)
            )
        return func(*args, **kwargs) if result is NotImplemented else result

    def _warn_if_reseeded(self) -> None:
        """Following that seed would be right if this thread set it, but there is no telling which did."""
        state = torch.get_rng_state()
        if self._shared_state is None or torch.equal(state, self._shared_state):
            return
        if torch.equal(state, torch.Generator().manual_seed(torch.initial_seed()).get_state()):
            self._shared_state = None
            warnings.warn(
                "torch.manual_seed was called while a chip was converted or profiled, which has no effect on "
                "what the model or its data draw meanwhile; if they depend on it, "
                "give them a torch.Generator",
                stacklevel=2,
            )


def _dropout(x: torch.Tensor, rate: float, train: bool | None) -> Any:
    """A GPU's own dropout takes no generator."""
    if train is False or rate == 1:
        return NotImplemented
    kept = torch.empty_like(x, dtype=torch.bool).bernoulli_(1 - rate)
    return x * kept / (1 - rate), kept
