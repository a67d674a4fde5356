"""Estimates a crossbar's resistances from its currents, by Gauss–Newton steps through the solver.

A bit line reads  gain × (the circuit's amperes) + offset + noise. Free gains would hide what the wires do to
each column. So, as in `Hardware`, the gains and offsets are draws from normal laws, whose deviations are
estimated too. That is a mixed model, and its likelihood is what is maximised.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ..errors import ConvergenceError
from ..hardware import Hardware
from ..solver.wire_gradient import RESISTANCES, ohms_that_matter
from .products import COMMON_GAINS, Products, Sides

_MOST_STEPS, _HALVINGS, _DEVIATION_ROUNDS = 200, 6, 30
# A step that is this short, in standard deviations of the estimate, is the last.
_SETTLED = 0.05
# No current is known better than this share of the rms one.
_EXACT = 1e-6


class Lines:
    """What the amplifiers explain of the `missed` amperes, given the circuit's `currents`; both [n, cols].

    Attributes:
        noise: The rms amperes that they leave.
        deviations: [2], of the gains and of the offsets in amperes.
        blur: [2], how far the noise alone would scatter the same two.
        errors: [cols, 2], each line's likeliest gain less one, and its offset.
        missed: [cols, terms], those amperes, `whitened`.
        deviance: [cols], minus twice each line's log-likelihood, but for a constant.
    """

    def __init__(self, currents: np.ndarray, missed: np.ndarray) -> None:
        size = float(np.sqrt(np.mean(np.square(currents + missed))))
        plain = np.stack([currents.T / size, np.ones_like(currents.T)], 2)
        gram, pull = plain.swapaxes(1, 2) @ plain, np.einsum("cnk,nc->ck", plain, missed)[..., None]
        alone = np.linalg.pinv(gram, hermitian=True) @ pull
        left = np.square(missed.T - (plain @ alone)[..., 0]).sum() / (missed.size - alone.size)
        self.noise = max(float(np.sqrt(left)), _EXACT * size)
        self.blur = self.noise * np.sqrt(np.linalg.pinv(gram.mean(0)).diagonal()) / [size, 1]
        # MacKay's fixed point, with the deviations in units of the noise.
        scale = np.sqrt(np.mean(np.square(alone[..., 0] / self.noise), 0)) + 1e-3
        # Of the lines' freedom, the mean takes one, and the word lines' resistance takes the gains' trend.
        share_left = np.maximum(1, len(gram) - np.array([2, 1])) / len(gram)
        for _ in range(_DEVIATION_ROUNDS):
            posterior = np.linalg.inv(gram * np.outer(scale, scale) + np.eye(2))
            draws = (posterior @ (pull * scale[:, None]))[..., 0] / self.noise
            draws -= draws.mean(0) * (len(draws) > 1)  # what all lines share is no deviation
            known = (1 - posterior.diagonal(axis1=1, axis2=2)).sum(0) * share_left
            scale = (scale * np.sqrt(np.square(draws).sum(0) / known.clip(min=1e-12))).clip(min=1e-4)
        self._design = plain * scale
        precision = gram * np.outer(scale, scale) + np.eye(2)
        self._smoother = np.linalg.solve(precision, self._design.swapaxes(1, 2))
        self.deviations, self.missed = (
            scale * self.noise / [size, 1],
            self.whitened(missed[..., None])[..., 0],
        )
        self.errors = self.missed[:, -2:] * self.deviations
        volume = np.linalg.slogdet(precision)[1] + 2 * len(missed) * np.log(self.noise)
        self.deviance = np.square(self.missed).sum(1) + volume

    def whitened(self, amperes: np.ndarray) -> np.ndarray:
        """Takes [n, cols, k] amperes to [cols, n + 2, k] terms that are independent and standard normal."""
        own = amperes.swapaxes(0, 1) / self.noise
        draws = self._smoother @ own
        return np.concatenate([own - self._design @ draws, draws], 1)


class Estimate(NamedTuple):
    """A fit for one choice of `sides`.

    Attributes:
        values: The ohms of the four `RESISTANCES`; then the amperes of an offset that all lines share; and
            then such a gain, if one is fitted.
        currents: [vectors, cols], the circuit's amperes for all the products, with that gain.
        slopes: [cols, terms, values], the whitened derivatives.
    """

    sides: Sides
    values: np.ndarray
    lines: Lines
    currents: np.ndarray
    slopes: np.ndarray

    @property
    def deviance(self) -> float:
        return float(self.lines.deviance.sum())

    @property
    def gain(self) -> float:
        return float(self.values[5:].prod())

    @property
    def offsets(self) -> np.ndarray:
        return self.values[4] + self.lines.errors[:, 1]

    @property
    def amperes(self) -> np.ndarray:
        """What it predicts for all the products."""
        return self.currents * (1 + self.lines.errors[:, 0]) + self.offsets

    def covariance(self) -> np.ndarray:
        """That of `values`, if the noise is all that the model misses."""
        return _inverse(np.einsum("cnp,cnq->pq", self.slopes, self.slopes))

    def uncertainty(self) -> np.ndarray:
        """The standard deviations of `values`.

        A misread cell spoils its line in every vector, which averaging does not cure. So they are at least
        those of a jackknife that leaves out one line at a time.
        """
        variance, own = self.covariance().diagonal(), np.einsum("cnp,cnq->cpq", self.slopes, self.slopes)
        if len(own) > len(self.values):
            pulls = np.einsum("cnp,cn->cp", self.slopes, self.lines.missed)
            moves = [_inverse(own.sum(0) - line) @ pull for line, pull in zip(own, pulls, strict=True)]
            variance = np.maximum(variance, np.var(moves, 0) * (len(own) - 1))
        return np.sqrt(variance)


def _inverse(information: np.ndarray) -> np.ndarray:
    """What the data says nothing about gets a vast variance, and not the zero of a pseudo-inverse."""
    scale = np.sqrt(information.diagonal()).clip(min=1e-12)
    return np.linalg.inv(information / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))) / np.outer(
        scale, scale
    )


def with_ohms(hardware: Hardware, values: np.ndarray) -> Hardware:
    return hardware.replace(**dict(zip(RESISTANCES, values.tolist(), strict=False)))


def estimate(
    products: Products, hardware: Hardware, sides: Sides, start: np.ndarray, used: np.ndarray | None = None
) -> Estimate:
    """Fits the vectors that are marked as `used`, or else all, from `start` values."""
    rows, values, count = slice(None) if used is None else used, start, len(start)
    typical = np.r_[ohms_that_matter(products.conductance).numpy(), products.amperes.std(), 1][:count]
    lowest = np.r_[0, 0, 0, 0, -np.inf, COMMON_GAINS[0]][:count]
    highest = np.r_[[np.inf] * 5, COMMON_GAINS[1]][:count]

    def solved(values: np.ndarray) -> tuple[np.ndarray, Lines]:
        currents = products.currents(with_ohms(hardware, values), sides) * values[5:].prod()
        return currents, Lines(currents[rows], (products.amperes - currents - values[4])[rows])

    currents, lines = solved(values)
    for _ in range(_MOST_STEPS):
        gains = 1 + lines.errors[:, :1]
        by_ohms = products.gradient(with_ohms(hardware, values), sides) * values[5:].prod() * gains
        by_gain = currents[..., None] * gains / values[5:]
        slopes = lines.whitened(np.concatenate([by_ohms, np.ones_like(by_ohms[..., :1]), by_gain], 2)[rows])
        found, flat = Estimate(sides, values, lines, currents, slopes), slopes.reshape(-1, count)
        # No step goes further than the ohms that matter, since the currents are far from linear in those.
        bounds = (lowest - values) / typical, np.minimum(highest - values, np.abs(values) + typical) / typical
        step = lsq_linear(flat * typical, lines.missed.ravel(), bounds, method="bvls").x * typical
        if np.linalg.norm(flat @ step) < _SETTLED:
            return found
        for halving in range(_HALVINGS):
            values = (found.values + step / 2**halving).clip(lowest, highest)
            currents, lines = solved(values)
            if lines.deviance.sum() < found.deviance:
                break
        else:
            return found
    raise ConvergenceError("the fit does not settle; check that the three arrays belong together")
