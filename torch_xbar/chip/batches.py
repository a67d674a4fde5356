"""One way to read every kind of data that the package accepts."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from .._checks import integer
from .._devices import callers_default_device

Data = Tensor | np.ndarray | Dataset | Iterable[Any]


class Batch(NamedTuple):
    """`inputs` is the model's one argument, or a mapping of its keyword arguments."""

    inputs: Tensor | Mapping[str, Any]
    labels: Any = None

    def through(self, model: nn.Module) -> Any:
        """Runs the model, after bringing the inputs to its device and precision."""
        # The physical state is always float64, so only the model's own tensors tell its precision.
        weights = (tensor for name, tensor in model.named_buffers() if name.endswith("float_weight"))
        like = next((t for t in itertools.chain(model.parameters(), weights) if t.is_floating_point()), None)

        def placed(value: Any) -> Any:
            if like is None or not isinstance(value, Tensor):
                return value
            # A copy, since a model may work in place and the batch may be run again.
            return value.to(like.device, like.dtype if value.is_floating_point() else None, copy=True)

        with callers_default_device():
            if isinstance(self.inputs, Mapping):
                return model(**{name: placed(value) for name, value in self.inputs.items()})
            return model(placed(self.inputs))


class Batches:
    """Iterates over a tensor, an (inputs, labels) pair, a list of batches, a Dataset or a DataLoader."""

    def __init__(self, data: Data, batch_size: int) -> None:
        batch_size = integer("batch_size", batch_size, low=1)
        source: Any = data
        if isinstance(data, Tensor | np.ndarray):
            source = torch.as_tensor(data).split(batch_size) if data.ndim > 1 else [torch.as_tensor(data)]
        elif _is_labelled_pair(data):
            source = list(zip(*(torch.as_tensor(part).split(batch_size) for part in source), strict=True))
        elif isinstance(data, Mapping):
            source = [data]
        elif isinstance(data, Dataset):
            source = DataLoader(data, batch_size, generator=torch.Generator())
        elif isinstance(data, str) or not isinstance(data, Iterable):
            raise TypeError(
                f"data must be a tensor, a list of batches, a Dataset or a DataLoader, not {data!r}"
            )
        self._source = source
        self.count: int | None = None
        with contextlib.suppress(TypeError):  # a loader of an endless Dataset has a __len__ that fails
            self.count = len(source) if isinstance(source, Sized) else None

    def __iter__(self) -> Iterator[Batch]:
        empty = True
        for item in self._source:
            parts = item if isinstance(item, list | tuple) else [item]
            inputs = torch.as_tensor(parts[0]) if isinstance(parts[0], np.ndarray) else parts[0]
            if not isinstance(inputs, Tensor | Mapping):
                raise TypeError(f"a batch's inputs must be a tensor or a dict, not {type(inputs).__name__}")
            if isinstance(inputs, Mapping) or inputs.numel():
                empty = False
                yield Batch(inputs, parts[1] if len(parts) > 1 else None)
        if empty:
            raise ValueError("the data holds no samples")


def _is_labelled_pair(data: Any) -> bool:
    if not isinstance(data, list | tuple) or len(data) != 2:
        return False
    if not all(isinstance(part, Tensor | np.ndarray) for part in data):
        return False
    inputs, labels = map(torch.as_tensor, data)
    if labels.dim() != 1 or inputs.dim() < 2:
        return False
    if len(inputs) != len(labels):
        raise ValueError(f"there are {len(inputs)} inputs but {len(labels)} labels")
    return True


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode without gradients; afterwards each module is back in the mode it had."""
    modes = [(module, module.training) for module in model.modules()]
    # On one device DataParallel calls its module directly, in this thread, where it can be watched.
    devices = [
        (module, module.device_ids) for module in model.modules() if isinstance(module, nn.DataParallel)
    ]
    for parallel, device_ids in devices:
        parallel.device_ids = device_ids[:1]
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, training in modes:
            module.training = training
        for parallel, device_ids in devices:
            parallel.device_ids = device_ids
