"""The voltages inside crossbars: along each word line, on each cell's way out, and on an average bit line."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._util.threads import in_parallel
from ...hardware import Hardware, mirrored
from .. import native
from ..linearise import linear_hardware

# Cells times vectors whose nodes are held at once.
_NODES = 1 << 19


def word_lines(conductance: Tensor, volts: Tensor, hardware: Hardware) -> tuple[Tensor, Tensor]:
    """Drives each row of [tiles, rows, cols] cells with each of n `volts`, with the bit lines grounded.

    Returns the [tiles, rows, cols, n] volts across each cell and amperes through it.
    """
    lines, grounded = conductance.flatten(0, 1)[:, None], hardware.replace(r_out=0)
    parts = [
        native.run(part, volts.expand(len(part), 1, -1), grounded, with_nodes=True)[1][:, :, ::2, 0]
        for part in lines.split(max(1, _NODES // (lines.shape[2] * len(volts))))
    ]
    across, currents = torch.cat(parts).permute(2, 0, 3, 1).unflatten(1, conductance.shape[:2])
    return across, currents


def source_response(slopes: Tensor, sources: Tensor, hardware: Hardware) -> Tensor:
    """The [tiles, patterns, rows, cols] amperes out of each bit line, for the current sources of each row.

    `sources` is [tiles, rows, cols, patterns] amperes beside linear cells of [tiles, rows, cols] `slopes`.
    By reciprocity, a source's share in an output is the voltage across it when that output is driven.
    """
    tiles, _, cols = slopes.shape
    turned = mirrored(linear_hardware(hardware))
    slopes, sources = slopes.flip(1, 2).mT.contiguous(), sources.flip(1, 2)

    def respond(drive: Tensor) -> Tensor:
        _, nodes = native.run(slopes, drive.expand(tiles, -1, -1), turned, with_nodes=True)
        return torch.einsum("tkji,tijm->tmik", nodes[:, :, 0] - nodes[:, :, 1], sources)

    drives = torch.eye(cols, dtype=torch.float64).split(4 * max(1, _NODES // (4 * slopes.numel())), 1)
    return torch.cat(in_parallel(respond, drives), 3).flip(2, 3)


class MeanLine(NamedTuple):
    """A resistor ladder's solution as two running sums. Each field is [tiles, rows, 1], with no unit.

    Attributes:
        inflow: This row's share of the line's current, when all rows have the same voltage.
        reach: The share of a current injected at this row that leaves the line's end.
        ohms: The resistor below this row, weighted for the second sum.
    """

    inflow: Tensor
    reach: Tensor
    ohms: Tensor

    @classmethod
    def of(cls, loads: Tensor, hardware: Hardware) -> "MeanLine":
        """`loads` is [tiles, rows] siemens, from each word line's driver into the line."""
        ohms = np.full(loads.shape[1], hardware.r_bit, float)
        ohms[-1] = hardware.r_out
        passes, above = np.empty(loads.shape), np.zeros(len(loads))
        for row, load in enumerate(loads.numpy().T):  # the factors of csrc/solver/factors.h
            passes[:, row] = 1 / (1 + (above + load) * ohms[row])
            above = (above + load) * passes[:, row]
        reach = _sum_from_below(torch.from_numpy(passes).log()).exp()
        total = torch.from_numpy(above)[:, None].clamp(min=1e-300)
        fields = loads * reach / total, reach, total * torch.from_numpy(ohms * passes) / reach.square()
        return cls(*(field[..., None] for field in fields))

    def solve(self, volts: Tensor) -> tuple[Tensor, Tensor]:
        """For [tiles, rows, n] volts: the line's volts at each row, and their [tiles, n] mean by `inflow`."""
        gathered = (self.inflow * volts).cumsum(1)
        return self.reach * _sum_from_below(self.ohms * gathered), gathered[:, -1]

    def through(self, matrix: Tensor) -> Tensor:
        """The [tiles, rows, cols] matrix that does to the inputs what `matrix` does to them less the rise."""
        return matrix - self.inflow * _sum_from_below(self.ohms * (self.reach * matrix).cumsum(1))


def _sum_from_below(values: Tensor) -> Tensor:
    return values.flip(1).cumsum(1).flip(1)
