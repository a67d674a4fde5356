"""Watching a model run on unlabelled data, to learn what each layer's inputs look like."""

import collections
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._progress import progress_bar
from .._seeds import stream
from ..mapping.layout import Inputs
from ..mapping.plan import SAMPLE_VECTORS
from ..nn.geometry import Geometry
from ..nn.layers import Call, XbarLayer, answering
from .batches import Batch, Batches, Data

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
        _, which = keys.topk(
            min(self._size, int((keys < self._threshold).sum())), largest=False, sorted=False
        )
        which = which.sort().values
        self._keys.append(keys[which])
        self._vectors.append(_pick(call.geometry, windows, which))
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


def _pick(geometry: Geometry, windows: Tensor, which: Tensor) -> Tensor:
    """[unrolled inputs, len(which)], the vectors with these numbers. Ascending numbers are fastest."""
    first = len(geometry.kernel) + 1
    places = np.unravel_index(which.numpy(), geometry.positions(windows))
    offsets = torch.from_numpy(np.array(windows.stride()[first:]) @ np.stack(places)).to(windows.device)
    # All positions as one dimension that runs over the memory: many times faster than indexing each.
    extent = 1 + int(offsets.max()) if len(which) else 0
    flat = windows.as_strided((*windows.shape[:first], extent), (*windows.stride()[:first], 1))
    return flat.gather(-1, offsets.expand(*flat.shape[:-1], -1)).flatten(0, -2).cpu().float()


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

    batches, values = Batches(data, _BATCH_SIZE), 0
    leading: list[Tensor | Mapping[str, Any]] = []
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
    return samplers, Batch(torch.cat(alike) if len(alike) > 1 and _can_join(chip, *alike[:2]) else first)


def _can_join(chip: nn.Module, first: Tensor, second: Tensor) -> bool:
    """Whether dimension 0 counts independent samples. It may also be channels, or a sequence."""

    def last_input(x: Tensor) -> Tensor:
        last = [x]

        def record(call: Call) -> Tensor:
            last[0] = call.x.clone()
            return call.exact()

        with answering(record):
            Batch(x).through(chip)
        return last[0]

    alone = last_input(first)
    try:
        joined = last_input(torch.cat([first, second]))[: len(alone)]
        return bool((joined - alone).abs().max() <= 1e-2 * alone.abs().max())
    except (ValueError, RuntimeError, AssertionError, IndexError):
        return False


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
            exact = geometry.as_samples(call._replace(bias=None).exact()).transpose(0, 1).flatten(1)
            rows = math.prod(geometry.matrix_shape[:2])
            size = max(256, min(_FIT_VECTORS, _FIT_VALUES // rows, _SAMPLE_VALUES // len(exact)))
            drawn = stream(seed, layer.name, "fit").choice(exact.shape[1], min(size, exact.shape[1]), False)
            # Sorted for speed, but in runs, so that the first vectors are a fair sample too.
            which = torch.cat([run.sort().values for run in torch.from_numpy(drawn).split(SAMPLE_VECTORS)])
            wanted[layer] = (call.x.shape, which, exact[:, which].cpu().float())
        return call.exact()

    def program_and_run(call: Call) -> Tensor:
        layer, geometry = call.layer, call.geometry
        if calls[layer] == 1 and layer in wanted:
            shape, which, outputs = wanted.pop(layer)
            if call.x.shape == shape and call.x.any():
                low, high = _extremes(call.x)
                vectors = _pick(geometry, geometry.windows(geometry.as_samples(call.x)), which)
                program(layer, Inputs(vectors, max(-low, high), low < 0, outputs))
                waiting.discard(layer)
        return call.exact() if layer in waiting else call.analog()

    waiting = set(fitted)
    for answer in (record, program_and_run):
        with answering(answer):
            batch.through(chip)
