"""The paper's mapping: weights go linearly onto conductances, with or without `rs` and `pm`."""

import torch
from torch import Tensor

from ...circuit.hardware import scales_columns
from ...circuit.solver.linearise import conductance_for
from ..ir_drop import for_any_input, widest_mapping
from ..layout import Layout, Substrate
from ..tiling import reorder
from .assignment import best_order, stuck_cost

_PARTNER_ROUNDS = 2


def map_linearly(
    matrix: Tensor,
    substrate: Substrate,
    part: slice,
    start: Tensor | None = None,
    signs: Tensor | None = None,
    *,
    shuffle: bool = False,
    pm: bool,
    by_column: bool,
    partners: bool = False,
) -> Layout:
    """Lays out the tiles `part` of [groups, inputs, outputs] weights, with one window a tile or a column.

    `start` is their row order, unless they `shuffle`, and `signs` are their columns'.
    With `partners`, a weight's healthy cells make up for its stuck ones as far as they can.
    """
    tiling, hardware, stuck = substrate.tiling, substrate.hardware, substrate.stuck[part]
    encoding, driven = substrate.encoding, substrate.driven(part=part)
    code = encoding.encode(tiling.split(matrix, part).double(), signs, by_column=by_column)
    unit, used = code.unit * substrate.occupied(part=part), encoding.per_cell(substrate.used(part))
    limits = bottom, top = substrate.limits if pm else hardware.programmable
    fixed = substrate.fixed(part) if pm else stuck
    span = torch.full_like(code.extent, top - bottom)
    order = torch.arange(tiling.rows).repeat(len(unit), 1) if start is None else start
    shuffle = shuffle and not stuck.isnan().all()

    def window() -> Tensor:
        return bottom + unit * encoding.per_cell(span)[:, None]

    def with_partners(across: Tensor | float) -> Tensor:
        """`fixed`, and the siemens of the stuck cells' partners when each cell gets `across` of a volt."""
        low, high = (fixed.nan_to_num(end) * across for end in limits)
        cells = (
            encoding.cells_for(encoding.net(reorder(window(), order)), low, high).clamp(low, high) / across
        )
        helping = encoding.per_cell(substrate.defective[part]) & substrate.driven(order, part) & fixed.isnan()
        return cells.where(helping, fixed)

    def through_wires(chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        resting = torch.where(chosen.isnan() & ~substrate.occupied(order, part), bottom, chosen)
        return widest_mapping(reorder(unit, order), resting, limits, hardware, by_column)

    # The best order depends on the window, and the window on the order.
    across: Tensor | float = 1.0
    for _ in range(2 if shuffle and pm else 1):
        if shuffle:
            met = fixed.masked_fill(stuck.isnan() | ~used, torch.nan)
            cost = stuck_cost(window(), met, encoding.importance(met))
            order = best_order(cost * driven.mT, tiling, part)
        if pm:
            span, slopes, across = through_wires(fixed)
    # The partners load the wires too, which moves the window that they aim at.
    for _ in range(_PARTNER_ROUNDS if partners and pm else 0):
        span, slopes, across = through_wires(with_partners(across))

    cells = reorder(window(), order)
    target, on_ideal_wires = slopes if pm else cells, fixed
    if partners:
        chosen, on_ideal_wires = with_partners(across), with_partners(1.0)
        target = target.where(chosen.isnan() | ~fixed.isnan(), chosen)
    # This step is not the paper's. Its estimate needs an evenly filled array, and digits are chosen later.
    if (
        pm
        and scales_columns(hardware)
        and not (hardware.spare_rows or tiling.is_fixed or encoding.slices > 1)
    ):
        held = chosen if partners else fixed
        is_free = held.isnan() & substrate.occupied(order, part)
        loads = target.where(is_free, held.nan_to_num(bottom))
        target = for_any_input(loads, torch.as_tensor(across), is_free, limits, hardware)
    target = conductance_for(target, substrate.amplitude, hardware) if pm else target
    scales, missed = encoding.scales(code, bottom, span), encoding.net((cells - on_ideal_wires).nan_to_num(0))
    return Layout(order, target, encoding.net(cells), *scales, span / (top - bottom), missed)
