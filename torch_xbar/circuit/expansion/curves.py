"""Two tabulated curves whose weighted sums give every cell's current beyond its slope.

Cells are known here only through the solver, so any curve that it can solve will do, a measured one too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..hardware import Hardware
from ..solver import circuit_currents
from .lines import word_lines

# The table's lines on each side of zero volts, as in csrc/layer/layer.h.
STEPS = 128
# Signed inputs can put more than `v_read` across a cell.
_HEADROOM = 1.25
_STATES, _ATTENUATIONS, _SAMPLED_CELLS = 17, 4, 4096


class Curves(NamedTuple):
    """A table over −`limit` to `limit` volts, evenly spaced in their root so that small ones are exact too.

    Attributes:
        table: [2 × STEPS + 1, 4]. Each curve's current over its voltage, then the derivative of a typical
            cell's remainder in the first curve's unit, then zeros that align the lines.
    """

    table: Tensor
    limit: float

    def at(self, volts: Tensor) -> tuple[Tensor, ...]:
        """The three columns, interpolated. Beyond `limit` they mean nothing."""
        place = ((volts.abs() / self.limit).sqrt().clamp(max=1).copysign(volts) + 1) * STEPS
        below = place.nan_to_num(0).floor().clamp(max=2 * STEPS - 1)
        index, fraction = below.long(), place - below
        return tuple(
            column.take(index).addcmul_(column.diff().take(index), fraction) for column in self.table.T[:3]
        )

    @classmethod
    def of(cls, shapes: Tensor, linear_part: float, hardware: Hardware) -> "Curves":
        """A typical cell's remainder, over its voltage, is the first of the `shapes` plus `linear_part`."""
        volts = table_volts(hardware)
        (slope,) = torch.gradient(volts * (shapes[:, 0] + linear_part), spacing=(volts,))
        return cls(torch.column_stack([shapes, slope, torch.zeros_like(slope)]), float(volts[-1]))


def table_volts(hardware: Hardware) -> Tensor:
    """The volts of each line of the table. The middle one is just above zero."""
    roots = torch.linspace(-1, 1, 2 * STEPS + 1, dtype=torch.float64)
    roots[STEPS] = 1e-6
    return roots * roots.abs() * _HEADROOM * hardware.v_read


def main_shapes(conductance: Tensor, hardware: Hardware) -> Tensor:
    """[2 × STEPS + 1, 2], the main ways in which [tiles, rows, cols] cells' current over voltage varies."""
    lines, volts = conductance.flatten(0, 1), table_volts(hardware)
    heaviest, typical = lines[lines.sum(1).argmax()], volts[STEPS * 3 // 2, None]
    least_across = float(word_lines(heaviest[None, None], typical, hardware)[0].min() / typical)
    cells = torch.cat([conductance.flatten()[:: conductance.numel() // _SAMPLED_CELLS | 1], heaviest])
    states = cells.quantile(torch.linspace(0, 1, _STATES, dtype=cells.dtype), interpolation="nearest")

    across = torch.linspace(least_across, 1, _ATTENUATIONS, dtype=volts.dtype)[:, None] * volts
    alone = hardware.replace(r_wire=0, r_in=0, r_out=0)
    secants = (
        circuit_currents(states[:, None, None], across.view(-1, 1), alone).reshape(-1, len(volts)) / volts
    )
    return torch.linalg.svd(secants - secants.mean(1, keepdim=True), full_matrices=False).Vh[:2].T
