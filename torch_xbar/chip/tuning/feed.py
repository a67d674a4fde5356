"""The batches that tuning trains on: as many as it needs, and varied if they are pictures."""

import itertools
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...nn.operands import map_tensors
from ..batch_forms import LabelPlace
from ..batches import Batch, Batches, Data

BATCH_SIZE = 32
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
            yield map_tensors(batch, lambda tensor: tensor.detach().clone())  # a loader may reuse its memory

    if isinstance(data, Iterator):
        return itertools.cycle(one_pass())
    return itertools.chain.from_iterable(one_pass() for _ in itertools.count())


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
