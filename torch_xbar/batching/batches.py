"""One way to read every kind of data that the package accepts."""

import contextlib
import copy
import itertools
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset, default_collate

from .._util.checks import integer
from .._util.modes import callers_default_device
from ..nn.intercept.operands import map_tensors, tensors_in
from .forms import Arguments, BatchForm, LabelPlace, as_tensors, is_array, is_records

Data = Tensor | np.ndarray | Dataset | Iterable[Any]
CALIBRATION_BATCH = 32
_GLIMPSED = 2
IGNORED_LABEL = -100  # as in torch's losses


class Batch(NamedTuple):
    """One batch. `inputs` is the model's one argument, its `Arguments`, or its keyword arguments."""

    inputs: Any
    labels: Any = None

    @property
    def samples(self) -> int:
        inputs = self.inputs[0] if isinstance(self.inputs, Arguments) else self.inputs
        if isinstance(inputs, PackedSequence):
            return int(inputs.batch_sizes[0])
        if isinstance(inputs, list):
            return len(inputs)
        first = next(iter(tensors_in(self.inputs)), None)
        return len(first) if first is not None and first.dim() > 1 else 1

    def first(self, count: int) -> "Batch | None":
        """The inputs of its first samples, or None if its tensors do not all count them alike."""
        if self.samples <= count:
            return Batch(self.inputs)
        if {x.shape[:1] for x in tensors_in(self.inputs)} != {(self.samples,)}:
            return None
        return Batch(map_tensors(self.inputs, lambda x: x[:count]))

    def owned(self) -> "Batch":
        """A copy to keep. A stream may refill its tensors, a loader's shared memory holds a file open, and a
        view is pickled with all that it is a view of.
        """
        return map_tensors(self, lambda tensor: tensor.detach().clone())

    def through(self, model: nn.Module) -> Any:
        """Runs the model, after bringing the inputs to its device and precision."""
        # The physical state is always float64, so only the model's own tensors tell its precision.
        weights = (tensor for name, tensor in model.named_buffers() if name.endswith("float_weight"))
        like = next((t for t in itertools.chain(model.parameters(), weights) if t.is_floating_point()), None)

        def placed(value: Tensor) -> Tensor:
            if like is None:
                return value
            # A copy, since a model may work in place and the batch may be run again.
            return value.to(like.device, like.dtype if value.is_floating_point() else None, copy=True)

        inputs = map_tensors(self.inputs, placed)
        if isinstance(inputs, PackedSequence):  # its sizes belong on the CPU
            inputs = inputs._replace(batch_sizes=self.inputs.batch_sizes)
        with callers_default_device():
            if isinstance(inputs, Mapping):
                return model(**inputs)
            return model(*inputs) if isinstance(inputs, Arguments) else model(inputs)


