"""The objective of `fit`: the mean squared error of a layer's outputs, as a function of its weights."""

import torch
from torch import Tensor

from .layout import Inputs
from .tiling import Tiling

# Inputs whose correlations are used together. Time grows with the square of this.
_BLOCK = 1152
_PENALTY = 0.3
_OVERSHOOT = 1.6


class OutputError:
    """(w − goal)ᵀ H (w − goal) for each column w of [groups, inputs, outputs] weights.

    H is the inputs' covariance, or the identity without calibration data.

    Attributes:
        goal: The best weights if no cell were stuck. They also undo what they can of earlier layers' errors.
        variance: [groups × inputs], H's diagonal.
    """

    def __init__(self, matrix: Tensor, inputs: Inputs | None, tiling: Tiling) -> None:
        self.goal = matrix.to(torch.float64, copy=True)
        self.variance = self.goal.new_ones(tiling.groups * tiling.inputs)
        self._blocks: list[tuple[slice, Tensor, Tensor]] = []
        self._mean_in = self.goal.new_zeros(tiling.groups, 1, tiling.inputs)
        self._mean_out = self.goal.new_zeros(tiling.groups, 1, tiling.outputs)
        if inputs is not None:
            self._learn(inputs, tiling)
        self._deviation = self.variance.sqrt().view(tiling.groups, -1, 1)
        self._clipped, self._dual = torch.zeros_like(self.goal), torch.zeros_like(self.goal)

    def _learn(self, inputs: Inputs, tiling: Tiling) -> None:
        x = inputs.vectors.double().unflatten(0, (tiling.groups, -1))
        count = x.shape[2]
        y = self.goal.mT @ x
        missed = torch.zeros_like(y)
        if inputs.wanted is not None:
            missed = inputs.wanted.double().view_as(y) - y
            # Unrelated outputs mean that the two networks took different paths, as detectors do.
            if missed.square().sum() > 0.5 * (y + missed).square().sum():
                missed.zero_()
        self._mean_in, self._mean_out = x.mean(2)[:, None], (y + missed).mean(2)[:, None]
        power = x.square().mean((1, 2)).clamp(min=1e-12 * inputs.peak**2)[:, None, None]
        x, missed = x - self._mean_in.mT, missed - missed.mean(2, keepdim=True)

        size = -(-tiling.inputs // -(-tiling.inputs // _BLOCK))
        for start in range(0, tiling.inputs, size):
            rows = slice(start, start + size)
            block = x[:, rows]
            identity = torch.eye(block.shape[1], dtype=torch.float64)
            covariance = block @ block.mT / count + power * (1e-3 + 0.1 * size / count) * identity
            step = torch.linalg.solve(covariance, block @ missed.mT / count)
            self.goal[:, rows] += step
            missed -= step.mT @ block
            variance = covariance.diagonal(dim1=1, dim2=2)
            self.variance.view(tiling.groups, -1)[:, rows] = variance
            correlation = covariance / (variance[:, :, None] * variance[:, None]).sqrt()
            smoother = _PENALTY * torch.linalg.inv(correlation + _PENALTY * identity)
            self._blocks.append((rows, correlation, smoother))

    def minimise(self, low: Tensor, high: Tensor, steps: int) -> Tensor:
        """The best weights between `low` and `high`, by ADMM, resuming from the last call."""
        if not self._blocks:
            return self.goal.clamp(low, high)
        floor, ceiling = (low - self.goal) * self._deviation, (high - self.goal) * self._deviation
        for rows, _, smoother in self._blocks:
            clipped, dual = self._clipped[:, rows], self._dual[:, rows]
            for _ in range(steps):
                moved = torch.lerp(clipped, smoother @ (clipped - dual), _OVERSHOOT).add_(dual)
                clipped = moved.clamp(floor[:, rows], ceiling[:, rows])
                dual = moved.sub_(clipped)
            self._clipped[:, rows], self._dual[:, rows] = clipped, dual
        return self.goal + self._clipped / self._deviation

    def of(self, weights: Tensor) -> Tensor:
        """[groups × outputs], each output's mean squared error."""
        error = (weights - self.goal) * self._deviation
        if not self._blocks:
            return error.square().sum(1).flatten()
        parts = [
            (error[:, rows] * (correlation @ error[:, rows])).sum(1) for rows, correlation, _ in self._blocks
        ]
        return torch.stack(parts).sum(0).flatten()

    def mean_error(self, weights: Tensor) -> Tensor:
        """[groups × outputs], what the bias must add."""
        return (self._mean_out - self._mean_in @ weights).flatten()
