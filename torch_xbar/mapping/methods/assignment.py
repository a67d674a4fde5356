"""Assigning matrix rows to word lines, and columns to bit lines, at the least total cost."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..tiling import Tiling

_ELEMENTS = 1 << 22
# A share of the costs that only breaks ties.
_TIE = 1e-7


def stuck_cost(target: Tensor, stuck: Tensor, limits: tuple[float, float], importance: Tensor) -> Tensor:
    """The paper's cost [tiles, word line, matrix row]: the L1 error in siemens on stuck cells.

    `target` is [tiles, rows, cols] siemens, `stuck` a stuck map, and `importance` each column's factor.
    Cells that are stuck at one of the two `limits`, as most are, take only a matrix product.
    """
    off, on = (stuck == limit for limit in limits)
    importance = importance.double().expand(target.shape[2])
    cost = (off * importance) @ (target - limits[0]).abs().mT
    cost += (on * importance) @ (target - limits[1]).abs().mT
    between = (~stuck.isnan() & ~on & ~off).nonzero()
    for cells in between.split(max(1, _ELEMENTS // target.shape[1])):
        tile, line, col = cells.T
        errors = (target[tile, :, col] - stuck[tile, line, col, None]).abs() * importance[col, None]
        cost.index_put_((tile, line), errors, accumulate=True)
    return cost


def best_order(cost: Tensor, tiling: Tiling, part: slice) -> Tensor:
    """Returns the matrix row for each word line, [tiles, rows], at the least total `cost`.

    Padding stays in place.
    """
    tiles, rows, _ = cost.shape
    order, shuffled = torch.arange(rows).repeat(tiles, 1), cost.flatten(1).any(1).nonzero()[:, 0]
    if tiling.is_fixed:  # among equals, the rows near the sense amplifiers lose least to the wires
        distance = torch.arange(rows, 0, -1)[:, None] * (tiling.input_index[part, None] >= 0)
        cost = cost.double() + _TIE * cost.amax((1, 2), keepdim=True) * distance
    for tile in shuffled.tolist():
        top = rows - int(tiling.heights[part][tile])
        _, chosen = linear_sum_assignment(cost[tile, top:, top:].numpy())
        order[tile, top:] = torch.from_numpy(chosen) + top
    return order


def best_columns(cost: Tensor, tiling: Tiling, part: slice) -> Tensor:
    """Returns the column for each place, [tiles, width], at the least [tiles, place, column] `cost`.

    Idle columns cost nothing anywhere. Among equals, the others stay or go near the drivers.
    """
    places, used = torch.arange(tiling.width), (tiling.output_index[part] >= 0)[:, None]
    distance = places[:, None] + (places[:, None] != places) / tiling.width
    cost = (cost.double() + _TIE * cost.amax((1, 2), keepdim=True).clamp(min=1e-30) * distance) * used
    chosen = places.repeat(len(cost), 1)
    for tile, usable in enumerate(tiling.places[part].tolist()):
        _, columns = linear_sum_assignment(cost[tile, :usable, :usable].numpy())
        chosen[tile, :usable] = torch.from_numpy(columns)
    return chosen
