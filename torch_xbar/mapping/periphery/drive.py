"""The volts that a layer's word lines will typically get, and what its written crossbars answer to them."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._util.threads import in_parallel, slices
from ...circuit.amplifiers import amplified
from ...circuit.hardware import Hardware
from ...circuit.solver import circuit_currents
from ...circuit.solver.linearise import secant
from ..layout import SAMPLE_VECTORS, Inputs, Substrate
from ..least_squares import gram_matrix, matmul
from ..tiling import Tiling, reorder, unshuffled
from . import converters
from .input_slicing import amplitude, slice_inputs

_WHITE_VECTORS = 1024
# Without data the inputs are taken to be white, with a deviation of one, and this is a vector's peak.
_WHITE_PEAK = 3.0
# Where a vector takes several reads, fewer are sampled, down to this many.
_LEAST_VECTORS = 1024


class BlockVolts:
    """Typical volts, cut into a layer's blocks of rows. All the tiles of a block share what is derived here.

    Tensors are float32 [blocks, rows, ...], with the rows in the matrix's order. If each vector has its own
    scale, `scales` gives those as shares of the layer's.
    """

    def __init__(
        self, volts: Tensor, scales: Tensor | None, signed: bool, tiling: Tiling, hardware: Hardware
    ) -> None:
        self._volts = volts[:, : max(_LEAST_VECTORS, volts.shape[1] // hardware.input_slices)]
        self._signed, self._tiling, self._hardware = signed, tiling, hardware
        self.count = self._volts.shape[1]
        self.scales = None if scales is None else scales[: self.count]

    @cached_property
    def _driven(self) -> Tensor:
        return self._tiling.spread(self._volts, slice(None, None, self._tiling.col_blocks)).float()

    @cached_property
    def whole(self) -> Tensor:
        """[blocks, rows, count], before they are cut into pulses, and all at the layer's scale."""
        return self._driven if self.scales is None else self._driven * self.scales

    @cached_property
    def mean(self) -> Tensor:
        return self.whole.mean(2)

    @cached_property
    def gram(self) -> Tensor:
        return gram_matrix(self.whole)

    @cached_property
    def pulses(self) -> tuple[Tensor, Tensor]:
        """The [blocks, rows, reads × count] volts that the word lines really get, and each read's share."""
        pulses = slice_inputs(self._driven, torch.tensor(self._signed), self._hardware)
        each, shares = zip(*pulses, strict=True)
        return torch.cat(each, 2) if len(each) > 1 else each[0], torch.stack(shares)

    @cached_property
    def sizes(self) -> Tensor:
        """Each row's largest pulse and its mean squared one, [blocks, rows, 2]."""
        volts, _ = self.pulses
        return torch.stack([volts.abs().amax(2), volts.square().mean(2)], 2)


class Drive(NamedTuple):
    """How a layer's word lines are typically driven.

    Attributes:
        full_scale: The input that maps to `v_read`, unless each vector has its own scale.
        volts: [groups × inputs, n] typical volts, if any are needed, before they are cut into pulses.
        signed: Whether the DACs are.
        amplitude: The volts at which a cell's secant is, to first order, its best linear fit over those.
        per_volt: The rms input that one volt stands for, over the vectors and their reads.
        blocks: The same volts as the tiles get them.
    """

    full_scale: float
    volts: Tensor | None
    signed: bool
    amplitude: float
    per_volt: float
    blocks: BlockVolts | None = None

    @classmethod
    def of(
        cls, inputs: Inputs | None, tiling: Tiling, hardware: Hardware, rng: np.random.Generator
    ) -> "Drive":
        if inputs is None and hardware.linear:
            return cls(1.0, None, True, hardware.v_read, _per_volt(_WHITE_PEAK, True, hardware))
        by_vector, scales = hardware.input_scale == "vector", None
        if inputs is None:
            shape = (tiling.groups * tiling.inputs, _WHITE_VECTORS)
            white = torch.from_numpy(rng.standard_normal(shape, np.float32))
            scale, unit, signed = 1.0, white / white.abs().max(), True
        else:
            scale, signed = inputs.peak, inputs.signed
            if not by_vector:
                scale = converters.full_scale(inputs.vectors, inputs.peak, signed, hardware)
            unit = inputs.vectors[:, :SAMPLE_VECTORS] / scale
        if by_vector:
            scales = converters.own_scale(unit, (0,))[0]
            unit /= scales
        if inputs is not None and hardware.dac_bits is not None:
            unit = converters.dac(unit, hardware.dac_bits, torch.tensor(signed))
        volts = unit.mul_(hardware.v_read)
        size = hardware.v_read if hardware.linear or not volts.any() else amplitude(volts, signed, hardware)
        typical = scale if scales is None else scale * float(scales.square().mean().sqrt())
        per_volt = _per_volt(_WHITE_PEAK if inputs is None else typical, signed, hardware)
        return cls(scale, volts, signed, size, per_volt, BlockVolts(volts, scales, signed, tiling, hardware))


def _per_volt(scale: float, signed: bool, hardware: Hardware) -> float:
    """Each read's noise is its own, so their shares add as squares."""
    pulses = slice_inputs(torch.zeros(1), torch.tensor(signed), hardware)
    return scale / hardware.v_read * math.hypot(*(float(share) for _, share in pulses))


