"""Finding the stuck cells in measured conductances: by thresholds on one read, or by a scan of two."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._util.checks import number
from .cells import Grid, Source
from .states import THRESHOLD_FLAGS, UNIT_FLAG, parse_siemens

# Noise may take a reading below zero by this share of the largest reading or threshold.
_NOISE = 0.2
# A table with this share of its array stuck is a read-out, unless it has too few cells to tell.
_MOST, _ENOUGH_CELLS = 0.75, 16

Threshold = float | str | None
# A slip of one SI prefix puts the whole default 20:1 range at least 50 times outside itself.
PLAUSIBLE = 40


class EveryCellWarning(UserWarning):
    """A read of a whole array was taken for a list of its stuck cells."""


@dataclass(frozen=True)
class Thresholds:
    """A cell is stuck if it reads `above` or `below` these siemens. With neither, any reading is."""

    above: float | None = None
    below: float | None = None

    @classmethod
    def parse(cls, above: Threshold, below: Threshold) -> "Thresholds":
        own = cls(_siemens("stuck_above", above), _siemens("stuck_below", below))
        if own.above is not None and own.below is not None and own.below >= own.above:
            raise ValueError(f"stuck_below ({own.below:g} S) must be less than stuck_above ({own.above:g} S)")
        return own

    def __bool__(self) -> bool:
        return self.above is not None or self.below is not None

    def apply(
        self, source: Source, states: np.ndarray, readings: np.ndarray, lines: Sequence[int]
    ) -> np.ndarray:
        """Returns the [n] `states` with healthy `readings` (a mask) as NaN, and negative ones as 0."""
        scale = max(states[readings].max(initial=0), self.above or 0, self.below or 0)
        for index in np.flatnonzero(readings & (states < -_NOISE * scale))[:1]:
            cause = f"a reading of {states[index]:.3g} S is too far below zero for noise"
            raise source.error(lines[index], f"{cause}; none can be negative")
        if self and not readings.any():
            raise ValueError(f"{source.name}: it has no readings for {THRESHOLD_FLAGS} to sort")
        above = np.inf if self.above is None else self.above
        below = -np.inf if self.below is None else self.below
        healthy = readings & bool(self) & (below <= states) & (states <= above)
        return np.where(healthy, np.nan, np.where(readings, states.clip(min=0), states))

    def check_share(self, source: Source, stuck: int, cells: int) -> None:
        """Warns if nearly all of an array's `cells` count as `stuck`."""
        if not stuck or stuck < (_MOST * cells if cells >= _ENOUGH_CELLS else cells):
            return
        if self:
            cause = f"lie beyond the thresholds and count as stuck; check {THRESHOLD_FLAGS}, and {UNIT_FLAG}"
        else:
            cause = (
                "have a measured value and so count as stuck. For one read of every cell, give "
                f"{THRESHOLD_FLAGS}; for a read after each of two writes, use read_scan / --scan"
            )
        warnings.warn(f"{source.name}: {stuck:,} of {cells:,} cells {cause}", EveryCellWarning, stacklevel=2)


def _siemens(name: str, value: Threshold) -> float | None:
    if value is None:
        return None
    siemens = number(name, parse_siemens(name, value) if isinstance(value, str) else value)
    if siemens > 0.5:
        advice = f'write 300e-6 or "300 uS", not {value}'
        raise ValueError(f"{name} is in siemens, whatever the file's unit: {advice}")
    return siemens


def stuck_in_scan(low: Grid, high: Grid, g_off: float, g_on: float, tolerance: float) -> np.ndarray:
    """Returns float64 [rows, cols] siemens: the mean reading of each cell that did not rise, else NaN."""
    if number("tolerance", tolerance, above=True) >= 1:
        raise ValueError(f"tolerance is a share of the conductance range, so below 1, not {tolerance:g}")
    margin = tolerance * (g_on - g_off)
    after_low, after_high = (_readings(grid, margin, g_on) for grid in (low, high))
    names = f"{low.source.name} and {high.source.name}"
    if after_low.shape != after_high.shape:
        raise ValueError(f"{names} differ in shape: {after_low.shape} and {after_high.shape}")
    rose, fell = after_high - after_low > margin, after_low - after_high > margin
    if fell.sum() > rose.sum():
        cause = f"{names} look swapped: {fell.sum()} cells fell in conductance and {rose.sum()} rose"
        raise ValueError(f"{cause}; the reading after writing low conductance (high resistance) comes first")
    if not rose.any():
        raise ValueError(
            f"{names}: no cell moved by more than {margin:.3g} S; check that they are two different "
            "readings, and check unit= / --unit and the hardware's r_on and r_off"
        )
    if fell.any():
        warnings.warn(f"{names}: {fell.sum()} cells moved the wrong way and count as stuck", stacklevel=3)
    mean = (after_low + after_high) / 2
    # What an open cell reads is the instrument's noise, of either sign.
    return np.where(rose, np.nan, np.where(mean < g_off / PLAUSIBLE, 0.0, mean))


def _readings(grid: Grid, margin: float, g_on: float) -> np.ndarray:
    readings = grid.states(signed=True)
    for row, col in np.argwhere((readings < -margin) | (readings > PLAUSIBLE * g_on))[:1]:
        cause = f"a reading of {readings[row, col]:.3g} S is far outside the hardware's 0 to {g_on:.3g} S"
        raise grid.source.error(grid.lines[row].number, f"{cause}; check {UNIT_FLAG}")
    return readings
