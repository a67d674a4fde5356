"""A layer's crossbars as they were written, and what they answer to sampled inputs."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..circuit.linearise import secant
from ..circuit.solver import circuit_currents
from .layout import Substrate
from .tiling import reorder

# Sampled values that are handled at once.
_ELEMENTS = 1 << 21


class Reading(NamedTuple):
    """`sample` is the tiles' [tiles, n, rows] volts and [tiles, n, cols] amperes, or None without inputs."""

    tiles: slice
    sample: tuple[Tensor, Tensor] | None


class Written:
    """Attributes:
    conductance, response: [tiles, rows, cols] siemens of the cells, and of the linearised circuit.
    """

    def __init__(self, substrate: Substrate, conductance: Tensor, order: Tensor) -> None:
        self.substrate, self.conductance, self._order = substrate, conductance, order
        self.response = torch.empty_like(conductance)
        for part in substrate.tiling.batches():
            slopes = secant(conductance[part], substrate.amplitude, substrate.hardware)
            self.response[part] = substrate.response(slopes)

    def driven(self, tiles: slice) -> Tensor:
        """[tiles, rows, 1], the word lines that have an input."""
        return self.substrate.driven(self._order[tiles], tiles)

    def readings(self, volts: Tensor | None) -> Iterator[Reading]:
        """Drives a few tiles at a time with [groups × inputs, n] volts."""
        tiling, hardware = self.substrate.tiling, self.substrate.hardware
        vectors = 0 if volts is None else volts.shape[1]
        step = max(1, _ELEMENTS // ((vectors + tiling.rows) * max(tiling.rows, tiling.cols)))
        for part in (slice(start, start + step) for start in range(0, tiling.count, step)):
            if volts is None:
                yield Reading(part, None)
                continue
            drive = reorder(tiling.spread(volts, part), self._order[part]).mT
            if hardware.linear:
                currents = drive.double() @ self.response[part]
            else:
                currents = circuit_currents(self.conductance[part].float(), drive.float(), hardware).double()
            yield Reading(part, (drive.double(), currents))
