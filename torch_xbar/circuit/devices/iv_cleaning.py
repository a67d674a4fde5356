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
# The least slope, as a share of the curve's mean one. In noise, a flat stretch is only chance.
_FLAT, _FLAT_IN_NOISE = 1e-9, 0.01


def cleaned(volts: np.ndarray, amperes: np.ndarray, steps: int) -> np.ndarray:
    """Returns the cleaned curve: [2 × steps + 1] amperes, at even steps over ± the largest of `volts`."""
    outward = np.linspace(0, np.abs(volts).max(), steps + 1)
    noise = _noise(volts, amperes)
    _refuse_a_fall(volts, amperes, _RAW_DEVIATIONS * noise)
    if noise.any():
        amperes = _smoothed(volts, amperes, noise)(volts)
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
    floor = outward * whole[-1] / outward[-1] * (_FLAT_IN_NOISE if noise.any() else _FLAT)
    positive, negative = (np.maximum.accumulate(half - floor) + floor for half in (whole, other)[::longer])
    return np.concatenate([-negative[:0:-1], positive])


def _extrapolated_offset(volts: np.ndarray, amperes: np.ndarray) -> float:
    """Extrapolates the amperes at 0 V of a curve that stops just short of it. Gives 0 if in doubt."""
    nearest = np.abs(volts).argsort()[:4]
    if len(nearest) < 4 or np.abs(volts).min() > 2.5 * np.median(np.diff(volts)):
        return 0.0
    rough, fine = (np.polyfit(volts[nearest[:n]], amperes[nearest[:n]], n - 1)[-1] for n in (3, 4))
    return float(fine) if abs(fine) > 3 * abs(fine - rough) else 0.0


def _noise(volts: np.ndarray, amperes: np.ndarray) -> np.ndarray:
    """Estimates each point's standard deviation. It is zero unless the points zigzag."""
    share = (volts[1:-1] - volts[:-2]) / (volts[2:] - volts[:-2])
    bumps = amperes[1:-1] - (1 - share) * amperes[:-2] - share * amperes[2:]
    signs = np.sign(bumps) * (np.abs(bumps) > 1e-9 * np.abs(amperes).max())
    turns = np.count_nonzero(np.diff(signs[signs != 0]))
    if len(volts) < _POINTS_FOR_NOISE or turns <= max(2, len(bumps) / 4):
        return np.zeros_like(volts)
    # SciPy's median_filter corrupts the heap in 1.15, and is still wrong on some short arrays.
    nearby = sliding_window_view(np.pad(np.abs(bumps), 10, "reflect"), 21)
    # A bump has 1.5 times a point's variance, and the median size of a normal draw is 0.674.
    local = np.median(nearby, 1) / (0.674 * 1.5**0.5)
    return np.pad(local.clip(min=0.05 * np.abs(bumps).mean()), 1, "edge")


def _smoothed(volts: np.ndarray, amperes: np.ndarray, noise: np.ndarray) -> Curve:
    """Fits the stiffest penalised spline whose cross-validation error is about as low as any.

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
    return BSpline(knots, fit(stiffest, np.full(len(volts), True)), 3)


def _through(volts: np.ndarray, amperes: np.ndarray, steps: int) -> Curve:
    """Interpolates by a cubic spline, which is more exact, or by PCHIP if the spline would not rise."""
    spline = CubicSpline(volts, amperes)
    rises = (np.diff(spline(np.linspace(volts[0], volts[-1], 2 * steps + 1))) >= 0).all()
    return spline if rises else PchipInterpolator(volts, amperes)


def _refuse_a_fall(volts: np.ndarray, amperes: np.ndarray, allowed: np.ndarray) -> None:
    highest = np.maximum.accumulate(amperes)
    for end in np.flatnonzero(highest - amperes > np.maximum(allowed, _DIP * np.abs(highest)))[:1]:
        top = int(amperes[:end].argmax())
        signs = "give negative currents their sign, or " * bool(volts[top] < 0 < amperes[top])
        raise ValueError(
            f"it falls from {amperes[top]:.3g} A at {volts[top]:.3g} V to {amperes[end]:.3g} A at "
            f"{volts[end]:.3g} V, but a cell's current must rise; "
            f"{signs}cut the table off where the cell switches"
        )
