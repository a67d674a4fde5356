"""Row shuffling (`rs`): give each word line the matrix row that its stuck cells harm least.

On arrays of a fixed size it chooses the columns too, which only changes how they are decoded.
"""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..._util.threads import in_parallel
from ..layout import Substrate
from ..tiling import Tiling, reorder

_ELEMENTS = 1 << 22
# A share of the costs that only breaks ties.
TIE = 1e-7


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
    """[tiles, rows], the matrix row for each word line of the tiles `part` with the least total `cost`.

    Padding stays in place.
    """
    tiles, rows, _ = cost.shape
    order, shuffled = torch.arange(rows).repeat(tiles, 1), cost.flatten(1).any(1).nonzero()[:, 0]
    if tiling.is_fixed:  # among equals, the rows near the sense amplifiers lose least to the wires
        distance = torch.arange(rows, 0, -1)[:, None] * (tiling.input_index[part, None] >= 0)
        cost = cost.double() + TIE * cost.amax((1, 2), keepdim=True) * distance
    for tile in shuffled.tolist():
        top = rows - int(tiling.heights[part][tile])
        _, chosen = linear_sum_assignment(cost[tile, top:, top:].numpy())
        order[tile, top:] = torch.from_numpy(chosen) + top
    return order


_ROUNDS = 2


def best_columns(cost: Tensor, tiling: Tiling, part: slice) -> Tensor:
    """[tiles, width], the column to move to each place for the least [tiles, place, column] `cost`.

    Idle columns cost nothing anywhere. Among equals, the others stay or go near the drivers.
    """
    places, used = torch.arange(tiling.width), (tiling.output_index[part] >= 0)[:, None]
    distance = places[:, None] + (places[:, None] != places) / tiling.width
    cost = (cost.double() + TIE * cost.amax((1, 2), keepdim=True).clamp(min=1e-30) * distance) * used
    chosen = places.repeat(len(cost), 1)
    for tile, usable in enumerate(tiling.places[part].tolist()):
        _, columns = linear_sum_assignment(cost[tile, :usable, :usable].numpy())
        chosen[tile, :usable] = torch.from_numpy(columns)
    return chosen


def on_best_columns(matrix: Tensor, substrate: Substrate) -> Substrate:
    """For `rs` on arrays of a fixed size: rows and columns take turns to lower the paper's cost."""
    tiling, encoding, limits = substrate.tiling, substrate.encoding, substrate.hardware.programmable

    def choose(part: slice) -> Tensor:
        stuck, driven = substrate.stuck[part], substrate.driven(part=part)
        unit = encoding.encode(tiling.split(matrix, part).double()).unit
        target, importance = limits[0] + unit * (limits[1] - limits[0]), encoding.importance(unit)

        def columns_for(wanted: Tensor, met: Tensor) -> Tensor:
            """Columns cost as the rows of the transposed array do, one bit line of a weight at a time."""
            parts = (wanted, met, importance[: len(encoding.significances)])
            lines = zip(*(encoding.by_weight(each).unbind(-1) for each in parts), strict=True)
            costs = [stuck_cost(own.mT, fixed.mT, limits, factor) for own, fixed, factor in lines]
            return best_columns(torch.stack(costs).sum(0), tiling, part)

        def rows_for(columns: Tensor) -> Tensor:
            used = encoding.per_cell(tiling.output_index[part].gather(1, columns) >= 0)[:, None]
            moved = reorder(encoding.by_weight(target).transpose(1, 2), columns).transpose(1, 2)
            cost = stuck_cost(moved.flatten(2), stuck.where(used, torch.nan), limits, importance)
            return best_order(cost * driven.mT, tiling, part)

        # Before any row is chosen, a stuck cell meets an average one.
        typical = (target * driven).sum(1, keepdim=True) / driven.sum(1, keepdim=True)
        columns = columns_for(typical.expand_as(target), stuck)
        for _ in range(_ROUNDS):
            order = rows_for(columns)
            columns = columns_for(reorder(target, order), stuck.where(reorder(driven, order), torch.nan))
        return columns

    return substrate.with_columns(torch.cat(in_parallel(choose, tiling.batches())))
