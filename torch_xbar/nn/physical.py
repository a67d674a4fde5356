"""The base of modules that hold a chip's physical state, and a cache for what is derived from it."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Value = TypeVar("Value")


@contextlib.contextmanager
def plain_tensors() -> Iterator[None]:
    """Computes tensors that last: ones free of the caller's autocast, autograd and inference mode."""
    with contextlib.ExitStack() as stack:
        for context in (torch.inference_mode(False), torch.no_grad()):
            stack.enter_context(context)
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


class Cache:
    """Values derived from modules' buffers and hooks, dropped when any of those changes."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        # The objects are kept beside their ids, so that an id cannot be reused while it is compared.
        self._entry: tuple[list[Any], list[Any], dict[Hashable, Any]] = ([], [], {})

    def get(self, sources: list["Physical"], key: Hashable, derive: Callable[[], Value]) -> Value:
        state = [item for source in sources for item in source.state()]
        stamp = [(id(item), item._version if isinstance(item, Tensor) else 0) for item in state]
        entry = self._entry
        if stamp != entry[0]:
            entry = self._entry = (stamp, state, {})
        if key not in entry[2]:
            with plain_tensors():
                entry[2][key] = derive()
        return entry[2][key]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()


class Physical(nn.Module):
    """Its buffers follow `.to(device)` but keep their dtype, since siemens underflow in half precision."""

    def __init__(self, **buffers: Tensor | None) -> None:
        super().__init__()
        self._cache = Cache()
        self.set_buffers(**buffers)

    def set_buffers(self, **buffers: Tensor | None) -> None:
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)

    def state(self) -> list[Any]:
        """All that this module's behaviour depends on."""
        for name, tensor in self._buffers.items():
            # A copy made in inference mode would not count its changes.
            if tensor is not None and tensor.is_inference():
                with plain_tensors():
                    self._buffers[name] = tensor.clone()
        return list(self._buffers.values())

    def working(self, name: str, like: Tensor) -> Tensor:
        """A buffer in the dtype and on the device of `like`."""
        key = (name, like.dtype, like.device)
        return self._cache.get([self], key, lambda: getattr(self, name).to(like.dtype).to(like.device))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def keeping_dtype(tensor: Tensor) -> Tensor:
            try:
                probe = fn(tensor.new_empty(0))
                return fn(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)
            except TypeError:  # the device has no float64; `working` takes copies there
                return tensor

        self._cache.clear()
        return super()._apply(keeping_dtype, recurse)

    def forget(self) -> None:
        """Frees the working copies here and in the modules below."""
        for module in self.modules():
            if isinstance(module, Physical):
                module._cache.clear()
