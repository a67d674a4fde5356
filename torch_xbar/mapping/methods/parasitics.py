"""Parasitic-aware mapping (`pm`): raise each cell so that it passes its ideal current despite the wires."""

import dataclasses

from ...circuit.solver.linearise import conductance_for, secant
from ..ir_drop import LoadedCells
from ..layout import Layout, Substrate
from .interface import Method, Tiles

_DIGIT_ROUNDS = 4


class ParasiticAwareMapping(Method):
    name = "pm"
    uses_inputs = False
    cancels_wires = keeps_linear_map = True

    def program(self, tiles: Tiles) -> Tiles:
        layout = tiles.map_linearly(pm=True, shuffle=tiles.has("rs") and not tiles.is_pinned)
        if tiles.hardware.weight_slices > 1:
            layout = _with_digits_for_wires(layout, tiles.substrate)
        return tiles.laid_out(layout)


def _with_digits_for_wires(layout: Layout, substrate: Substrate) -> Layout:
    """A sliced cell cannot rise by a fraction of a level, so the digits change."""
    cells, occupied = LoadedCells.of(substrate), substrate.occupied(layout.order)
    cells.solve(secant(layout.target, substrate.amplitude, substrate.hardware))
    for _ in range(_DIGIT_ROUNDS):
        cells.aim(layout.ideal, occupied)
    target = conductance_for(cells.slopes, substrate.amplitude, substrate.hardware)
    return dataclasses.replace(layout, target=target, defect_error=(layout.ideal - cells.net()).float())
