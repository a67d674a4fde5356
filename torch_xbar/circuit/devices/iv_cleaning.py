"""Cleans a measured I-V curve so that the solver can use it: smooth, rising and through zero."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import BSpline, CubicSpline, PchipInterpolator

Curve = Callable[[np.ndarray], np.ndarray]

# Fewer points cannot tell noise from shape.
_POINTS_FOR_NOISE = 8
_MOST_PIECES, _RUNS, _FOLDS = 40, 8, 4
# With n points, a cross-validation error within a share _CHANCE / n of the best is as good as it.
_CHANCE = 16
# A curve may dip by this share of its current, or these deviations of its noise, raw and smoothed.
_DIP, _RAW_DEVIATIONS, _SMOOTH_DEVIATIONS = 0.005, 8, 3
# Telegraph noise takes off at most this share of the current, from one reading to the next.
_TELEGRAPH = 0.35
# A curve is also fitted on a logarithmic scale if its noise grows by this factor.
_STEEP = 30
# Its two sides are fitted apart if that leaves so many times less error.
_CLEARLY = 3
# The least slope, as a share of the curve's least secant. In noise, a flat stretch is only chance.
_FLAT, _FLAT_IN_NOISE = 1e-9, 0.01
# A curve agrees with readings within the first share of their current, or the second if they are noisy.
_AGREES = 0.05, 0.1


def cleaned(volts: np.ndarray, amperes: np.ndarray, steps: int) -> np.ndarray:
    """Returns the cleaned curve: [2 × steps + 1] amperes, at even steps over ± the largest of `volts`."""
    outward = np.linspace(0, np.abs(volts).max(), steps + 1)
    noise = noise_of(volts, amperes)
    _refuse_a_fall(volts, amperes, _raw_dips(volts, amperes, noise))
    # Telegraph noise counts as noise, so that the curve has the mean of its levels.
    noise = np.hypot(noise, _telegraph(volts, amperes, noise) / 2)
    if noise.any():
        amperes = _smoothed(volts, amperes, noise.clip(min=noise[noise > 0].min()))
        _refuse_a_fall(volts, amperes, _SMOOTH_DEVIATIONS * noise)
    if not volts[0] <= 0 <= volts[-1]:
        amperes = amperes - _extrapolated_offset(volts, amperes)
        place = int(volts[0] < 0) * len(volts)
        volts, amperes, noise = (np.insert(values, place, 0) for values in (volts, amperes, noise))
        _refuse_a_fall(volts, amperes, _SMOOTH_DEVIATIONS * noise)
    curve = _through(volts, amperes, steps)
    offset = curve(np.zeros(1))

    def side(sign: int, reach: float) -> np.ndarray:
        return sign * (curve(sign * outward.clip(max=reach)) - offset)

    reaches = {1: volts[-1], -1: -volts[0]}
    longer = max(reaches, key=lambda sign: reaches[sign])
    whole = side(longer, reaches[longer])
    if whole[-1] <= 0:
        raise ValueError("it does not rise; if it is all noise, measure it up to a higher voltage")
    # Where one side was not measured, it goes on as the other does.
    other = side(-longer, reaches[-longer]) + whole - side(longer, reaches[-longer])
    # A rectifying cell's secant is decades less near 0 V than at its end.
    heard = [(half, half > _SMOOTH_DEVIATIONS * noise.min()) for half in (whole, other)]
    secants = [whole[-1:] / outward[-1], *(half[own] / outward[own] for half, own in heard)]
    floor = outward * np.concatenate(secants).min() * (_FLAT_IN_NOISE if noise.any() else _FLAT)
    positive, negative = (np.maximum.accumulate(half - floor) + floor for half in (whole, other)[::longer])
    return np.concatenate([-negative[:0:-1], positive])


def _extrapolated_offset(volts: np.ndarray, amperes: np.ndarray) -> float:
    """Extrapolates the amperes at 0 V of a curve that stops just short of it. Gives 0 if in doubt."""
    nearest = np.abs(volts).argsort()[:4]
    if len(nearest) < 4 or np.abs(volts).min() > 2.5 * np.median(np.diff(volts)):
        return 0.0
    rough, fine = (np.polyfit(volts[nearest[:n]], amperes[nearest[:n]], n - 1)[-1] for n in (3, 4))
    return float(fine) if abs(fine) > 3 * abs(fine - rough) else 0.0


def noise_of(volts: np.ndarray, amperes: np.ndarray) -> np.ndarray:
    """Estimates each point's standard deviation. It is zero unless the points zigzag."""
    share = (volts[1:-1] - volts[:-2]) / (volts[2:] - volts[:-2])
    bumps = amperes[1:-1] - (1 - share) * amperes[:-2] - share * amperes[2:]
    bumps *= np.abs(bumps) > 1e-9 * np.abs(amperes).max()
    signs, rounding = np.sign(bumps), _rounding(amperes)
    turns = np.count_nonzero(np.diff(signs[signs != 0]))
    if len(volts) < _POINTS_FOR_NOISE or turns <= max(2, len(bumps) / 4):
        return np.full_like(volts, rounding * (len(volts) >= _POINTS_FOR_NOISE))
    # SciPy's median_filter corrupts the heap in 1.15, and is still wrong on some short arrays.
    nearby = sliding_window_view(np.pad(np.abs(bumps), 10, "reflect"), 21)
    # A bump has 1.5 times a point's variance, and the median size of a normal draw is 0.674.
    local = np.median(nearby, 1) / (0.674 * 1.5**0.5)
    local = local.clip(min=0.05 * nearby.mean(1))  # most of a coarse instrument's readings may be equal
    return np.pad(np.where(local > 0, local, local[local > 0].min()).clip(min=rounding), 1, "edge")


