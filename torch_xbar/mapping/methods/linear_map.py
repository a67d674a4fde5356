"""The paper's mapping: weights go linearly onto conductances, with or without `rs` and `pm`."""

import torch
from torch import Tensor

from ...circuit.linearise import conductance_for
from ..layout import Layout, Substrate
from ..tiling import reorder
from .parasitics import widest_mapping
from .row_shuffle import best_order, stuck_cost


def map_linearly(
    matrix: Tensor, substrate: Substrate, part: slice, *, shuffle: bool, pm: bool, by_column: bool
) -> Layout:
    """Lays out the tiles `part` of [groups, inputs, outputs] weights, with one window a tile or a column."""
    tiling, hardware, stuck = substrate.tiling, substrate.hardware, substrate.stuck[part]
    encoding, driven = substrate.encoding, substrate.driven(part=part)
    code = encoding.encode(tiling.split(matrix, part).double(), by_column=by_column)
    unit = code.unit * driven
    bottom, top = substrate.limits if pm else (hardware.g_off, hardware.g_on)
    fixed = substrate.fixed(part) if pm else stuck
    span = torch.full_like(code.extent, top - bottom)
    order = torch.arange(tiling.rows).repeat(len(unit), 1)
    shuffle = shuffle and not stuck.isnan().all()

    def window() -> Tensor:
        return bottom + unit * encoding.per_cell(span)[:, None]

    # The best order depends on the window, and the window on the order.
    for _ in range(2 if shuffle and pm else 1):
        if shuffle:
            cost = stuck_cost(window(), fixed.masked_fill(stuck.isnan(), torch.nan), (bottom, top))
            order = best_order(cost * driven.mT, tiling.heights[part])
        if pm:
            resting = torch.where(fixed.isnan() & ~substrate.driven(order, part), bottom, fixed)
            span, slopes = widest_mapping(reorder(unit, order), resting, (bottom, top), hardware, by_column)

    cells = reorder(window(), order)
    return Layout(
        order,
        conductance_for(slopes, substrate.amplitude, hardware) if pm else cells,
        encoding.net(cells),
        *encoding.scales(code, bottom, span),
        span / (top - bottom),
        encoding.net((cells - fixed).nan_to_num(0)),
    )
