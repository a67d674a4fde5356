"""Finding stuck cells from the readings of a read-write-read scan."""

import warnings

import numpy as np

from .._util.checks import number
from .cells import Grid

# A slip of one SI prefix puts the whole default 20:1 range at least 50 times outside itself.
PLAUSIBLE = 40


def stuck_in_scan(low: Grid, high: Grid, g_off: float, g_on: float, tolerance: float) -> np.ndarray:
    """Float64 [rows, cols]: the mean reading of each cell that did not rise, and NaN for the others."""
    if number("tolerance", tolerance, above=True) >= 1:
        raise ValueError(f"tolerance is a share of the conductance range, so below 1, not {tolerance:g}")
    margin = tolerance * (g_on - g_off)
    after_low, after_high = (_readings(grid, margin, g_on) for grid in (low, high))
    names = f"{low.source.name} and {high.source.name}"
    if after_low.shape != after_high.shape:
        raise ValueError(f"{names} differ in shape: {after_low.shape} and {after_high.shape}")
    rose, fell = after_high - after_low > margin, after_low - after_high > margin
    if fell.sum() > rose.sum():
        raise ValueError(
            f"{names} look swapped: {fell.sum()} cells fell in conductance and {rose.sum()} rose; "
            "the reading after writing low conductance (high resistance) comes first"
        )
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
        raise grid.source.error(
            grid.lines[row].number,
            f"a reading of {readings[row, col]:.3g} S is far outside the hardware's 0 to {g_on:.3g} S; "
            "check unit= / --unit",
        )
    return readings
