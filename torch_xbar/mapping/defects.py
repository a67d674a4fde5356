"""Where a layer's cells are stuck.

A stuck map is [tiles, rows, cols] float64: the siemens of each stuck cell, and NaN elsewhere.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._checks import integer, number
from .._seeds import stream
from ..circuit.hardware import Hardware
from ..circuit.solver import check_conductance_values
from .measured.defect_map import DefectMap
from .tiling import Tiling

_DRAW_CELLS = 1 << 20


@dataclass(frozen=True)
class Defects:
    """Random stuck-at defects: each layer gets `round(rate × cells)` of them, placed uniformly.

    Attributes:
        rate: The share of cells that are stuck, from 0 to 1.
        on_fraction: The share of those that are stuck at `r_on`; the rest are at `r_off`.
    """

    rate: float
    on_fraction: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", number("the defect rate", self.rate, high=1))
        object.__setattr__(self, "on_fraction", number("on_fraction", self.on_fraction, high=1))


LayerDefects = float | Defects | DefectMap | Sequence[DefectMap] | Mapping[int, DefectMap]


def as_defects(value: float | Defects) -> Defects:
    return value if isinstance(value, Defects) else Defects(value)


def stuck_map(defects: LayerDefects, tiling: Tiling, hardware: Hardware, seed: int, name: str) -> Tensor:
    """Draws random defects, or lays measured ones onto their tiles."""
    stuck = torch.full(tiling.shape, torch.nan, dtype=torch.float64)
    if isinstance(defects, DefectMap):
        defects = [defects]
    if isinstance(defects, list | tuple):
        if len(defects) != tiling.count:
            raise ValueError(
                f"it has {tiling.count} crossbars but was given {len(defects)} defect maps; "
                "give one for each, or {tile number: map} for some"
            )
        defects = dict(enumerate(defects))
    if not isinstance(defects, Mapping):
        add_random(stuck, as_defects(defects), tiling, hardware, stream(seed, name, "defects"))  # type: ignore[arg-type]
        return stuck
    for tile, measured in defects.items():
        if not isinstance(measured, DefectMap):
            raise ValueError(f"a tile's defects must be a DefectMap, not {type(measured).__name__}")
        tile = integer("a defect map's tile number", tile, high=tiling.count - 1)
        cells = stuck[tile][tiling.region(tile)]
        cells[:] = torch.from_numpy(
            measured.resolve((len(cells), cells.shape[1]), hardware.g_off, hardware.g_on)
        )
    check_conductance_values(stuck[~stuck.isnan()], hardware)
    return stuck


def add_random(
    stuck: Tensor, defects: Defects, tiling: Tiling, hardware: Hardware, rng: np.random.Generator
) -> None:
    """Sticks `round(rate × cells)` more of the healthy cells, in place."""
    count = round(defects.rate * tiling.cells)
    if count == 0:
        return
    healthy = (tiling.present() & stuck.isnan()).flatten().split(_DRAW_CELLS)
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
