"""Watching a model run on unlabelled data, to learn what each layer's inputs look like."""

import heapq
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._progress import progress_bar
from .._seeds import stream
from ..mapping.layout import Inputs
from ..mapping.plan import SAMPLE_VECTORS
from ..nn.base import Call, XbarLayer, answering
from ..nn.operands import map_tensors, tensors_in
from .batches import Batch, Batches

SAMPLE_VALUES = 1 << 22
# Input values that are kept for `fit`: 5,461 CIFAR images.
_KEPT_VALUES = 1 << 24


class Sampler:
    """A uniform sample of all the vectors that a layer is given, in bounded memory."""

    def __init__(self, layer: XbarLayer, seed: int) -> None:
        groups, inputs, _ = layer.geometry.matrix_shape
        self._size = min(SAMPLE_VECTORS, max(256, SAMPLE_VALUES // (groups * inputs)))
        self._rng = stream(seed, layer.name, "calibration")
        self._keys: list[Tensor] = []
        self._vectors: list[Tensor] = []
        self._threshold, self._low, self._high = 1.0, 0.0, 0.0
        self.seen = 0

    def add(self, call: Call) -> int:
        """Returns the number of vectors in the call."""
        if call.x.numel() == 0:
            return 0
        low, high = extremes(call.x)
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
        self._vectors.append(call.geometry.pick(windows, which).cpu().float())
        if sum(map(len, self._keys)) >= 1.5 * self._size:
            self._shrink()
        return len(keys)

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


def extremes(x: Tensor) -> tuple[float, float]:
    low, high = (float(end) for end in x.aminmax())
    if not math.isfinite(low + high):
        raise ValueError("its inputs contain NaN or infinity; check the data")
    return low, high


class Kept(NamedTuple):
    """A batch, the vectors that it gives each layer, and the most values that one call takes or gives."""

    batch: Batch
    vectors: dict[XbarLayer, int]
    widest: int


def observe(
    chip: nn.Module,
    layers: Iterable[XbarLayer],
    batches: Batches,
    seed: int,
    progress: bool | None,
    *,
    keep: bool,
) -> tuple[dict[XbarLayer, Sampler], list[Kept]]:
    """Runs the float network over all the data.

    With `keep` it also returns the batches, or a uniform sample of them if they are too many to hold.
    """
    samplers = {layer: Sampler(layer, seed) for layer in layers}
    rng, held = stream(seed, "kept batches"), 0
    kept: list[tuple[float, int, int, Kept]] = []
    vectors: dict[XbarLayer, int] = {}
    widest = widest_input = 0

    def record(call: Call) -> Tensor:
        nonlocal widest, widest_input
        vectors[call.layer] = vectors.get(call.layer, 0) + samplers[call.layer].add(call)
        output = call.exact()
        widest, widest_input = max(widest, call.x.numel(), output.numel()), max(widest_input, call.x.numel())
        return output

    threshold = 0.0
    with answering(record), progress_bar("Calibrating", batches.count, progress) as advance:
        for turn, batch in enumerate(batches):
            vectors, widest, widest_input = {}, 0, 0
            batch.through(chip)
            advance(1)
            if keep and (key := rng.random()) > threshold:
                # Tokens take little room but much work, so the work counts too.
                size = max(sum(tensor.numel() for tensor in tensors_in(batch.inputs)), widest_input // 8)
                own = Batch(map_tensors(batch.inputs, Tensor.clone))  # a loader may reuse or share its memory
                heapq.heappush(kept, (key, turn, size, Kept(own, vectors, widest)))
                held += size
                while held > _KEPT_VALUES and len(kept) > 1:
                    threshold, _, size, _ = heapq.heappop(kept)
                    held -= size
    return samplers, [entry[3] for entry in sorted(kept, key=lambda entry: entry[1])]
