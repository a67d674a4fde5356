"""Cuts a raw I-V loop into the states that its cell took.

A cell switches while the voltage moves away from zero. So the way back to zero and the next way out, up to
the next switch, are one state.
"""

import itertools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import find_peaks

from .iv_cleaning import first_fall, noise_of

_FEWEST_POINTS, _MOST_STEPS = 4, 512
# Curves within this factor of each other are one state in several cycles, unless the window is narrow.
_SAME_STATE, _ALWAYS_SAME = 1.5, 1.1
# A step up by this factor, beyond the curve's own rise, is a switch. Telegraph noise is smaller.
_JUMP = 1.6
# The current is at its limit if it comes this near to it, and the voltage then grows by this factor.
_NEAR_LIMIT, _PLATEAU = 0.95, 1.12


class Branch(NamedTuple):
    """One way between zero and a turning point. Its `volts` rise from 0, and `sign` is their real one.

    `amperes` are multiplied by that sign too. Branches of the same `visit` have no switch between them.
    """

    sign: int
    visit: int
    volts: np.ndarray
    amperes: np.ndarray

    def slope(self, up_to: float) -> float:
        """The siemens of a line through its readings up to these volts, but no less than noise could give."""
        count = max(3, int(np.searchsorted(self.volts, up_to, "right")))
        line, covariance = np.polyfit(self.volts[:count], self.amperes[:count], 1, cov=True)
        return max(float(line[0]), math.sqrt(covariance[0, 0]), 1e-300)


