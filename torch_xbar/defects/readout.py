"""Telling stuck cells from healthy ones in a single read of a whole array."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._util.checks import number
from .cells import Source
from .states import THRESHOLD_FLAGS, UNIT_FLAG, parse_siemens

# Noise may take a reading below zero by this share of the largest reading or threshold.
_NOISE = 0.2
# A table with this share of its array stuck is a read-out, unless it has too few cells to tell.
_MOST, _ENOUGH_CELLS = 0.75, 16

Threshold = float | str | None


class EveryCellWarning(UserWarning):
    """A read of a whole array was taken for a list of its stuck cells."""


@dataclass(frozen=True)
class Thresholds:
    """A reading is stuck if it is `above` or `below` these siemens. With neither, every reading is."""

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
        """[n] `states` with the healthy of the `readings` as NaN, and none of those below zero."""
        scale = max(states[readings].max(initial=0), self.above or 0, self.below or 0)
        for index in np.flatnonzero(readings & (states < -_NOISE * scale))[:1]:
            cause = (
                f"a reading of {states[index]:.3g} S is too far below zero for noise; none can be negative"
            )
            raise source.error(lines[index], cause)
        if self and not readings.any():
            raise ValueError(f"{source.name}: it has no readings for {THRESHOLD_FLAGS} to sort")
        above, below = (
            np.inf if self.above is None else self.above,
            -np.inf if self.below is None else self.below,
        )
        healthy = readings & bool(self) & (below <= states) & (states <= above)
        return np.where(healthy, np.nan, np.where(readings, states.clip(min=0), states))

    def check_share(self, source: Source, stuck: int, cells: int) -> None:
        """Warns if `stuck` readings are about all of an array's `cells`."""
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
        raise ValueError(
            f'{name} is in siemens, whatever the file\'s unit: write 300e-6 or "300 uS", not {value}'
        )
    return siemens