# Sampled values that are handled at once.
_ELEMENTS = 1 << 20
# Cells times vectors in one call of the solver, which another thread cannot interrupt.
_CELL_SOLVES = 1 << 24


class Written:
    """Written crossbars, as [tiles, rows, cols] siemens.

    Attributes:
        conductance: The cells'.
        circuit, response: The linearised circuit's, before and after the amplifiers' gains.
    """

    def __init__(self, substrate: Substrate, conductance: Tensor, order: Tensor) -> None:
        self.substrate, self.conductance, self.order = substrate, conductance, order
        self.circuit = torch.empty_like(conductance)

        def solve(part: slice) -> None:
            self.circuit[part] = substrate.response(
                secant(conductance[part], substrate.amplitude, substrate.hardware)
            )

        in_parallel(solve, substrate.tiling.batches())
        self.response = amplified(self.circuit, substrate.line_gain)

    def driven(self, tiles: slice) -> Tensor:
        """Marks the word lines that have an input, [tiles, rows, 1]."""
        return self.substrate.driven(self.order[tiles], tiles)

    def read(self, drive: Drive, use: Callable[["Reading"], None]) -> None:
        """Drives a few tiles at a time. `use` may run on any thread."""
        tiling, hardware, parts = (
            self.substrate.tiling,
            self.substrate.hardware,
            self.substrate.tiling.batches(),
        )
        if drive.blocks is not None and not hardware.linear:  # the solver's answers are held
            vectors = drive.blocks.count * hardware.input_slices
            step = _ELEMENTS // ((vectors + tiling.rows) * max(tiling.rows, tiling.cols))
            parts = slices(tiling.count, max(1, step))
        in_parallel(lambda part: use(Reading(self, part, drive.blocks)), parts)


class Reading:
    """Some `tiles`, driven with `count` typical vectors, or none. Rows are in word-line order.

    Its currents have the amplifiers' gains, and not their offsets or noise.
    """

    def __init__(self, written: Written, tiles: slice, volts: BlockVolts | None) -> None:
        self._written, self.tiles, self._given = written, tiles, volts
        self.count, self._order = 0 if volts is None else volts.count, written.order[tiles]
        self._blocks = torch.arange(tiles.start, tiles.stop) // written.substrate.tiling.col_blocks
        self._solved: tuple[Tensor, Tensor] | None = None

    @property
    def _shared(self) -> BlockVolts:
        assert self._given is not None, "this reading has no inputs"
        return self._given

    def _own(self, shared: Tensor) -> Tensor:
        return reorder(shared[self._blocks], self._order)

    def volts(self) -> Tensor:
        """[tiles, count, rows]."""
        return self._own(self._shared.whole).mT

    def mean_volts(self) -> Tensor:
        """[tiles, 1, rows]."""
        return self._own(self._shared.mean)[:, None].double()

    def gram(self) -> Tensor:
        """The sums of products of the volts, [tiles, rows, rows], with the rounding of float32."""
        rows = self._own(self._shared.gram)
        return rows.gather(2, self._order[:, None].expand_as(rows)).double()

    def pulse_sizes(self) -> tuple[Tensor, ...]:
        """Each word line's largest volts in any read, and its mean squared volts, both [tiles, rows]."""
        return self._own(self._shared.sizes).double().unbind(2)

    def currents(self) -> Tensor:
        """The solver's amperes with each vector's reads shifted and added, [tiles, count, cols]."""
        (_, shares), scales = self._shared.pulses, self._shared.scales
        currents = (self._solve()[1].unflatten(1, (len(shares), -1)) * shares[:, None, None]).sum(1)
        return currents if scales is None else currents * scales[:, None]

    def sensed(self, readout: converters.Readout) -> Iterator[Tensor]:
        """Yields the ADCs' amperes in every read, [tiles, ADCs, n] in float32, for a few tiles at a time."""
        if not self._written.substrate.hardware.linear:
            volts, currents = self._solve()
            yield readout.sensed(currents, volts.double()).mT.float().contiguous()
            return
        # Ohmic cells are a matrix, which is far smaller to put in order than the volts are.
        slopes = unshuffled(readout.slopes(self._written.response[self.tiles]), self._order).mT.float()
        volts, _ = self._shared.pulses
        step = max(1, _ELEMENTS // 2 // (volts.shape[2] * max(slopes.shape[1:])))
        for own, blocks in zip(slopes.split(step), self._blocks.split(step), strict=True):
            yield matmul(own, volts[blocks] if len(blocks) > 1 else volts[int(blocks), None])

    def _solve(self) -> tuple[Tensor, Tensor]:
        """The [tiles, reads × count, rows] volts and their amperes, which serve more than one user."""
        if self._solved is None:
            hardware, cells = self._written.substrate.hardware, self._written.conductance[self.tiles].float()
            volts = self._own(self._shared.pulses[0]).mT
            parts = volts.split(16 * max(4, _CELL_SOLVES // (16 * cells.numel())), 1)
            solved = in_parallel(lambda part: circuit_currents(cells, part, hardware), parts)
            gain = self._written.substrate.line_gain
            self._solved = volts, amplified(torch.cat(solved, 1).double(), gain, self.tiles)
        return self._solved
