"""The batches that tuning trains on: as many as it needs, and varied if they are pictures."""

import itertools
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..batching.batches import Batch, Batches, Data
from ..batching.forms import LabelPlace

BATCH_SIZE = 32
# The samples that are held.
_CALIBRATING, _JUDGING = 512, 192
# A picture moves by up to this share of its side.
_SHIFT = 1 / 8


def endless(
    data: Data, model: nn.Module, labels: LabelPlace, needs_labels: bool, generator: torch.Generator
) -> Iterator[Batch]:
    """Pass after pass over the data. What can be read only once is kept, as far as it is used."""

    def one_pass() -> Iterator[Batch]:
        for batch in Batches(
            data, BATCH_SIZE, model, labels=labels, needs_labels=needs_labels, shuffle=generator
        ):
            if needs_labels and batch.labels is None:
                raise ValueError("a loss needs labels, but the data has none; without loss=, tune needs none")
            yield batch.owned()

    def later_passes() -> Iterator[Batch]:
        try:
            while True:
                yield from one_pass()
        except ValueError as error:
            raise ValueError(
                f"on a further pass, {error}; if it can be read only once, pass iter(data)"
            ) from None

    if isinstance(data, Iterator):
        return itertools.cycle(one_pass())
    return itertools.chain(one_pass(), later_passes())


class Feed:
    """Holds a uniform sample of the `batches` that pass: some to calibrate on, and others to judge by."""

    def __init__(self, batches: Iterator[Batch], generator: torch.Generator, *, varies: bool) -> None:
        self._batches, self._generator, self._varies = batches, generator, varies
        self.calibrating, self.judging = (self._at_least(samples) for samples in (_CALIBRATING, _JUDGING))
        self._seen = len(self.calibrating) + len(self.judging)

    def __next__(self) -> Batch:
        batch, self._seen = next(self._batches), self._seen + 1
        place = int(torch.randint(self._seen, (), generator=self._generator))
        if place < len(self.calibrating):
            self.calibrating[place] = batch
        elif place - len(self.calibrating) < len(self.judging):
            self.judging[place - len(self.calibrating)] = batch
        return varied(batch, self._generator) if self._varies else batch

    def _at_least(self, samples: int) -> list[Batch]:
        held = []
        while samples > 0:
            held.append(next(self._batches))
            samples -= max(1, held[-1].samples)
        return held


def is_pictures(batch: Batch) -> bool:
    x = batch.inputs
    return isinstance(x, Tensor) and x.is_floating_point() and x.dim() == 4 and min(x.shape[2:]) * _SHIFT >= 2


def varied(batch: Batch, generator: torch.Generator) -> Batch:
    """Mirrors half of the pictures and moves each a little. The float model answers whatever comes of it."""
    if not is_pictures(batch):
        return batch
    pictures, (height, width) = batch.inputs, batch.inputs.shape[2:]
    most = int(min(height, width) * _SHIFT)
    padded = F.pad(pictures, (most,) * 4, "reflect")
    corners = torch.randint(2 * most + 1, (len(pictures), 2), generator=generator).tolist()
    mirrored = torch.randint(2, (len(pictures),), generator=generator).tolist()
    cuts = (
        each[:, top : top + height, left : left + width]
        for each, (top, left) in zip(padded, corners, strict=True)
    )
    return Batch(
        torch.stack([cut.flip(2) if flip else cut for cut, flip in zip(cuts, mirrored, strict=True)])
    )
