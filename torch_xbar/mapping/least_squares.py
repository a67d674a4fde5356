"""The objective of `fit`: the mean squared error of a layer's outputs, as a function of its weights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._memory import scratch
from .._threads import in_parallel, slices
from .layout import Inputs
from .products import gram, matmul
from .tiling import Tiling

# Inputs whose correlations are used together. Time grows with the square of this.
_BLOCK = 1152
# The share of white noise added to the inputs, and more of it where the samples are few for the inputs.
_RIDGE, _SAMPLE_RIDGE = 1e-3, 0.1
_PENALTY = 0.3
_OVERSHOOT = 1.6
_CENTRED_AT_ONCE = 1 << 21


class _Block(NamedTuple):
    rows: slice
    correlation: Tensor
    smoother: Tensor


class Correlations:
    """What a layer's sampled inputs say about any of its outputs.

    Attributes:
        centred, mean: [groups, inputs, n] and [groups, inputs, 1] inputs, as shares of their peak.
        deviation: [groups, inputs, 1], in the same unit.
        sensitivity: [groups × inputs], the cost of a unit error in one weight, in any unit. It is the
            part of that input's variance that the other inputs cannot stand in for.
    """

    def __init__(self, inputs: Inputs, tiling: Tiling) -> None:
        vectors = inputs.vectors.unflatten(0, (tiling.groups, -1))
        count = vectors.shape[2]
        # The long sums run in float32, on centred inputs of at most one; the ridge dwarfs their rounding.
        # Rows that lie a power of two apart would fight over the cache.
        self.centred = scratch(*vectors.shape[:2], count + 48, dtype=vectors.dtype)[..., :count]
        self.mean = vectors.new_empty(*vectors.shape[:2], 1)

        def centre(rows: slice) -> Tensor:
            x = torch.div(vectors[:, rows], inputs.peak, out=self.centred[:, rows])
            self.mean[:, rows], squares = x.mean(2, keepdim=True), x.norm(dim=2).square().sum(1)
            x -= self.mean[:, rows]
            return squares

        squares = torch.stack(
            in_parallel(centre, slices(tiling.inputs, max(1, _CENTRED_AT_ONCE // (count * tiling.groups))))
        ).sum(0)
        power = (squares / (count * tiling.inputs)).double().clamp(min=1e-12)[:, None, None]
        size = math.ceil(tiling.inputs / math.ceil(tiling.inputs / _BLOCK))
        self.deviation = power.new_empty(self.mean.shape)
        self.sensitivity = power.new_empty(tiling.groups * tiling.inputs)
        ridge = power * (_RIDGE + _SAMPLE_RIDGE * size / count)
        self.blocks = in_parallel(lambda rows: self._block(rows, ridge), slices(tiling.inputs, size))

    def _block(self, rows: slice, ridge: Tensor) -> _Block:
        x = self.centred[:, rows]
        identity = torch.eye(x.shape[1], dtype=torch.float64)
        covariance = gram(x).double() / x.shape[2] + ridge * identity
        variance = covariance.diagonal(dim1=1, dim2=2)
        self.deviation[:, rows, 0] = variance.sqrt()
        correlation = covariance / (variance[:, :, None] * variance[:, None]).sqrt()
        smoother = _PENALTY * torch.linalg.inv(correlation + _PENALTY * identity)
        self.sensitivity.view(len(x), -1)[:, rows] = variance / smoother.diagonal(dim1=1, dim2=2)
        return _Block(rows, correlation, smoother.float().contiguous())


class OutputError:
    """(w − goal)ᵀ H (w − goal) for each column w of [groups, inputs, outputs] weights.

    H is the inputs' covariance, or the identity without calibration data. Pass their `correlations` if
    they are known already.

    Attributes:
        goal: The best weights if no cell were stuck. They also undo what they can of earlier layers' errors.
        sensitivity: As in `Correlations`.
    """

    def __init__(
        self, matrix: Tensor, inputs: Inputs | None, tiling: Tiling, correlations: Correlations | None = None
    ) -> None:
        self.goal, self.has_data = matrix.to(torch.float64, copy=True), inputs is not None
        self.sensitivity = self.goal.new_ones(tiling.groups * tiling.inputs)
        self._deviation = self.goal.new_ones(tiling.groups, tiling.inputs, 1)
        self._blocks: list[_Block] = []
        self._mean_in = self.goal.new_zeros(tiling.groups, 1, tiling.inputs)
        self._mean_out = self.goal.new_zeros(tiling.groups, 1, tiling.outputs)
        if inputs is not None:
            known = correlations or Correlations(inputs, tiling)
            self.sensitivity, self._deviation, self._blocks = known.sensitivity, known.deviation, known.blocks
            self._mean_in = known.mean.mT.double() * inputs.peak
            self._mean_out = self._mean_in @ self.goal
            if inputs.wanted is not None:
                self._aim_at(
                    inputs.wanted.unflatten(0, (tiling.groups, -1)) / inputs.peak, known, inputs.peak
                )
        self._clipped, self._dual = torch.zeros(2, *self.goal.shape, dtype=torch.float32)

    def _aim_at(self, wanted: Tensor, known: Correlations, peak: float) -> None:
        """Moves the goal toward the float network's [groups, outputs, n] outputs, which it centres."""
        x, count, mean_wanted = known.centred, wanted.shape[2], wanted.mean(2, keepdim=True)
        size = wanted.sub_(mean_wanted).norm()
        missed = wanted.sub_(matmul(self.goal.mT.float(), x))
        correction = torch.zeros_like(self.goal)
        for rows, correlation, _ in self._blocks:
            deviation, covariance = self._deviation[:, rows], matmul(x[:, rows], missed.mT).double() / count
            correction[:, rows] = torch.linalg.solve(correlation, covariance / deviation) / deviation
            missed -= matmul(correction[:, rows].mT.float(), x[:, rows])

        # Inputs that explain nothing mean that the two networks took different paths, as detectors do.
        if missed.norm() <= 0.9 * size:
            self.goal += correction
            self._mean_out = mean_wanted.mT.double() * peak

    def minimise(self, low: Tensor, high: Tensor, steps: int) -> Tensor:
        """The best weights between `low` and `high`, by ADMM, resuming from the last call."""

        def advance(block: _Block) -> None:
            rows, _, smoother = block
            own = slice(None), rows
            floor, ceiling = (
                ((end[own] - self.goal[own]) * self._deviation[:, rows]).float() for end in (low, high)
            )
            clipped, dual = self._clipped[own], self._dual[own]
            for _ in range(steps):
                moved = torch.lerp(clipped, matmul(smoother, clipped - dual), _OVERSHOOT).add_(dual)
                clipped = moved.clamp(floor, ceiling)
                dual = moved.sub_(clipped)
            self._clipped[own], self._dual[own] = clipped, dual

        in_parallel(advance, self._blocks)
        return (self.goal + self._clipped / self._deviation).clamp(low, high)

    def of(self, weights: Tensor) -> Tensor:
        """[groups × outputs], each output's mean squared error. It needs calibration data."""
        error = (weights - self.goal) * self._deviation
        parts = in_parallel(
            lambda block: error[:, block.rows] * (block.correlation @ error[:, block.rows]), self._blocks
        )
        return torch.cat(parts, 1).sum(1).flatten()

    def mean_error(self, weights: Tensor) -> Tensor:
        """[groups × outputs], what the bias must add."""
        return (self._mean_out - self._mean_in @ weights).flatten()
