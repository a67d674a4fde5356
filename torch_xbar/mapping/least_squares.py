"""The objective of `fit`: the mean squared error of a layer's outputs, as a function of its weights."""

import math

import torch
from torch import Tensor

from .layout import Inputs
from .tiling import Tiling

# Inputs whose correlations are used together. Time grows with the square of this.
_BLOCK = 1152
# The share of white noise added to the inputs, and more of it where the samples are few for the inputs.
_RIDGE, _SAMPLE_RIDGE = 1e-3, 0.1
_PENALTY = 0.3
_OVERSHOOT = 1.6


class OutputError:
    """(w − goal)ᵀ H (w − goal) for each column w of [groups, inputs, outputs] weights.

    H is the inputs' covariance, or the identity without calibration data.

    Attributes:
        goal: The best weights if no cell were stuck. They also undo what they can of earlier layers' errors.
        sensitivity: [groups × inputs], the cost of a unit error in one weight, in any unit. It is the
            part of that input's variance that the other inputs cannot stand in for.
    """

    def __init__(self, matrix: Tensor, inputs: Inputs | None, tiling: Tiling) -> None:
        self.goal = matrix.to(torch.float64, copy=True)
        self.sensitivity = self.goal.new_ones(tiling.groups * tiling.inputs)
        self._deviation = self.goal.new_ones(tiling.groups, tiling.inputs, 1)
        self._blocks: list[tuple[slice, Tensor, Tensor]] = []
        self._mean_in = self.goal.new_zeros(tiling.groups, 1, tiling.inputs)
        self._mean_out = self.goal.new_zeros(tiling.groups, 1, tiling.outputs)
        if inputs is not None:
            self._learn(inputs, tiling)
        self._clipped, self._dual = torch.zeros(2, *self.goal.shape, dtype=torch.float32)

    def _learn(self, inputs: Inputs, tiling: Tiling) -> None:
        # The long sums run in float32, on centred inputs of at most one; the ridge dwarfs their rounding.
        x = inputs.vectors.unflatten(0, (tiling.groups, -1)) / inputs.peak
        count = x.shape[2]
        y = self.goal.mT.float() @ x
        wanted = y if inputs.wanted is None else inputs.wanted.view_as(y) / inputs.peak
        missed = wanted - y
        mean, mean_missed = x.mean(2, keepdim=True), missed.mean(2, keepdim=True)
        self._mean_in = mean.mT.double() * inputs.peak
        self._mean_out = self._mean_in @ self.goal
        correction = torch.zeros_like(self.goal)
        power = (x.norm(dim=2).square().mean(1) / count).double().clamp(min=1e-12)[:, None, None]
        x -= mean
        missed -= mean_missed

        blocks = math.ceil(tiling.inputs / _BLOCK)
        size = math.ceil(tiling.inputs / blocks)
        for start in range(0, tiling.inputs, size):
            rows = slice(start, start + size)
            block = x[:, rows]
            identity = torch.eye(block.shape[1], dtype=torch.float64)
            ridge = power * (_RIDGE + _SAMPLE_RIDGE * size / count)
            covariance = (block @ block.mT).double() / count + ridge * identity
            step = torch.linalg.solve(covariance, (block @ missed.mT).double() / count)
            correction[:, rows] = step
            missed -= step.mT.float() @ block
            variance = covariance.diagonal(dim1=1, dim2=2)
            self._deviation[:, rows, 0] = variance.sqrt()
            correlation = covariance / (variance[:, :, None] * variance[:, None]).sqrt()
            smoother = _PENALTY * torch.linalg.inv(correlation + _PENALTY * identity)
            self.sensitivity.view(tiling.groups, -1)[:, rows] = variance / smoother.diagonal(dim1=1, dim2=2)
            self._blocks.append((rows, correlation, smoother.float()))

        # Inputs that explain nothing mean that the two networks took different paths, as detectors do.
        if missed.norm() <= 0.9 * (wanted - wanted.mean(2, keepdim=True)).norm():
            self.goal += correction
            self._mean_out += mean_missed.mT.double() * inputs.peak

    def minimise(self, low: Tensor, high: Tensor, steps: int) -> Tensor:
        """The best weights between `low` and `high`, by ADMM, resuming from the last call."""
        for rows, _, smoother in self._blocks:
            floor, ceiling = (((end - self.goal) * self._deviation)[:, rows].float() for end in (low, high))
            clipped, dual = self._clipped[:, rows], self._dual[:, rows]
            for _ in range(steps):
                moved = torch.lerp(clipped, smoother @ (clipped - dual), _OVERSHOOT).add_(dual)
                clipped = moved.clamp(floor, ceiling)
                dual = moved.sub_(clipped)
            self._clipped[:, rows], self._dual[:, rows] = clipped, dual
        return (self.goal + self._clipped / self._deviation).clamp(low, high)

    def of(self, weights: Tensor) -> Tensor:
        """[groups × outputs], each output's mean squared error. It needs calibration data."""
        error = (weights - self.goal) * self._deviation
        parts = [error[:, rows] * (correlation @ error[:, rows]) for rows, correlation, _ in self._blocks]
        return torch.cat(parts, 1).sum(1).flatten()

    def mean_error(self, weights: Tensor) -> Tensor:
        """[groups × outputs], what the bias must add."""
        return (self._mean_out - self._mean_in @ weights).flatten()