class Batches:
    """Reads a tensor, a tuple of them, a list of batches, a Dataset or a DataLoader, for one model.

    With `shuffle`, samples that are cut into batches here, and batches in a list, come in a random order. If
    `repeatable`, a loader starts afresh, whatever its persistent workers did before.

    Attributes:
        count: How many batches there are, if that is known.
        like_batches: If the data is cut into several batches here, along their first dimension, how many
            times the first one's samples it holds. Otherwise 0.
    """

    def __init__(
        self,
        data: Data,
        batch_size: int,
        model: nn.Module,
        *,
        labels: LabelPlace = None,
        needs_labels: bool = False,
        shuffle: torch.Generator | None = None,
        repeatable: bool = True,
    ) -> None:
        batch_size = integer("batch_size", batch_size, low=1)
        self._form = BatchForm(model, labels, needs_labels)
        self._labels_come_first = labels == 0
        source: Any = data
        if shuffle is not None:
            data = source = self._shuffled(data, shuffle, needs_labels or labels is not None)
        if isinstance(data, Tensor | np.ndarray):
            source = torch.as_tensor(data).split(batch_size) if data.ndim > 1 else [torch.as_tensor(data)]
        elif isinstance(data, Mapping | Batch | PackedSequence):
            source = [data]
        elif isinstance(data, list | tuple) and self._is_one_batch(data, needs_labels or labels is not None):
            source = _in_pieces(as_tensors(list(data)), batch_size)
        elif isinstance(data, Dataset):
            source = DataLoader(data, batch_size, generator=torch.Generator(), collate_fn=_collate)
        elif isinstance(data, DataLoader) and data.persistent_workers and repeatable:
            source = afresh(data)
        elif isinstance(data, str) or not isinstance(data, Iterable):
            raise TypeError(
                f"data must be a tensor, a list of batches, a Dataset or a DataLoader, not {data!r}"
            )
        self._source = source
        self._looked_at: list[Batch] = []
        self._rest: Iterator[Batch] | None = None
        self.count: int | None = None
        with contextlib.suppress(TypeError):  # a loader of an endless Dataset has a __len__ that fails
            self.count = len(source) if isinstance(source, Sized) else None
        cut_here = isinstance(data, Tensor | np.ndarray | Dataset)
        several = cut_here and isinstance(data, Sized) and (self.count or 0) > 1
        self.like_batches = len(cast(Sized, data)) / batch_size if several else 0

    def look_ahead(self) -> Iterator[Batch]:
        """The first batches. The next iteration still gives them, even if the data can be read only once."""
        self._rest = self._rest or self._read()
        yield from list(self._looked_at)
        for batch in self._rest:
            self._looked_at.append(batch.owned())
            yield self._looked_at[-1]

    def glimpses(self) -> list[Batch]:
        """The first batch; before it a few of its samples, where it is plain which those are."""
        first = next(self.look_ahead())
        # A model that takes keywords may not count samples along the first dimension, but a text model does.
        is_text = isinstance(first.inputs, Mapping) and "input_ids" in first.inputs
        is_cut = self.like_batches and isinstance(first.inputs, Tensor)
        count = 1 if is_text else _GLIMPSED  # one text has many tokens
        few = first.first(count) if is_cut or (is_text and first.samples > 1) else None
        return [first] if few is None else [few, first]

    def __iter__(self) -> Iterator[Batch]:
        batches = itertools.chain(self._looked_at, self._rest or self._read())
        self._looked_at, self._rest = [], None
        return batches

    def _read(self) -> Iterator[Batch]:
        empty = True
        for batch in map(self._batch, self._source):
            if not isinstance(batch.inputs, Tensor) or batch.inputs.numel():
                empty = False
                yield batch
        if empty:
            raise ValueError("the data holds no samples")

    def _shuffled(self, data: Any, generator: torch.Generator, labelled: bool) -> Any:
        def order(count: int) -> list[int]:
            return torch.randperm(count, generator=generator, device="cpu").tolist()

        if isinstance(data, Tensor | np.ndarray) and data.ndim > 1:
            data = TensorDataset(torch.as_tensor(data))
        elif isinstance(data, list | tuple) and not isinstance(data, Batch | PackedSequence):
            if not self._is_one_batch(data, labelled):
                return [self._batch(data[index]) for index in order(len(data))]
            if all(map(is_array, data)):
                data = TensorDataset(*map(torch.as_tensor, data))
        can_index = (
            isinstance(data, Dataset) and isinstance(data, Sized) and not isinstance(data, IterableDataset)
        )
        return Subset(data, order(len(data))) if can_index else data

    def _batch(self, item: Any) -> Batch:
        return item if isinstance(item, Batch) else Batch(*self._form.split(item))

    def _is_one_batch(self, parts: Sequence[Any], labelled: bool) -> bool:
        """Whether these are the inputs and labels of all the samples, rather than batches."""
        if len(parts) < 2 or isinstance(parts[0], Batch):
            return False
        first, second = parts[:2]
        if not all(map(is_array, parts)):
            targets = len(parts) == 2 and is_records(second) and not is_records(first)
            return targets or (len(parts) == 2 and is_array(first) != is_array(second))
        tensors = list(map(torch.as_tensor, parts))
        inputs = tensors[1] if self._labels_come_first else tensors[0]
        if inputs.dim() < 2 or not all(tensor.dim() for tensor in tensors):
            return False
        if len({len(tensor) for tensor in tensors}) > 1:
            if len(parts) == 2 and tensors[1].dim() == 1:
                raise ValueError(f"there are {len(tensors[0])} inputs but {len(tensors[1])} labels")
            return False
        unlike = len({tensor.is_floating_point() for tensor in tensors}) > 1 or tensors[-1].dim() == 1
        ignored = not tensors[-1].is_floating_point() and bool((tensors[-1] == IGNORED_LABEL).any())
        if unlike or ignored or labelled or self._form.required > 1:
            return True
        one_memory = len({tensor.untyped_storage().data_ptr() for tensor in tensors}) == 1
        one_rank = len({tensor.dim() for tensor in tensors}) == 1
        if (one_rank and not isinstance(parts, tuple)) or len(parts) > 3 or one_memory:
            return False
        pair = len({tensor.shape if isinstance(parts, tuple) else tensor.shape[-1] for tensor in tensors}) > 1
        self._form.guess(
            f"{len(parts)} tensors were taken for {'inputs and labels' if pair else 'batches'}; "
            "pass [(inputs, labels)] or [(inputs,), (inputs,)] to say which it is"
        )
        return pair


def _in_pieces(parts: list[Any], size: int) -> list[Any]:
    """Cuts one large batch along the first dimension, if all of its parts have the same."""
    if is_records(parts[1]):
        return [[part[start : start + size] for part in parts] for start in range(0, len(parts[1]), size)]
    lengths = {len(tensor) if tensor.dim() else 0 for tensor in tensors_in(parts)}
    if len(lengths) != 1 or not all(map(tensors_in, parts)):
        return [parts]
    starts = range(0, lengths.pop(), size)
    return [map_tensors(parts, operator.itemgetter(slice(start, start + size))) for start in starts]


def _collate(samples: list[Any]) -> Any:
    """A detector's images and targets differ in size, so they stay in lists."""
    first = samples[0]
    if (
        isinstance(first, list | tuple)
        and len(first) == 2
        and isinstance(first[1], Mapping)
        and "boxes" in first[1]
    ):
        return list(map(list, zip(*samples, strict=True)))
    return default_collate(samples)


def afresh(loader: DataLoader) -> DataLoader:
    """Copies a loader without its persistent workers, whose later passes draw other random numbers."""
    twin = copy.copy(loader)
    vars(twin).update(persistent_workers=False, _iterator=None)
    return twin


@contextlib.contextmanager
def leaving_generators(*sources: object) -> Iterator[None]:
    """Restores the loaders' own generators afterwards, so that they give the same order again."""
    parts = [
        part
        for loader in sources
        if isinstance(loader, DataLoader)
        for part in (loader, loader.sampler, getattr(loader.batch_sampler, "sampler", None))
    ]
    generators = (getattr(part, "generator", None) for part in parts)
    states = [(each, each.get_state()) for each in generators if isinstance(each, torch.Generator)]
    try:
        yield
    finally:
        for generator, state in states:
            generator.set_state(state)