def _rounding(amperes: np.ndarray) -> float:
    """The standard deviation of an instrument's rounding, if its steps are so coarse that values repeat."""
    steps = np.abs(np.diff(amperes))
    moves = steps[steps > 1e-9 * np.abs(amperes).max()]
    if len(moves) in (0, len(steps)):
        return 0.0
    counts = moves / moves.min()
    return float(moves.min() / 12**0.5) * bool(np.abs(counts - counts.round()).max() < 0.01)


def _telegraph(volts: np.ndarray, amperes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The amperes between the levels that a trap makes the cell jump between, at each point; or zeros."""
    current = np.abs(amperes - np.interp(0, volts, amperes))
    falls, larger = -np.diff(amperes), np.maximum(current[1:], current[:-1])
    jumps = (falls > np.maximum(4 * noise[1:], _DIP * larger)) & (falls <= _TELEGRAPH * larger)
    # A cell that is switching goes on falling.
    jumps &= np.r_[falls[1:], 0] < falls / 4
    jumps &= np.r_[0, falls[:-1]] < falls / 4
    return current * (falls[jumps] / larger[jumps]).max(initial=0)


def _raw_dips(volts: np.ndarray, amperes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The amperes by which each reading may lie below an earlier one."""
    return _RAW_DEVIATIONS * noise + _telegraph(volts, amperes, noise) / (1 - _TELEGRAPH) * 1.01


def _smoothed(volts: np.ndarray, amperes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Returns the amperes of a smooth curve. A rectifying cell's may be smooth only on each side of 0 V."""
    whole, error = _on_best_scale(volts, amperes, noise)
    sides = volts <= 0, volts >= 0
    if min(map(np.count_nonzero, sides)) < _POINTS_FOR_NOISE:
        return whole
    halves, apart = np.zeros((2, len(volts))), 0.0
    for half, side in zip(halves, sides, strict=True):
        half[side], own_error = _on_best_scale(volts[side], amperes[side], noise[side])
        apart += own_error
    return halves.sum(0) / np.sum(sides, 0) if apart < error / _CLEARLY else whole


def _on_best_scale(volts: np.ndarray, amperes: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, float]:
    """As `_spline`, but a steep curve may be smooth only on a logarithmic scale."""
    plain, error = _spline(volts, amperes, noise)
    if noise.max() < _STEEP * noise.min():
        return plain, error
    scale = max(noise.min(), np.abs(amperes[np.abs(volts).argsort()[: max(3, len(volts) // 10)]]).max())
    logs, own_error = _spline(volts, np.arcsinh(amperes / scale), noise / np.hypot(amperes, scale))
    return (scale * np.sinh(logs), own_error) if own_error < error else (plain, error)


def _spline(volts: np.ndarray, amperes: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, float]:
    """Fits the stiffest penalised spline whose cross-validation error is about as low as any.

    Returns its values, and that error in squared deviations of the noise.
    Points are left out in runs. Mains hum correlates neighbours, which SciPy's own fit takes for shape.
    """
    pieces = min(_MOST_PIECES, len(volts) // 2)
    knots = volts[0] + (volts[-1] - volts[0]) * np.arange(-3, pieces + 4) / pieces
    weights = noise.min() / noise
    basis = BSpline.design_matrix(volts, knots, 3, extrapolate=True).toarray() * weights[:, None]
    roughness, values = np.diff(np.eye(pieces + 3), 3, axis=0), amperes * weights
    folds = np.arange(len(volts)) // max(1, len(volts) // _RUNS) % _FOLDS
    folds[[0, -1]] = -1  # nothing can be said beyond the ends

    def fit(stiffness: float, used: np.ndarray) -> np.ndarray:
        system = basis[used].T @ basis[used] + stiffness * roughness.T @ roughness
        return np.linalg.solve(system, basis[used].T @ values[used])

    def error(stiffness: float) -> float:
        misses = ((basis @ fit(stiffness, folds != fold) - values)[folds == fold] for fold in range(_FOLDS))
        return sum(float(miss @ miss) for miss in misses)

    tried = np.square(basis).sum() / pieces * np.logspace(-7, 6, 27)
    errors = np.array([error(stiffness) for stiffness in tried])
    stiffest = tried[errors <= (1 + _CHANCE / len(volts)) * errors.min()][-1]
    return BSpline(knots, fit(stiffest, np.full(len(volts), True)), 3)(volts), errors.min() / noise.min() ** 2


def _through(volts: np.ndarray, amperes: np.ndarray, steps: int) -> Curve:
    """Interpolates by a cubic spline, which is more exact, or by PCHIP if the spline would not rise."""
    spline = CubicSpline(volts, amperes)
    rises = (np.diff(spline(np.linspace(volts[0], volts[-1], 2 * steps + 1))) >= 0).all()
    return spline if rises else PchipInterpolator(volts, amperes)


def first_fall(volts: np.ndarray, amperes: np.ndarray, noise: np.ndarray) -> tuple[int, int] | None:
    """Returns the readings from which and to which a raw curve first falls by more than noise, if it does."""
    return _fall(amperes, _raw_dips(volts, amperes, noise))


def _fall(amperes: np.ndarray, allowed: np.ndarray) -> tuple[int, int] | None:
    highest = np.maximum.accumulate(amperes)
    ends = np.flatnonzero(highest - amperes > np.maximum(allowed, _DIP * np.abs(highest)))
    return (int(amperes[: ends[0]].argmax()), int(ends[0])) if len(ends) else None


def _refuse_a_fall(volts: np.ndarray, amperes: np.ndarray, allowed: np.ndarray) -> None:
    if fall := _fall(amperes, allowed):
        top, end = fall
        signs = "give negative currents their sign, or " * bool(volts[top] < 0 < amperes[top])
        raise ValueError(
            f"it falls from {amperes[top]:.3g} A at {volts[top]:.3g} V to {amperes[end]:.3g} A at "
            f"{volts[end]:.3g} V, but a cell's current must rise; "
            f"{signs}cut the table off where the cell switches, as IVTable.from_sweep does"
        )


def disagreement(volts: np.ndarray, amperes: np.ndarray, curve: np.ndarray, v_read: float) -> float:
    """By what share of their current a cleaned curve lies above the readings around `v_read`, or else 0.

    The readings count less the instrument's offset, as those nearest to 0 V show it.
    """
    place = v_read if volts[-1] >= 0.99 * v_read else -v_read  # the other side mirrors it
    above, distance = curve - amperes, np.abs(volts - place)
    near = distance <= max(0.1 * v_read, distance.min())
    zero = np.abs(volts) <= max(0.1 * v_read, min(np.abs(volts).min(), 0.5 * v_read))
    offset = above[zero].mean() if zero.any() else 0
    read = amperes[near].mean() + offset
    share = float((above[near].mean() - offset) / read) if read else np.inf
    chance = noise_of(volts, amperes)[near].mean() * np.sqrt(1 / near.sum() + 1 / max(1, zero.sum()))
    return share if abs(share) > np.clip(2 * chance / abs(read or 1), *_AGREES) else 0.0
