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
# Curves within the first factor of each other are one state in several cycles, unless the window is narrow.
_SAME_STATE, _ALWAYS_SAME = math.log(1.5), math.log(1.1)
_PRISTINE = 10
# A step up by this factor, beyond the curve's own rise, is a switch. Telegraph noise is smaller.
_JUMP = 1.6
# The current is at its limit if it comes this near to it, and the voltage then grows by this factor.
_NEAR_LIMIT, _PLATEAU = 0.95, 1.12


class Branch(NamedTuple):
    """One way between zero and a turning point. Its `volts` rise from 0, and `sign` is their real one.

    `amperes` are multiplied by that sign too. Branches of the same `visit` have no switch between them.
    `is_cut` says that the readings went on, through a switch or at the compliance.
    """

    sign: int
    visit: int
    is_outward: bool
    volts: np.ndarray
    amperes: np.ndarray
    is_cut: bool = False

    def first(self, count: int) -> "Branch":
        is_cut = self.is_cut or count < len(self.volts)
        return self._replace(volts=self.volts[:count], amperes=self.amperes[:count], is_cut=is_cut)

    def slope(self, up_to: float) -> float:
        """The siemens of a line through its readings up to these volts, but no less than noise could give."""
        count = max(_FEWEST_POINTS, int(np.searchsorted(self.volts, up_to, "right")))
        line, covariance = np.polyfit(self.volts[:count], self.amperes[:count], 1, cov=True)
        return max(float(line[0]), math.sqrt(covariance[0, 0]), 1e-300)


