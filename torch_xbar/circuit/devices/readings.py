"""Turns readings of many cells into tables of their errors, by conductance and by time.

Conductances are in siemens, and arrays of readings are flat.
"""

import itertools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

# A table's quantiles lie at evenly spaced draws of a normal law, up to this far from its mean.
WIDEST_DRAW = 4.0
_SHARES = ndtr(np.linspace(-WIDEST_DRAW, WIDEST_DRAW, 33))
# The readings that a point needs at all, that show its 1st and 99th percentiles, and that a bin is given.
_FEWEST, _FOR_TAILS, _IN_A_BIN = 10, 100, 200
_MOST_LEVELS, _FEW_BINS, _MOST_BINS, _MOST_TIMES = 64, 8, 32, 32
# A stuck cell misses its target by this share of the range, and by so many of the others' deviations.
_STUCK_SHARE, _STUCK_DEVIATIONS = 0.25, 6
# Times within the first factor of each other are one time, but a run of them spans the second at most.
_SAME_TIME, _LONGEST_RUN = 1.3, 2.0
_LARGEST_SIEMENS = 0.5


class Bins(NamedTuple):
    """Groups of readings by conductance.

    Attributes:
        edges: [bins − 1], where each later bin begins.
        points: The rising conductances of the table.
        which: [points], the bin that each stands for.
    """

    edges: np.ndarray
    points: np.ndarray
    which: np.ndarray

    @classmethod
    def of(cls, conductance: np.ndarray, name: str, times: int = 1) -> "Bins":
        """Gives each level a bin, or else cuts the range into bins with equally many readings."""
        levels, counts = np.unique(conductance, return_counts=True)
        if len(levels) < 2 or len(conductance) < 2 * _FEWEST * times:
            found = f"{len(conductance)} usable readings at {len(levels)} {name}"
            raise ValueError(f"there are only {found}; a table needs {_FEWEST} at each of two or more")
        common = levels[counts >= _FEWEST * times]
        if 2 <= len(common) <= _MOST_LEVELS and np.isin(conductance, common).mean() >= 0.9:
            return cls((common[1:] + common[:-1]) / 2, common, np.arange(len(common)))
        cells = len(conductance) // times
        count = np.clip(max(cells // _IN_A_BIN, min(_FEW_BINS, cells // _FOR_TAILS)), 2, _MOST_BINS)
        edges = np.unique(np.quantile(conductance, np.arange(1, count) / count, method="higher"))
        edges = edges[edges > levels[0]] if edges[-1] > levels[0] else levels[1:2]
        place = np.searchsorted(edges, conductance, "right")
        centres = np.array([np.median(conductance[place == each]) for each in range(len(edges) + 1)])
        # The table reaches as far as the readings lie densely, and not to a few strays.
        low, high = centres[[0, -1]] + 3 * (centres[[0, -1]] - edges[[0, -1]])
        dense = levels[(levels >= min(low, centres[0])) & (levels <= high)]
        ends = min(dense[0], centres[0]), max(dense[-1], centres[-1])
        points, first = np.unique(_rounded(np.r_[ends[0], centres, ends[1]], 6), return_index=True)
        return cls(edges, points, (first - 1).clip(0, len(edges)))

    def place(self, conductance: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, conductance, "right")


class Errors(NamedTuple):
    """[points] `counts`, means and deviations, and [points, n] `quantiles` in those deviations."""

    counts: np.ndarray
    shift: np.ndarray
    sigma: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, conductance: np.ndarray, bins: Bins) -> "Errors":
        """A point with too few readings takes the values between its neighbours'."""
        place = bins.place(conductance)
        groups = [
            _as_if_at(point, conductance[place == each], errors[place == each])
            for point, each in zip(bins.points, bins.which, strict=True)
        ]
        counts = np.array([len(group) for group in groups])
        if not (known := counts >= _FEWEST).any():
            raise ValueError(f"no conductance has the {_FEWEST} usable readings that a table needs")
        rows = [
            # At Weibull's positions, a new cell falls below a quantile as often as it should.
            [group.mean(), group.std(ddof=1), *np.quantile(group, _SHARES, method="weibull")]
            for group in itertools.compress(groups, known)
        ]
        columns = [np.interp(bins.points, bins.points[known], column) for column in np.transpose(rows)]
        shift, sigma, quantiles = _rounded(columns[0]), _rounded(columns[1]), np.stack(columns[2:], 1)
        standard = (quantiles - shift[:, None]) / np.where(sigma > 0, sigma, np.inf)[:, None]
        return cls(counts, shift, sigma, standard.round(4))


def _as_if_at(point: float, conductance: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Moves a bin's errors along any clear trend to its `point`, or the trend would pass for scatter."""
    if len(errors) < _FEWEST or not np.ptp(conductance):
        return errors
    spread = conductance - conductance.mean()
    slope = spread @ errors / (spread @ spread)
    is_clear = abs(slope) * np.linalg.norm(spread) > 4 * np.std(errors - slope * spread)
    return errors + slope * (point - conductance) * is_clear


def write_errors(target: Any, conductance: Any, above: float | None, below: float | None) -> dict[str, Any]:
    """Returns the fields of the `Spread` for cells that were written to `target`."""
    target, conductance = _flat(target=target, conductance=conductance)
    if not (np.isfinite(target) & (target >= 0)).all():
        raise ValueError("every target must be a conductance, and not negative, NaN or infinite")
    failed = _has_failed(conductance)
    target, conductance = target[~failed], conductance[~failed]
    _check_units(conductance, target, "target")
    stuck = _beyond(conductance, above, below) if above or below else _missed_far(target, conductance)
    bins = Bins.of(target[~stuck], "targets")
    table = Errors.of((conductance - target)[~stuck], target[~stuck], bins)
    _warn("write errors", [*_set_aside(stuck, failed), *_gaps(target[~stuck]), *_thin(table.counts, bins)])
    fields = {"conductance": bins.points, "shift": table.shift, "sigma": table.sigma}
    return fields | {"quantiles": table.quantiles, "stuck": int(stuck.sum()), "failed": int(failed.sum())}


def changes_in_time(
    seconds: Any, initial: Any, conductance: Any, above: float | None, below: float | None
) -> dict[str, Any]:
    """Returns the fields of the `Relaxation` for cells that first read `initial`."""
    readings = np.stack(_flat(seconds=seconds, initial=initial, conductance=conductance))
    if not (np.isfinite(readings[0]) & (readings[0] >= 0)).all():
        raise ValueError("seconds must count from each cell's writing, and not be negative, NaN or infinite")
    readings = readings[:, readings[0] > 0]  # at 0 nothing has changed yet
    failed = _has_failed(readings[1:]).any(0)
    readings = readings[:, ~failed]
    _check_units(readings[2], readings[1], "initial")
    if not (above or below):
        low, high = np.quantile(readings[1], [0.1, 0.9])
        above, below = high + max(high - low, high / 2), low - max(high - low, high / 2)
    stuck = _beyond(readings[1:], above, below).any(0)
    limits = f"cells count as stuck outside {max(below or 0, 0):.3g} to {above or np.inf:.3g} S"
    advice = [f"{limits}; stuck_above and stuck_below set that"] * bool(stuck.any())
    seconds, initial, conductance = readings[:, ~stuck]
    turn = group_times(seconds)
    if len(turns := np.unique(turn)) < 2:
        raise ValueError("a Relaxation needs readings at two or more times after 0 s")
    bins = Bins.of(initial, "initial conductances", len(turns))
    notes, times, tables = [*_set_aside(stuck, failed), *advice, *_gaps(initial)], [], []
    for own in (turn == each for each in turns):
        time = float(_rounded(np.median(seconds[own])))
        if np.bincount(bins.place(initial[own])).max() < _FEWEST:
            notes.append(f"the {own.sum()} readings near {time:g} s are too few, and are left out")
            continue
        times.append(time)
        tables.append(Errors.of((conductance - initial)[own], initial[own], bins))
    if len(times) < 2:
        raise ValueError(f"a Relaxation needs two or more times with {_FEWEST} readings at a conductance")
    counts, shift, sigma, quantiles = map(np.stack, zip(*tables, strict=True))
    thinnest = int(np.argmin(counts.min(1)))
    notes += [f"at {times[thinnest]:g} s, {note}" for note in _thin(counts[thinnest], bins)]
    _warn("relaxation", notes)
    fields = {"seconds": times, "conductance": bins.points, "shift": shift, "sigma": sigma}
    counted = {"stuck": int(stuck.sum()), "failed": int(failed.sum())}
    return fields | counted | {"quantiles": quantiles.reshape(-1, len(_SHARES))}


def group_times(seconds: np.ndarray) -> np.ndarray:
    """Numbers the readings by their time, rising. An instrument reads its cells one after another."""
    times, which, counts = np.unique(seconds, return_inverse=True, return_counts=True)
    if len(times) <= _MOST_TIMES and (counts >= 2 * _FEWEST).all():
        return which
    logs, groups = np.log(times), []
    longest = max(math.log(_LONGEST_RUN), np.ptp(logs) / _MOST_TIMES)
    for run in np.split(logs, np.flatnonzero(np.diff(logs) > math.log(_SAME_TIME)) + 1):
        groups.append(np.linspace(run[0], run[-1], max(1, math.ceil(np.ptp(run) / longest)), endpoint=False))
    return np.searchsorted(np.concatenate(groups), logs, "right")[which]


def _flat(**arrays: Any) -> list[np.ndarray]:
    plain = {
        name: np.asarray(each.detach().cpu() if hasattr(each, "detach") else each, float)
        for name, each in arrays.items()
    }
    shapes = ", ".join(f"{name} is {list(each.shape)}" for name, each in plain.items())
    try:
        flat = [each.ravel() for each in np.broadcast_arrays(*plain.values())]
    except ValueError:
        flat = []
    if not flat or len(flat[0]) != plain["conductance"].size:
        raise ValueError(f"each reading needs one entry in each array, but {shapes}")
    return flat


def _has_failed(conductance: np.ndarray) -> np.ndarray:
    """Instruments write 0, NaN or 9.9e37 for a read that failed, and no cell conducts less than nothing."""
    return ~((conductance > 0) & (conductance < 1e30))


def _check_units(conductance: np.ndarray, reference: np.ndarray, name: str) -> None:
    if not len(conductance):
        raise ValueError("there is no usable reading: each is at 0 s, is not above zero, or is not finite")
    driven = reference >= reference.max() / 10 if name == "target" else slice(None)  # a cell cannot reach 0 S
    typical, expected = np.median(conductance[driven]), np.median(reference[driven])
    if max(typical, expected) > _LARGEST_SIEMENS or not expected / 10 < typical < expected * 10:
        cause = f"the median of conductance is {typical:.3g}, and that of {name} is {expected:.3g}"
        raise ValueError(f"{cause}; give both in siemens (40 µS is 40e-6)")


def _beyond(conductance: np.ndarray, above: float | None, below: float | None) -> np.ndarray:
    return (conductance > (above or np.inf)) | (conductance < (below or 0))


def _deviation(values: np.ndarray) -> float:
    """The standard deviation of their core, whatever their tails are."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def _missed_far(target: np.ndarray, conductance: np.ndarray) -> np.ndarray:
    """Marks the stuck cells: far from their target, and at an end of the range or beyond it."""
    place, missed, usual = Bins.of(target, "targets").place(target), conductance - target, 0 * target
    for own in (place == each for each in np.unique(place)):
        missed[own], usual[own] = np.abs(missed[own] - np.median(missed[own])), _deviation(missed[own])
    span = max(np.ptp(target), target.max() / 2)
    far = missed > np.maximum(_STUCK_SHARE * span, _STUCK_DEVIATIONS * usual)
    stuck = np.zeros_like(far)
    for at_end in (conductance > target.max() - span / 20, conductance < target.min() + span / 20):
        stuck |= far & at_end
        if len(found := conductance[far & at_end]) >= 3:
            # Where they pile up at one value, so do those whose target was too near to give them away.
            width = 3 * _deviation(found) + 1e-6 * span
            stuck |= (
                (np.abs(conductance - np.median(found)) <= width) & (width < usual) & (missed > 3 * usual)
            )
    return stuck


def _set_aside(stuck: Any, failed: Any) -> list[str]:
    counts = f"{stuck.sum():,} of stuck cells and {failed.sum():,} that failed"
    return [f"of {len(failed):,} readings, {counts} are set aside"] * bool(stuck.any() or failed.any())


def _gaps(conductance: np.ndarray) -> list[str]:
    """Evenly spaced levels leave no gap, however few they are, and nor do those at a fixed ratio."""
    low, high = np.quantile(conductance, [0.005, 0.995], method="nearest")
    values = np.unique(conductance[(conductance >= low) & (conductance <= high)])
    steps = np.diff(values)
    beside = np.maximum(np.r_[steps[1:], 0], np.r_[0, steps[:-1]])
    wide = np.flatnonzero((steps > (high - low) / 5) & (steps > 2.5 * beside) & (beside > 0))
    return [
        f"no reading lies between {values[k]:.3g} and {values[k + 1]:.3g} S, so that is a guess" for k in wide
    ]


def _thin(counts: np.ndarray, bins: Bins) -> list[str]:
    if len(missing := bins.points[counts < _FEWEST]):
        return [f"readings are missing from {missing[0]:.3g} to {missing[-1]:.3g} S, so that is a guess"]
    if counts.min() >= _FOR_TAILS:
        return []
    few = f"only {counts.min()} readings lie near {bins.points[counts.argmin()]:.3g} S"
    return [f"{few}, which are too few to show the tails; {_FOR_TAILS} or more do"]


def _warn(table: str, notes: list[str]) -> None:
    for note in notes:
        warnings.warn(f"{table}: {note}", stacklevel=4)


def _rounded(values: Any, digits: int = 4) -> np.ndarray:
    """Readings say no more than these digits, and a file is shorter for it."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)
