"""Giving each weight a state, one input after another, so that the others make up for its error."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ...._util.threads import slices
from ...least_squares import OutputError, matmul
from .states import Choices, States

# The weights that are to make up for an error have limits and states too, so they are not trusted fully.
_DAMPING = 0.1
_ROWS_AT_ONCE = 24


class Coupling(NamedTuple):
    """A block's error along each weight: stiffness × (its own error + shares @ the others')²."""

    shares: Tensor
    stiffness: Tensor

    @classmethod
    def to_earlier(cls, correlation: Tensor, deviation: Tensor) -> "Coupling":
        """The coupling while later weights are still free: H = Lᵀ D L, with a lower triangular L."""
        damped = correlation.double() + _DAMPING * torch.eye(correlation.shape[1])
        lower = torch.linalg.cholesky(damped.flip(1, 2)).flip(1, 2).mT * deviation.mT
        diagonal = lower.diagonal(dim1=1, dim2=2)[..., None]
        return cls((lower / diagonal).tril(-1), diagonal.square())

    @classmethod
    def to_all(cls, correlation: Tensor, deviation: Tensor) -> "Coupling":
        """The coupling when all the other weights stay as they are."""
        others = correlation.double() - torch.eye(correlation.shape[1])
        return cls(others * deviation.mT / deviation, deviation.square())


class Rounding:
    """Weights are [groups, inputs, outputs], as are the `Choices`."""

    def __init__(self, objective: OutputError, states: States) -> None:
        self._objective, self._jumps = objective, states.jumps
        self._table = states.table()
        self._carries = [
            Coupling.to_earlier(correlation, objective.deviation[:, rows])
            for rows, correlation, *_ in objective.blocks
        ]

    def carried(self, best: Tensor, choices: Choices) -> Tensor:
        """Rounds the `best` continuous weights, and carries each error to those that are not yet rounded."""
        objective, weights, options = self._objective, best.clone(), choices.packed()
        if not objective.has_data:
            return self._each_alone(options)
        slope = objective.times(best - objective.goal)
        for (rows, *_), carry in zip(objective.blocks, self._carries, strict=True):
            aim = best[:, rows] - slope[:, rows] / carry.stiffness
            self._sweep(weights[:, rows], best[:, rows], aim, carry, options, rows)
        return weights

    def polished(self, weights: Tensor, choices: Choices) -> Tensor:
        """Gives each weight in turn its best state, with all the others as they are."""
        objective, weights, options = self._objective, weights.clone(), choices.packed()
        if not objective.has_data:
            return self._each_alone(options)
        for rows, correlation, *_ in objective.blocks:
            goal = objective.goal[:, rows]
            coupling = Coupling.to_all(correlation, objective.deviation[:, rows])
            self._sweep(weights[:, rows], goal, goal, coupling, options, rows)
        return weights

    def _each_alone(self, options: Iterable[Tensor]) -> Tensor:
        """Without data, each weight is a group of its own."""
        goal = self._objective.goal
        wanted = goal.flatten(0, 1)[:, None]
        ones = wanted.new_ones(len(wanted))
        return self._round_rows(wanted, wanted, 0 * ones, ones, *options).view_as(goal)

    def _sweep(
        self,
        own: Tensor,
        origin: Tensor,
        aim: Tensor,
        coupling: Coupling,
        options: Iterable[Tensor],
        block: slice,
    ) -> None:
        """Sets each row of a `block`'s `own` weights nearest to  aim − coupling @ (own − origin)."""
        moved, pull = (own - origin).float(), coupling.shares.float()
        for rows in slices(own.shape[1], _ROWS_AT_ONCE):
            wanted = aim[:, rows] - matmul(pull[:, rows], moved)
            shares, stiffness = coupling.shares[:, rows, rows], coupling.stiffness[:, rows]
            choices = (each[:, block][:, rows] for each in options)
            own[:, rows] = self._round_rows(wanted, own[:, rows], shares, stiffness, *choices)
            moved[:, rows] = own[:, rows] - origin[:, rows]

    def _round_rows(self, *tensors: Tensor) -> Tensor:
        return torch.ops.torch_xbar.round_rows(*(x.contiguous() for x in tensors), self._table, self._jumps)
