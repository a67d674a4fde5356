"""A layer's crossbars as they were written, and what they answer to sampled inputs."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._threads import in_parallel, slices
from ..circuit.linearise import secant
from ..circuit.solver import circuit_currents
from .layout import Substrate

# Sampled values that are handled at once.
_ELEMENTS = 1 << 20
# Cells times vectors in one call of the solver, which another thread cannot interrupt.
_CELL_SOLVES = 1 << 24


class Written:
    """Attributes:
    conductance, response: [tiles, rows, cols] siemens of the cells, and of the linearised circuit.
    """

    def __init__(self, substrate: Substrate, conductance: Tensor, order: Tensor) -> None:
        self.substrate, self.conductance, self._order = substrate, conductance, order
        self.response = torch.empty_like(conductance)

        def solve(part: slice) -> None:
            self.response[part] = substrate.response(
                secant(conductance[part], substrate.amplitude, substrate.hardware)
            )

        in_parallel(solve, substrate.tiling.batches())

    def driven(self, tiles: slice) -> Tensor:
        """[tiles, rows, 1], the word lines that have an input."""
        return self.substrate.driven(self._order[tiles], tiles)

    def read(self, volts: Tensor | None, use: Callable[["Reading"], None]) -> None:
        """Drives a few tiles at a time with [groups × inputs, n] volts. `use` may run on any thread."""
        tiling = self.substrate.tiling
        vectors = 0 if volts is None else volts.shape[1]
        step = max(1, _ELEMENTS // ((vectors + tiling.rows) * max(tiling.rows, tiling.cols)))

        def drive(part: slice) -> None:
            own = None if volts is None else tiling.spread(volts, part, self._order[part]).mT
            use(Reading(self, part, own))

        in_parallel(drive, slices(tiling.count, step))


class Reading:
    """Some tiles, and the [tiles, n, rows] `volts` that they are driven with, or None without inputs."""

    def __init__(self, written: Written, tiles: slice, volts: Tensor | None) -> None:
        self._written, self.tiles, self.volts = written, tiles, volts
        # The solver's answers serve more than one user. Ohmic ones are quick, and often not needed.
        self._solved = None if volts is None or written.substrate.hardware.linear else self._solve(volts)

    def currents(self) -> Tensor:
        """[tiles, n, cols] amperes."""
        if self._solved is not None:
            return self._solved
        assert self.volts is not None, "a reading without inputs has no currents"
        return self.volts.double() @ self._written.response[self.tiles]

    def _solve(self, volts: Tensor) -> Tensor:
        hardware, cells = self._written.substrate.hardware, self._written.conductance[self.tiles].float()
        parts = volts.float().split(16 * max(4, _CELL_SOLVES // (16 * cells.numel())), 1)
        solved = in_parallel(lambda part: circuit_currents(cells, part, hardware), parts)
        return torch.cat(solved, 1).double()
