"""The volts that a layer's word lines will typically get, and what its written crossbars answer to them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._util.threads import in_parallel, slices
from ...circuit.hardware import Hardware
from ...circuit.solver import circuit_currents
from ...circuit.solver.linearise import secant
from ..layout import Inputs, Substrate
from ..tiling import Tiling
from . import converters
from .input_slicing import amplitude, slice_inputs

# Vectors that calibrate the digital terms.
SAMPLE_VECTORS = 4096
_WHITE_VECTORS = 1024


class Drive(NamedTuple):
    """How a layer's word lines are typically driven.

    Attributes:
        full_scale: The input that maps to `v_read`.
        volts: [groups × inputs, n] typical volts, if any are needed, before they are cut into pulses.
        signed: Whether the DACs are.
        amplitude: The volts at which a cell's secant is, to first order, its best linear fit over those.
    """

    full_scale: float
    volts: Tensor | None
    signed: bool
    amplitude: float

    @classmethod
    def of(
        cls, inputs: Inputs | None, tiling: Tiling, hardware: Hardware, rng: np.random.Generator
    ) -> "Drive":
        if inputs is None and hardware.linear:
            return cls(1.0, None, True, hardware.v_read)
        if inputs is None:
            shape = (tiling.groups * tiling.inputs, _WHITE_VECTORS)
            white = torch.from_numpy(rng.standard_normal(shape, np.float32))
            scale, unit, signed = 1.0, white / white.abs().max(), True
        else:
            scale = converters.full_scale(inputs.vectors, inputs.peak, inputs.signed, hardware)
            unit, signed = inputs.vectors[:, :SAMPLE_VECTORS] / scale, inputs.signed
            if hardware.dac_bits is not None:
                unit = converters.dac(unit, hardware.dac_bits, torch.tensor(signed))
        volts = unit.mul_(hardware.v_read)
        if hardware.linear or not volts.any():
            return cls(scale, volts, signed, hardware.v_read)
        return cls(scale, volts, signed, amplitude(volts, signed, hardware))


# Sampled values that are handled at once.
_ELEMENTS = 1 << 20
# Cells times vectors in one call of the solver, which another thread cannot interrupt.
_CELL_SOLVES = 1 << 24
# Where a vector takes several reads, fewer are sampled, down to this many.
_LEAST_VECTORS = 1024


class Written:
    """Written crossbars: the [tiles, rows, cols] siemens of the cells, and of the linearised circuit."""

    def __init__(self, substrate: Substrate, conductance: Tensor, order: Tensor) -> None:
        self.substrate, self.conductance, self._order = substrate, conductance, order
        self.response = torch.empty_like(conductance)

        def solve(part: slice) -> None:
            self.response[part] = substrate.response(
                secant(conductance[part], substrate.amplitude, substrate.hardware)
            )

        in_parallel(solve, substrate.tiling.batches())

    def driven(self, tiles: slice) -> Tensor:
        """Marks the word lines that have an input, [tiles, rows, 1]."""
        return self.substrate.driven(self._order[tiles], tiles)

    def read(self, drive: Drive, use: Callable[["Reading"], None]) -> None:
        """Drives a few tiles at a time. `use` may run on any thread."""
        tiling, volts, reads = self.substrate.tiling, drive.volts, self.substrate.hardware.input_slices
        if volts is not None:
            volts = volts[:, : max(_LEAST_VECTORS, volts.shape[1] // reads)]
        vectors = 0 if volts is None else volts.shape[1] * reads
        step = max(1, _ELEMENTS // ((vectors + tiling.rows) * max(tiling.rows, tiling.cols)))

        def read_tiles(part: slice) -> None:
            own = None if volts is None else tiling.spread(volts, part, self._order[part]).mT
            use(Reading(self, part, own, drive.signed))

        in_parallel(read_tiles, slices(tiling.count, step))


class Reading:
    """Some tiles, and the [tiles, n, rows] `volts` that they are driven with, or None without inputs."""

    def __init__(self, written: Written, tiles: slice, volts: Tensor | None, signed: bool) -> None:
        self._written, self.tiles, self.volts, self._signed = written, tiles, volts, signed
        # The solver's answers serve more than one user. Ohmic ones are quick, and often not needed.
        self._reads: tuple[Tensor, Tensor, Tensor] | None = None

    def currents(self) -> Tensor:
        """Returns the bit lines' amperes with each vector's reads shifted and added, [tiles, n, cols]."""
        _, currents, shares = self._read()
        return (currents.unflatten(1, (len(shares), -1)) * shares[:, None, None]).sum(1)

    def each_read(self) -> tuple[Tensor, Tensor]:
        """The [tiles, reads × n, rows] volts that the word lines really get, and their amperes."""
        volts, currents, _ = self._read()
        return volts.double(), currents

    def _read(self) -> tuple[Tensor, Tensor, Tensor]:
        assert self.volts is not None, "a reading without inputs has no currents"
        if self._reads is None:
            hardware, response = self._written.substrate.hardware, self._written.response[self.tiles]
            each, shares = zip(*slice_inputs(self.volts, torch.tensor(self._signed), hardware), strict=True)
            volts = torch.cat(each, 1) if len(each) > 1 else each[0]
            currents = volts.double() @ response if hardware.linear else self._solve(volts)
            self._reads = volts, currents, torch.stack(shares)
        return self._reads

    def _solve(self, volts: Tensor) -> Tensor:
        hardware, cells = self._written.substrate.hardware, self._written.conductance[self.tiles].float()
        parts = volts.float().split(16 * max(4, _CELL_SOLVES // (16 * cells.numel())), 1)
        solved = in_parallel(lambda part: circuit_currents(cells, part, hardware), parts)
        return torch.cat(solved, 1).double()
