"""Assigning matrix rows to word lines, and columns to bit lines, at the least total cost."""

import torch
from torch import Tensor

from ...circuit.solver import native  # noqa: F401 (it loads the operators)
from ..tiling import Tiling

# A share of the costs that only breaks ties.
_TIE = 1e-7


def stuck_cost(target: Tensor, stuck: Tensor, importance: Tensor) -> Tensor:
    """The paper's cost [tiles, word line, matrix row]: the L1 error in siemens on stuck cells.

    `target` is [tiles, rows, cols] siemens, `stuck` a stuck map, and `importance` each column's factor.
    """
    importance = importance.double().expand(target.shape[2])
    return torch.ops.torch_xbar.stuck_cost(*(each.contiguous() for each in (target.mT, stuck, importance)))


def best_order(cost: Tensor, tiling: Tiling, part: slice) -> Tensor:
    """Returns the matrix row for each word line, [tiles, rows], at the least total `cost`.

    Padding stays in place.
    """
    rows, heights = cost.shape[1], tiling.heights[part]
    if tiling.is_fixed:  # among equals, the rows near the sense amplifiers lose least to the wires
        distance = torch.arange(rows, 0, -1)[:, None] * (tiling.input_index[part, None] >= 0)
        cost = cost.double() + _TIE * cost.amax((1, 2), keepdim=True) * distance
    return _assign(cost, rows - heights, torch.full_like(heights, rows))


def best_columns(cost: Tensor, tiling: Tiling, part: slice) -> Tensor:
    """Returns the column for each place, [tiles, width], at the least [tiles, place, column] `cost`.

    Idle columns cost nothing anywhere. Among equals, the others stay or go near the drivers.
    """
    places, used = torch.arange(tiling.width), (tiling.output_index[part] >= 0)[:, None]
    distance = places[:, None] + (places[:, None] != places) / tiling.width
    cost = (cost.double() + _TIE * cost.amax((1, 2), keepdim=True).clamp(min=1e-30) * distance) * used
    usable = tiling.places[part]
    return _assign(cost, torch.zeros_like(usable), usable)


def _assign(cost: Tensor, starts: Tensor, stops: Tensor) -> Tensor:
    return torch.ops.torch_xbar.assign(cost.double().contiguous(), starts, stops.contiguous())
