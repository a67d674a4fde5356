"""The base of modules that hold a chip's state, and the means to notice when that state changes."""

import zlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._torch.modules import Extensible, buffer_table
from .._torch.tensors import count_writes, plain_results, without_transforms
from .._util.modes import has_float64, plain_tensors

Value = TypeVar("Value")


class Watched(Tensor):
    """A buffer whose count of writes includes those through `.data`. What is computed from it is plain."""

    __torch_function__ = plain_results

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, value: Tensor) -> None:
        Tensor.data.__set__(self, value)  # type: ignore[attr-defined]
        torch.autograd.graph.increment_version(self)

    def __deepcopy__(self, memo: Any) -> Tensor:
        with plain_tensors():
            return watched(self.clone())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __repr__(self, **options: Any) -> str:  # type: ignore[override]
        return repr(self.detach())


def watched(tensor: Tensor) -> Tensor:
    if isinstance(tensor, Watched):
        return tensor
    with plain_tensors():
        # A tensor made in inference mode counts no changes at all.
        return (tensor.clone() if tensor.is_inference() else tensor).as_subclass(Watched)


def checksum(tensor: Tensor, start: int = 0) -> int:
    """The CRC-32 of a tensor's values, whatever its device and strides."""
    if tensor.is_meta or not tensor.numel():
        return start
    with without_transforms():
        return zlib.crc32(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data, start)


class Watching(Extensible):
    """A module whose buffers stay `Watched` however they are assigned, moved or unpickled."""

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        self.watch_buffers()

    def watch_buffers(self) -> None:
        for name, tensor in buffer_table(self).items():
            if tensor is not None and type(tensor) is not Watched:
                buffer_table(self)[name] = watched(tensor)

    def _move(self, fn: Callable[[Tensor], Tensor], recurse: bool) -> Any:
        super()._move(fn, recurse)
        self.watch_buffers()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.watch_buffers()


class Cache:
    """Values derived from modules' buffers and hooks, dropped when any of those changes."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        # The objects are kept beside their ids, so that an id cannot be reused while it is compared.
        self._entry: tuple[list[Any], list[Any], dict[Hashable, Any]] = ([], [], {})

    def get(self, sources: list["Physical"], key: Hashable, derive: Callable[[], Value]) -> Value:
        state = [item for source in sources for item in source.state()]
        stamp = [(id(item), count_writes(item) if isinstance(item, Tensor) else 0) for item in state]
        entry = self._entry
        if stamp != entry[0]:
            entry = self._entry = (stamp, state, {})
        if key not in entry[2]:
            with plain_tensors():
                entry[2][key] = derive()
        return entry[2][key]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()


class Physical(Watching):
    """A module of physical state. It follows `.to(device)` but keeps its dtype, or siemens underflow."""

    def __init__(self, **buffers: Tensor | None) -> None:
        super().__init__()
        self._cache = Cache()
        self.set_buffers(**buffers)

    def set_buffers(self, **buffers: Tensor | None) -> None:
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)

    def state(self) -> list[Any]:
        """All that this module's behaviour depends on."""
        self.watch_buffers()
        return list(buffer_table(self).values())

    def working(self, name: str, like: Tensor) -> Tensor:
        """A buffer in the dtype and on the device of `like`."""
        key = (name, like.dtype, like.device)
        return self._cache.get([self], key, lambda: getattr(self, name).to(like.dtype).to(like.device))

    def _move(self, fn: Callable[[Tensor], Tensor], recurse: bool) -> Any:
        def keeping_dtype(tensor: Tensor) -> Tensor:
            device = fn(tensor.new_empty(0, dtype=torch.float32)).device
            if not has_float64(device):
                return tensor  # the whole state stays together, and `working` takes copies there
            return fn(tensor) if fn(tensor.new_empty(0)).dtype == tensor.dtype else tensor.to(device)

        self._cache.clear()
        return super()._move(keeping_dtype, recurse)

    def forget(self) -> None:
        """Frees the working copies here and in the modules below."""
        for module in self.modules():
            if isinstance(module, Physical):
                module._cache.clear()