def states_in(volts: Any, amperes: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns [points] rising volts, and the [states, points] amperes of the states in a loop."""
    volts, amperes = _checked(volts, amperes)
    step = float(np.median(np.abs(np.diff(volts)[np.abs(np.diff(volts)) > 1e-4 * np.abs(volts).max()])))
    branches = [own for branch in _branches(volts, amperes, step) if (own := _until_it_switches(branch))]
    if not branches:
        raise ValueError(f"no way to or from 0 V has {_FEWEST_POINTS} readings before the cell switches")
    states = [[_typical(state, sign) for sign in (1, -1)] for state in _grouped(branches)]
    reach = min(max(side[0].volts[-1] for side in sides if side) for sides in states)
    step = max(step, reach / _MOST_STEPS)
    grid = np.minimum(np.arange(math.ceil(reach / step - 0.3) + 1) * step, reach)
    rising, falling = np.stack([_both_sides(sides, grid) for sides in states], 1)
    if not any(sides[1] for sides in states):
        return grid, rising
    return np.r_[-grid[:0:-1], grid], np.concatenate([-falling[:, :0:-1], rising], 1)


def _checked(volts: Any, amperes: Any) -> tuple[np.ndarray, np.ndarray]:
    volts, amperes = (np.asarray(each, float) for each in (volts, amperes))
    if volts.ndim != 1 or volts.shape != amperes.shape:
        shapes = f"{list(volts.shape)} and {list(amperes.shape)}"
        raise ValueError(
            f"volts and amperes must be two lists of one length, in the order read, not {shapes}"
        )
    # Instruments write NaN or 9.9e37 for a read that failed.
    if (failed := ~((np.abs(volts) < 1e30) & (np.abs(amperes) < 1e30))).any():
        warnings.warn(f"I-V sweep: {failed.sum():,} readings that failed are set aside", stacklevel=4)
    volts, amperes = volts[~failed], amperes[~failed]
    if len(np.unique(volts)) < _FEWEST_POINTS:
        raise ValueError(f"a sweep needs readings at {_FEWEST_POINTS} voltages or more")
    if (amperes[volts < 0] >= 0).all():  # many instruments save the current's size alone
        amperes = np.where(volts < 0, -amperes, amperes)
    if volts @ (amperes - amperes[np.abs(volts).argmin()]) < 0:
        raise ValueError(
            "the current flows against the voltage; if it was read at the other terminal, negate it"
        )
    return volts, amperes


def _branches(volts: np.ndarray, amperes: np.ndarray, step: float) -> list[Branch]:
    size = np.abs(volts)
    peaks = find_peaks(np.r_[0, size, 0], prominence=max(size.max() / 20, 2 * step))[0] - 1
    valleys = [start + int(size[start : end + 1].argmin()) for start, end in itertools.pairwise(peaks)]
    branches = []
    for visit, (start, peak, end) in enumerate(zip([0, *valleys], peaks, [*valleys, len(size)], strict=True)):
        sign = 1 if volts[peak] > 0 else -1
        for own, part in ((visit, slice(start, peak + 1)), (visit + 1, slice(peak, end + 1))):
            kept = sign * volts[part] > -step / 4
            own_volts, own_amperes = sign * volts[part][kept], sign * amperes[part][kept]
            # Readings at one voltage are averaged.
            _, which, counts = np.unique(
                (own_volts / step * 2).round(), return_inverse=True, return_counts=True
            )
            if len(counts) >= _FEWEST_POINTS and own_volts.min() < size[peak] / 2:
                own_volts, own_amperes = (
                    np.bincount(which, each) / counts for each in (own_volts, own_amperes)
                )
                branches.append(Branch(sign, own, *_from_zero(own_volts, own_amperes, step)))
    return branches


def _from_zero(volts: np.ndarray, amperes: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Adds the reading at 0 V if there is none: from the nearest ones, or if those are far, the origin."""
    if volts[0] < step / 4:
        return np.r_[0, volts[1:]], amperes
    at_zero = np.polyfit(volts[:4], amperes[:4], 1)[1] if volts[0] < 2.5 * step else 0
    return np.r_[0, volts], np.r_[at_zero, amperes]


def _until_it_switches(branch: Branch) -> Branch | None:
    """Cuts off all from where the current jumps, falls or meets the instrument's compliance."""
    volts, amperes = branch.volts, branch.amperes - branch.amperes[0]
    noise, end = noise_of(volts, amperes), len(volts)
    if fall := first_fall(volts, amperes, noise):
        end = fall[1] + 1
    # A steep curve also grows by a large factor in each step, but then its earlier steps do too.
    heard = np.flatnonzero(amperes[1:end] > 0) + 1
    rises = np.diff(np.log(amperes[heard] / volts[heard]))
    for k in np.flatnonzero(rises > math.log(_JUMP)):
        before, after = heard[k], heard[k + 1]
        usual = max(0, float(np.median(rises[max(0, k - 5) : k]))) if k else math.inf
        expected = (amperes[before] + 4 * noise[before]) * volts[after] / volts[before]
        if amperes[after] > expected * math.exp(min(usual, 99)) * _JUMP:
            end, fall = after, None
            break
    near_limit = int(np.argmax(amperes[:end] >= _NEAR_LIMIT * amperes[:end].max()))
    is_heard = amperes[near_limit] > 20 * noise[near_limit]
    if fall or (is_heard and volts[end - 1] > _PLATEAU * volts[near_limit] and end - near_limit > 2):
        end = near_limit
    return branch._replace(volts=volts[:end], amperes=branch.amperes[:end]) if end >= _FEWEST_POINTS else None


def _grouped(branches: list[Branch]) -> list[list[Branch]]:
    """Joins the visits that conduct alike. A loop is taken to end in the state that it began in."""
    probe = float(np.quantile([branch.volts[-1] for branch in branches], 0.25))
    visits = []
    for _, (first, *later) in itertools.groupby(branches, lambda branch: branch.visit):
        visits.append([first])
        for branch in later:
            # Between two sweeps, a pulse that is not in the file may have switched the cell.
            if branch.sign == first.sign and abs(
                math.log(branch.slope(probe) / first.slope(probe))
            ) > math.log(_ALWAYS_SAME):
                visits.append([])
            visits[-1].append(branch)
    sign = max(branch.sign for branch in branches)

    def level(state: list[Branch], side: int) -> float:
        """The logarithm of its siemens on that side, or NaN if it was not read there."""
        slopes = [branch.slope(probe) for branch in state if branch.sign == side]
        return float(np.mean(np.log(slopes))) if slopes else math.nan

    levels = np.array([level(visit, sign) for visit in visits])
    window = np.nanmax(levels) - np.nanmin(levels)
    same = max(math.log(_ALWAYS_SAME), min(math.log(_SAME_STATE), window / 2))
    states: list[list[Branch]] = []
    lowest = -math.inf
    for index in levels.argsort():  # NaN comes last
        visit = visits[index]
        if levels[index] > lowest + same:
            states.append([])
            lowest = levels[index]
        if not math.isnan(levels[index]):
            states[-1] += visit
            continue
        distances = np.abs([level(state, -sign) - level(visit, -sign) for state in states])
        unread = [state for state, own in zip(states, distances, strict=True) if math.isnan(own)]
        if (distances <= same).any():
            states[int(np.nanargmin(distances))] += visit
        elif unread:
            min(unread, key=lambda state: abs(level(state, sign) - level(visit, -sign))).extend(visit)
        else:
            states.insert(0, visit)
    return states


def _typical(state: list[Branch], sign: int) -> list[Branch]:
    """A state's branches on one side, the shortest first, but for those of cycles that switched early."""
    own = sorted((branch for branch in state if branch.sign == sign), key=lambda branch: branch.volts[-1])
    return [branch for branch in own if branch.volts[-1] >= 0.7 * own[len(own) // 2].volts[-1]]


def _both_sides(sides: list[list[Branch]], grid: np.ndarray) -> np.ndarray:
    """The cycles' mean amperes, [2, points]. Where one side ends early, it goes on as the other does."""
    counts = [
        int(np.searchsorted(grid, side[0].volts[-1] * (1 + 1e-9), "right")) if side else 0 for side in sides
    ]
    curves = np.zeros((2, len(grid)))
    for curve, side in zip(curves, sides, strict=True):
        for branch in side:
            curve += np.interp(grid, branch.volts, branch.amperes) / len(side)
    short, count = int(np.argmin(counts)), max(1, min(counts))
    if not min(counts):
        curves[short, 0] = -curves[1 - short, 0]
    curves[short, count:] = (
        curves[short, count - 1] + curves[1 - short, count:] - curves[1 - short, count - 1]
    )
    # The instrument has one offset, which both sides read at 0 V.
    curves[:, 0] = (curves[0, 0] - curves[1, 0]) / 2 * np.array([1, -1])
    return curves