def states_in(volts: Any, amperes: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns [points] rising volts, and the [states, points] amperes of the states in a loop."""
    volts, amperes = _checked(volts, amperes)
    step = float(np.median(np.abs(np.diff(volts)[np.abs(np.diff(volts)) > 1e-4 * np.abs(volts).max()])))
    branches = [own for branch in _branches(volts, amperes, step) if (own := _until_it_switches(branch))]
    if not branches:
        raise ValueError(f"no way to or from 0 V has {_FEWEST_POINTS} readings before the cell switches")
    # States are compared at a low voltage, where none is switching yet.
    probe = min(float(np.quantile([branch.volts[-1] for branch in branches], 0.25)), np.abs(volts).max() / 4)
    grouped = _grouped(_before_gradual_switches(branches, probe), probe)
    states = [[_typical(state, sign) for sign in (1, -1)] for state in _without_forming(grouped, probe)]
    reach = min(max(side[0].volts[-1] for side in sides if side) for sides in states)
    step = max(step, reach / _MOST_STEPS)
    grid = np.minimum(np.arange(math.ceil(reach / step - 0.3) + 1) * step, reach)
    rising, falling = np.stack([_both_sides(sides, grid) for sides in states], 1)
    if not any(sides[1] for sides in states):
        return grid, rising
    return np.r_[-grid[:0:-1], grid], np.concatenate([-falling[:, :0:-1], rising], 1)


def _warn(text: str) -> None:
    warnings.warn(f"I-V sweep: {text}", stacklevel=5)


def _checked(volts: Any, amperes: Any) -> tuple[np.ndarray, np.ndarray]:
    volts, amperes = (np.asarray(each, float) for each in (volts, amperes))
    if volts.ndim != 1 or volts.shape != amperes.shape:
        shapes = f"{list(volts.shape)} and {list(amperes.shape)}"
        raise ValueError(
            f"volts and amperes must be two lists of one length, in the order read, not {shapes}"
        )
    # Instruments write NaN or 9.9e37 for a read that failed.
    if (failed := ~((np.abs(volts) < 1e30) & (np.abs(amperes) < 1e30))).any():
        _warn(f"{failed.sum():,} readings that failed are set aside")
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
                branches.append(Branch(sign, own, own == visit, *_from_zero(own_volts, own_amperes, step)))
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
    return branch.first(end) if end >= _FEWEST_POINTS else None


def _level(state: list[Branch], sign: int, probe: float) -> float:
    """The logarithm of its siemens on that side, or NaN if it was not read there."""
    slopes = [branch.slope(probe) for branch in state if branch.sign == sign]
    return float(np.mean(np.log(slopes))) if slopes else math.nan


def _differ(first: Branch, second: Branch, probe: float) -> bool:
    """Whether two branches on one side show two states."""
    return (
        first.sign == second.sign and abs(math.log(first.slope(probe) / second.slope(probe))) > _ALWAYS_SAME
    )


def _before_gradual_switches(branches: list[Branch], probe: float) -> list[Branch]:
    """A cell may come back in another state with no step to show where it changed."""
    kept, halved = list(branches), []
    for place, (out, back) in enumerate(itertools.pairwise(branches)):
        if out.is_outward and not back.is_outward and not out.is_cut and _differ(out, back, probe):
            # If they are still as far apart just before the turn, it switched right there.
            near_turn = [np.interp(0.9 * out.volts[-1], own.volts, own.amperes) for own in (out, back)]
            apart = math.log(back.slope(probe) / out.slope(probe))
            if min(near_turn) > 0 and math.log(near_turn[1] / near_turn[0]) / apart > 0.8:
                continue
            kept[place] = out.first(max(_FEWEST_POINTS, len(out.volts) // 2))
            halved.append(kept[place].volts[-1])
    if halved:
        _warn(
            f"the cell switches gradually, so the curves end at {min(halved):.3g} V; it may have begun before"
        )
    return kept


def _visits(branches: list[Branch], probe: float) -> list[list[Branch]]:
    visits = []
    for _, (first, *later) in itertools.groupby(branches, lambda branch: branch.visit):
        visits.append([first])
        for branch in later:
            if _differ(first, branch, probe):  # a pulse that is not in the file has switched the cell
                visits.append([])
            visits[-1].append(branch)
    return visits


def _grouped(branches: list[Branch], probe: float) -> list[list[Branch]]:
    """Joins the visits that conduct alike. A loop is taken to end in the state that it began in."""
    visits, sign = _visits(branches, probe), max(branch.sign for branch in branches)
    switches = any(branch.is_cut for branch in branches)
    levels = np.array([_level(visit, sign, probe) for visit in visits])
    window = np.nanmax(levels) - np.nanmin(levels)
    # Sweeps that only read are each of a state that somebody set.
    same = max(_ALWAYS_SAME, min(_SAME_STATE, window / 2) * switches)
    states: list[list[Branch]] = []
    lowest, widest = -math.inf, 0.0
    for index in levels.argsort():  # NaN comes last
        visit = visits[index]
        if levels[index] > lowest + same:
            states.append([])
            lowest = levels[index]
        if not math.isnan(levels[index]):
            states[-1] += visit
            widest = max(widest, levels[index] - lowest)
            continue
        own = _level(visit, -sign, probe)
        distances = np.abs([_level(state, -sign, probe) - own for state in states])
        unread = list(itertools.compress(states, np.isnan(distances)))
        if (distances <= same).any():
            states[int(np.nanargmin(distances))] += visit
        # With no way back, a switch lies between each two branches.
        elif unread and not (switches and all(branch.is_outward for branch in branches)):
            min(unread, key=lambda state: abs(_level(state, sign, probe) - own)).extend(visit)
        else:
            states.append(visit)
    if widest > 2 * _ALWAYS_SAME:
        _warn(f"cycles that differ by up to {math.expm1(widest):.0%} are averaged into one state")
    return states


def _without_forming(states: list[list[Branch]], probe: float) -> list[list[Branch]]:
    """A pristine cell conducts far less than any state that it can be put in later."""
    slopes = [min(branch.slope(probe) for branch in state) for state in states]
    for state, slope in zip(states, slopes, strict=True):
        if (
            len(states) > 2
            and not any(branch.visit for branch in state)
            and slope * _PRISTINE < sorted(slopes)[1]
        ):
            _warn("the first way out is left out, as that of a cell that was not formed yet")
            return [other for other in states if other is not state]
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
    own, other = curves[short], curves[1 - short]
    # A rectifying cell's sides differ by decades.
    rises = own[count - 1] - own[0], other[count - 1] - other[0]
    ratio = max(0, rises[0] / rises[1]) if rises[1] > 0 else 1
    own[count:] = own[count - 1] + (other[count:] - other[count - 1]) * ratio
    # The instrument has one offset, which both sides read at 0 V.
    curves[:, 0] = (curves[0, 0] - curves[1, 0]) / 2 * np.array([1, -1])
    return curves
