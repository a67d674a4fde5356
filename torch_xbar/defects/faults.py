"""Random faults: stuck cells and open lines, and how they are drawn."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._util.checks import share
from .._util.settings import SHARE, Number, check_all, setting
from ..circuit.hardware import Hardware
from ..circuit.validation import check_conductance_values
from .readout import PLAUSIBLE

_DRAW_CELLS = 1 << 20


@dataclass(frozen=True)
class Defects:
    """Random faults. Each layer gets `round(rate × cells)` stuck cells. Open lines are counted alike.

    Attributes:
        rate: The share of cells that are stuck, from 0 to 1.
        on_fraction: The share of those that are stuck ON; the rest are stuck OFF.
        stuck_on, stuck_off: Their siemens, which may lie outside the range. None is `1/r_on` and `1/r_off`.
        dead_rows, dead_cols: The shares of word lines and of bit lines on which every cell is open.
        cluster: Stuck cells fill discs of this radius, in cells. Below 1 they lie apart, uniformly.
        undetected: The share of the stuck cells that the test missed. The chip is planned and calibrated as
            if they were healthy. Open lines are always found.
    """

    rate: float = setting(Number(unit=SHARE, high=1, label="the defect rate"))
    on_fraction: float = setting(Number(unit=SHARE, high=1), 0.5)
    _: KW_ONLY
    stuck_on: float | None = setting(Number(unit="S", above=True, optional=True), None)
    stuck_off: float | None = setting(Number(unit="S", optional=True), None)
    dead_rows: float = setting(Number(unit=SHARE, high=1), 0.0)
    dead_cols: float = setting(Number(unit=SHARE, high=1), 0.0)
    cluster: float = setting(Number(unit="cells", high=256), 0.0)
    undetected: float = setting(Number(unit=SHARE, high=1), 0.0)

    def __post_init__(self) -> None:
        check_all(self)

    def stuck_values(self, hardware: Hardware) -> tuple[float, float]:
        """Returns the siemens of a cell that is stuck ON, and of one that is stuck OFF."""
        on = hardware.g_on if self.stuck_on is None else self.stuck_on
        off = hardware.g_off if self.stuck_off is None else self.stuck_off
        if max(on, off) > PLAUSIBLE * hardware.g_on:
            cause = f"a cell stuck at {max(on, off):g} S is far beyond the hardware's {hardware.g_on:.3g} S"
            raise ValueError(f"{cause}; stuck_on and stuck_off are in siemens, so 400 µS is 400e-6")
        if on <= off:
            raise ValueError(
                f"cells stuck ON ({on:.3g} S) must conduct more than those stuck OFF ({off:.3g} S)"
            )
        check_conductance_values(torch.tensor([on, off], dtype=torch.float64), hardware)
        return on, off


class Faults(NamedTuple):
    """Known and undetected stuck cells: float64 [tiles, rows, cols] siemens, with NaN where healthy."""

    known: Tensor
    missed: Tensor | None = None

    @classmethod
    def split(cls, stuck: Tensor, undetected: Tensor | None) -> "Faults":
        if undetected is None:
            return cls(stuck)
        return cls(stuck.masked_fill(undetected, torch.nan), stuck.where(undetected, torch.nan))


def as_defects(value: float | str | Defects) -> Defects:
    if isinstance(value, str):
        return Defects(share("the defect rate", value))
    return value if isinstance(value, Defects) else Defects(value)


def add_random(
    stuck: Tensor,
    present: Tensor,
    defects: Defects,
    hardware: Hardware,
    rng: np.random.Generator,
    undetected: Tensor | None = None,
) -> Tensor | None:
    """Adds faults to a stuck map in place, and returns which of its cells are `undetected` now, if any.

    `present` marks the places that have a cell. Each kind of fault has its own random stream.
    """
    values, (for_rows, for_cols, for_missed) = defects.stuck_values(hardware), rng.spawn(3)
    count, healthy = round(defects.rate * int(present.count_nonzero())), present & stuck.isnan()
    if count > (available := int(healthy.count_nonzero())):
        raise ValueError(f"{count} more defects were asked for, but only {available} cells are healthy")
    on_count = round(defects.on_fraction * count)
    if count and defects.cluster >= 1:
        chosen = torch.from_numpy(rng.permutation(_clustered(healthy.numpy(), count, defects.cluster, rng)))
        stuck.view(-1)[chosen[:on_count]], stuck.view(-1)[chosen[on_count:]] = values
    elif count:
        for block, on, off in _scattered(stuck, healthy, count, on_count, rng):
            block[on], block[off] = values
    if missed := round(defects.undetected * count):
        new = _some(healthy & ~stuck.isnan(), missed, for_missed)
        undetected = new if undetected is None else new | undetected
    for along, dead_share, own_rng in ((2, defects.dead_rows, for_rows), (1, defects.dead_cols, for_cols)):
        if dead_share:
            lines, working = (cells.any(along, keepdim=True) for cells in (present, present & (stuck != 0)))
            asked = round(dead_share * int(lines.count_nonzero()))
            dead = _some(working, min(asked, int(working.count_nonzero())), own_rng) & present
            stuck.masked_fill_(dead, 0)
            undetected = None if undetected is None else undetected & ~dead
    return undetected


def _scattered(
    stuck: Tensor, healthy: Tensor, count: int, on_count: int, rng: np.random.Generator
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Draws uniform faults. Yields each flat block of `stuck`, and its indices to stick ON and OFF."""
    candidates = healthy.flatten().split(_DRAW_CELLS)
    # Sharing the counts out among blocks first is the same draw, without a list of all cells.
    counts = rng.multivariate_hypergeometric([int(block.count_nonzero()) for block in candidates], count)
    on_counts = rng.multivariate_hypergeometric(counts, on_count)
    blocks = stuck.view(-1).split(_DRAW_CELLS)
    for block, own, total, on in zip(blocks, candidates, counts, on_counts, strict=True):
        chosen = torch.from_numpy(rng.choice(np.flatnonzero(own.numpy()), total, replace=False))
        yield block, chosen[:on], chosen[on:]


def _clustered(healthy: np.ndarray, count: int, radius: float, rng: np.random.Generator) -> np.ndarray:
    """Draws `count` flat indices in discs. A centre may lie off the crossbar, so edges get their share."""
    (tiles, rows, cols), reach = healthy.shape, int(radius)
    disc = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    distances = np.hypot(*disc)
    down, across = disc[:, distances.argsort(kind="stable")[: np.count_nonzero(distances <= radius)]]
    free, found = healthy.flatten(), []
    discs = max(1, min(healthy.size, _DRAW_CELLS) // len(down))
    while count:
        centres = rng.integers((0, -reach, -reach), (tiles, rows + reach, cols + reach), (discs, 3))
        tile, row, col = centres.T[..., None]
        row, col = row + down, col + across
        places = ((tile * rows + row) * cols + col)[(row >= 0) & (row < rows) & (col >= 0) & (col < cols)]
        places = places[free[places]]
        found.append(places[np.sort(np.unique(places, return_index=True)[1])][:count])
        free[found[-1]], count = False, count - len(found[-1])
    return np.concatenate(found)


def _some(candidates: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Returns a mask of `count` random `candidates`. A larger count keeps those of a smaller one."""
    chosen = torch.zeros(candidates.shape, dtype=torch.bool)
    chosen.view(-1)[torch.from_numpy(rng.permutation(np.flatnonzero(candidates.numpy()))[:count])] = True
    return chosen
