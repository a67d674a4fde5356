"""Random faults."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._checks import share
from .._settings import SHARE, Number, check_all, setting
from ..circuit.hardware import Hardware

_DRAW_CELLS = 1 << 20


@dataclass(frozen=True)
class Defects:
    """Random stuck-at defects: each layer gets `round(rate × cells)` of them, placed uniformly.

    Attributes:
        rate: The share of cells that are stuck, from 0 to 1.
        on_fraction: The share of those that are stuck at `r_on`; the rest are at `r_off`.
    """

    rate: float = setting(Number(unit=SHARE, high=1, label="the defect rate"))
    on_fraction: float = setting(Number(unit=SHARE, high=1), 0.5)

    def __post_init__(self) -> None:
        check_all(self)


def as_defects(value: float | str | Defects) -> Defects:
    if isinstance(value, str):
        return Defects(share("the defect rate", value))
    return value if isinstance(value, Defects) else Defects(value)


def add_random(
    stuck: Tensor, present: Tensor, defects: Defects, hardware: Hardware, rng: np.random.Generator
) -> None:
    """Sticks `round(rate × cells)` more of the healthy cells, in place.

    Args:
        stuck: [tiles, rows, cols] siemens of the stuck cells, and NaN elsewhere.
        present: Which of those places have a cell.
    """
    count = round(defects.rate * int(present.count_nonzero()))
    if count == 0:
        return
    healthy = (present & stuck.isnan()).flatten().split(_DRAW_CELLS)
    sizes = [int(block.count_nonzero()) for block in healthy]
    if count > sum(sizes):
        raise ValueError(f"{count} more defects were asked for, but only {sum(sizes)} cells are healthy")
    # Sharing the counts out among blocks first is the same draw, without a list of all cells.
    counts = rng.multivariate_hypergeometric(sizes, count)
    on_counts = rng.multivariate_hypergeometric(counts, round(defects.on_fraction * count))
    blocks = stuck.view(-1).split(_DRAW_CELLS)
    for block, candidates, total, on in zip(blocks, healthy, counts, on_counts, strict=True):
        chosen = torch.from_numpy(rng.choice(np.flatnonzero(candidates.numpy()), total, replace=False))
        block[chosen[:on]] = hardware.g_on
        block[chosen[on:]] = hardware.g_off
