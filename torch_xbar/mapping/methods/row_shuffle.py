"""Row shuffling (`rs`): give each word line the matrix row that its stuck cells harm least."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

_ELEMENTS = 1 << 22


def stuck_cost(target: Tensor, stuck: Tensor, limits: tuple[float, float]) -> Tensor:
    """The paper's cost [tiles, word line, matrix row]: the L1 error in siemens on stuck cells.

    `target` is [tiles, rows, cols] siemens, and `stuck` a stuck map. Cells that are stuck at one of
    the two `limits`, as most are, take only a matrix product.
    """
    off, on = (stuck == limit for limit in limits)
    cost = off.double() @ (target - limits[0]).abs().mT + on.double() @ (target - limits[1]).abs().mT
    between = (~stuck.isnan() & ~on & ~off).nonzero()
    for cells in between.split(max(1, _ELEMENTS // target.shape[1])):
        tile, line, col = cells.T
        errors = (target[tile, :, col] - stuck[tile, line, col, None]).abs()
        cost.index_put_((tile, line), errors, accumulate=True)
    return cost


def best_order(cost: Tensor, heights: Tensor) -> Tensor:
    """[tiles, rows], the matrix row for each word line that minimises the total `cost`.

    Only each tile's last `heights` rows exist; its padding stays in place.
    """
    tiles, rows, _ = cost.shape
    order = torch.arange(rows).repeat(tiles, 1)
    for tile in cost.flatten(1).any(1).nonzero()[:, 0].tolist():
        top = rows - int(heights[tile])
        _, chosen = linear_sum_assignment(cost[tile, top:, top:].numpy())
        order[tile, top:] = torch.from_numpy(chosen) + top
    return order
