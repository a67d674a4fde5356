"""Watching a model run on unlabelled data, to learn what each layer's inputs look like."""

import collections
import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from .._progress import progress_bar
from .._seeds import stream
from ..mapping.layout import Inputs
from ..mapping.plan import SAMPLE_VECTORS
from .batches import Batch, Batches, Data
from .layers import Call, XbarLayer, answering

_BATCH_SIZE = 32
_SAMPLE_VALUES = 1 << 22
# `fit` keeps one layer's sample at a time, so it can afford a larger one.
_FIT_VECTORS, _FIT_VALUES = 1 << 15, 1 << 25
# Input values that go through the half-programmed chip together: 1,365 CIFAR images.
_LEADING_VALUES = 1 << 22


class Sampler:
    """A uniform sample of all the vectors that a layer is given, in bounded memory."""

    def __init__(self, layer: XbarLayer, seed: int) -> None:
        groups, inputs, _ = layer.geometry.matrix_shape
        self._size = min(SAMPLE_VECTORS, max(256, _SAMPLE_VALUES // (groups * inputs)))
        self._rng = stream(seed, layer.name, "calibration")
        self._keys: list[Tensor] = []
        self._vectors: list[Tensor] = []
        self._threshold, self._low, self._high = 1.0, 0.0, 0.0
        self.seen = 0

    def add(self, call: Call) -> None:
        if call.x.numel() == 0:
            return
        low, high = _extremes(call.x)
        self._low, self._high = min(self._low, low), max(self._high, high)
        # Each vector draws a random key, and those with the smallest keys are the sample.
        windows = call.geometry.windows(call.geometry.as_samples(call.x))
        keys = torch.from_numpy(self._rng.random(math.prod(call.geometry.positions(windows))))
        self.seen += len(keys)
        keys, which = keys.topk(min(self._size, int((keys < self._threshold).sum())), largest=False)
        self._keys.append(keys)
        self._vectors.append(call.geometry.pick(windows, which).cpu().float())
        if sum(map(len, self._keys)) >= 1.5 * self._size:
            self._shrink()

    def _shrink(self) -> None:
        keys = torch.cat(self._keys)
        keys, best = keys.topk(min(self._size, len(keys)), largest=False)
        self._keys, self._vectors = [keys], [torch.cat(self._vectors, 1).index_select(1, best)]
        if len(keys) == self._size:
            self._threshold = float(keys[-1])

    def inputs(self) -> Inputs | None:
        """None if the layer never ran, or saw only zeros."""
        if self._low == self._high:
            return None
        self._shrink()
        return Inputs(self._vectors[0], max(-self._low, self._high), self._low < 0)


def _extremes(x: Tensor) -> tuple[float, float]:
    low, high = (float(end) for end in x.aminmax())
    if not math.isfinite(low + high):
        raise ValueError("its inputs contain NaN or infinity; check the data")
    return low, high


def observe(
    chip: nn.Module, layers: Iterable[XbarLayer], data: Data, seed: int, progress: bool | None
) -> tuple[dict[XbarLayer, Sampler], Batch]:
    """Runs the float network over all the data. Also returns its first samples as one batch."""
    samplers = {layer: Sampler(layer, seed) for layer in layers}

    def record(call: Call) -> Tensor:
        samplers[call.layer].add(call)
        return call.exact()

    batches, leading, values = Batches(data, _BATCH_SIZE), [], 0
    with answering(record), progress_bar("Calibrating", batches.count, progress) as advance:
        for batch in batches:
            batch.through(chip)
            values += batch.inputs.numel() if isinstance(batch.inputs, Tensor) else _LEADING_VALUES
            if not leading or values <= _LEADING_VALUES:
                leading.append(batch.inputs)
            advance(1)
    first = leading[0]
    if not isinstance(first, Tensor) or first.dim() < 2:
        return samplers, Batch(first)
    alike = [x for x in leading if isinstance(x, Tensor) and x.shape[1:] == first.shape[1:]]
    return samplers, Batch(torch.cat(alike))


def in_running_order(
    chip: nn.Module,
    batch: Batch,
    fitted: set[XbarLayer],
    seed: int,
    program: Callable[[XbarLayer, Inputs], None],
) -> None:
    """Programs each of the `fitted` layers as `batch` reaches it, through the crossbars before it.

    That way a layer is fitted to the inputs that it will really get. One that runs more than once in a
    pass, or not at all, has no such single moment and is not programmed here.
    """
    calls: collections.Counter[XbarLayer] = collections.Counter()
    wanted: dict[XbarLayer, tuple[torch.Size, Tensor, Tensor]] = {}

    def record(call: Call) -> Tensor:
        layer, geometry = call.layer, call.geometry
        calls[layer] += 1
        if layer in fitted and call.x.numel():
            outputs = geometry.as_samples(call._replace(bias=None).exact()).transpose(0, 1).flatten(1)
            size = min(
                _FIT_VECTORS,
                _FIT_VALUES // math.prod(geometry.matrix_shape[:2]),
                _SAMPLE_VALUES // len(outputs),
            )
            which = torch.from_numpy(
                stream(seed, layer.name, "fit").permutation(outputs.shape[1])[: max(256, size)]
            )
            wanted[layer] = (call.x.shape, which, outputs[:, which].cpu().float())
        return call.exact()

    def program_and_run(call: Call) -> Tensor:
        layer, geometry = call.layer, call.geometry
        if calls[layer] == 1 and layer in wanted:
            shape, which, outputs = wanted.pop(layer)
            if call.x.shape == shape and call.x.any():
                low, high = _extremes(call.x)
                vectors = geometry.pick(geometry.windows(geometry.as_samples(call.x)), which).cpu().float()
                program(layer, Inputs(vectors, max(-low, high), low < 0, outputs))
                waiting.discard(layer)
        return call.exact() if layer in waiting else call.analog()

    waiting = set(fitted)
    for answer in (record, program_and_run):
        with answering(answer):
            batch.through(chip)
