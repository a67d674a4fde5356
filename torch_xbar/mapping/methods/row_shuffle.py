"""Row shuffling (`rs`): give each word line the matrix row that its stuck cells harm least.

On arrays of a fixed size it chooses the columns too, which only changes how they are decoded.
"""

import dataclasses

import torch
from torch import Tensor

from ..._util.threads import in_parallel
from ...circuit.hardware import scales_columns
from ..layout import Substrate
from ..tiling import reorder
from .assignment import best_columns, best_order, stuck_cost
from .interface import Method, Tiles, has_stage

_ROUNDS = 2


class RowShuffling(Method):
    name = "rs"
    uses_inputs = False

    def place(self, tiles: Tiles) -> Tiles:
        tiling = tiles.substrate.tiling
        if tiling.is_fixed:
            tiles = dataclasses.replace(tiles, substrate=_on_best_columns(tiles.matrix, tiles.substrate))
        # `pm` and `fit` choose the rows along with the conductances, unless another method is to see them.
        if tiles.has("pm", "fit") and sum(has_stage(method, "place") for method in tiles.methods) == 1:
            return dataclasses.replace(tiles, order=torch.arange(tiling.rows).repeat(tiling.count, 1))
        return dataclasses.replace(tiles, order=tiles.map_linearly(shuffle=True).order)


def _on_best_columns(matrix: Tensor, substrate: Substrate) -> Substrate:
    """Rows and columns take turns to lower the paper's cost."""
    tiling, encoding, limits = substrate.tiling, substrate.encoding, substrate.hardware.programmable

    def choose(part: slice) -> Tensor:
        stuck, driven = substrate.stuck[part], substrate.driven(part=part)
        weights = tiling.split(matrix, part).double()
        unit = encoding.encode(weights, by_column=scales_columns(substrate.hardware)).unit
        target, importance = limits[0] + unit * (limits[1] - limits[0]), encoding.importance(unit)

        def columns_for(wanted: Tensor, met: Tensor) -> Tensor:
            """Columns cost as the rows of the transposed array do, one bit line of a weight at a time."""
            parts = (wanted, met, importance[: len(encoding.significances)])
            lines = zip(*(encoding.by_weight(each).unbind(-1) for each in parts), strict=True)
            costs = [stuck_cost(own.mT, fixed.mT, factor) for own, fixed, factor in lines]
            return best_columns(torch.stack(costs).sum(0), tiling, part)

        def rows_for(columns: Tensor) -> Tensor:
            used = encoding.per_cell(tiling.output_index[part].gather(1, columns) >= 0)[:, None]
            moved = reorder(encoding.by_weight(target).transpose(1, 2), columns).transpose(1, 2)
            cost = stuck_cost(moved.flatten(2), stuck.where(used, torch.nan), importance)
            return best_order(cost * driven.mT, tiling, part)

        # Before any row is chosen, a stuck cell meets an average one.
        typical = (target * driven).sum(1, keepdim=True) / driven.sum(1, keepdim=True)
        columns = columns_for(typical.expand_as(target), stuck)
        for _ in range(_ROUNDS):
            order = rows_for(columns)
            columns = columns_for(reorder(target, order), stuck.where(reorder(driven, order), torch.nan))
        return columns

    return substrate.with_columns(torch.cat(in_parallel(choose, tiling.batches())))
