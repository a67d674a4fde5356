"""A few tabulated curves whose weighted sums give every cell's current beyond its slope.

Cells are known here only through the solver, so any curve that it can solve will do, a measured one too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...hardware import Hardware
from .. import circuit_currents
from .lines import word_lines

# The table's lines on each side of zero volts, as in csrc/layer/layer.h.
STEPS = 128
# Signed inputs can put more than `v_read` across a cell.
_HEADROOM = 1.25
_STATES, _ATTENUATIONS, _SAMPLED_CELLS = 17, 4, 4096
# Two curves serve a formula. Each state of a measured table may bring one more.
_MOST_CURVES, _LEFT_OUT = 12, 2.0**-14


class Curves(NamedTuple):
    """A table over −`limit` to `limit` volts, evenly spaced in their root so that small ones are exact too.

    Attributes:
        table: [pairs, 2 × STEPS + 1, 4]. Each line has two curves' currents over their voltage, and zeros
            that align it. The first pair's third column is the derivative of a typical cell's remainder, in
            the first curve's unit.
    """

    table: Tensor
    limit: float

    def at(self, volts: Tensor) -> tuple[Tensor, ...]:
        """That derivative and then each curve, interpolated. Beyond `limit` they mean nothing."""
        place = ((volts.abs() / self.limit).sqrt().clamp(max=1).copysign(volts) + 1) * STEPS
        below = place.nan_to_num(0).floor().clamp(max=2 * STEPS - 1)
        index, fraction = below.long(), place - below
        columns = self.table[0, :, 2], *self.table[..., :2].mT.flatten(0, 1)
        return tuple(column.take(index).addcmul_(column.diff().take(index), fraction) for column in columns)

    @classmethod
    def of(cls, shapes: Tensor, linear_part: float, hardware: Hardware) -> "Curves":
        """A typical cell's remainder, over its voltage, is the first of the `shapes` plus `linear_part`."""
        volts = table_volts(hardware)
        (slope,) = torch.gradient(volts * (shapes[:, 0] + linear_part), spacing=(volts,))
        table = shapes.new_zeros(shapes.shape[1] // 2, len(volts), 4)
        table[..., :2], table[0, :, 2] = shapes.unflatten(1, (-1, 2)).transpose(0, 1), slope
        return cls(table, float(volts[-1]))


def table_volts(hardware: Hardware) -> Tensor:
    """The volts of each line of the table. The middle one is just above zero."""
    roots = torch.linspace(-1, 1, 2 * STEPS + 1, dtype=torch.float64)
    roots[STEPS] = 1e-6
    return roots * roots.abs() * _HEADROOM * hardware.v_read


def main_shapes(conductance: Tensor, hardware: Hardware) -> Tensor:
    """[2 × STEPS + 1, curves], the main ways in which [tiles, rows, cols] cells' secants vary."""
    lines, volts = conductance.flatten(0, 1), table_volts(hardware)
    heaviest, typical = lines[lines.sum(1).argmax()], volts[STEPS * 3 // 2, None]
    least_across = float(word_lines(heaviest[None, None], typical, hardware)[0].min() / typical)
    cells = torch.cat([conductance.flatten()[:: conductance.numel() // _SAMPLED_CELLS | 1], heaviest])
    states = cells.quantile(torch.linspace(0, 1, _STATES, dtype=cells.dtype), interpolation="nearest")

    across = torch.linspace(least_across, 1, _ATTENUATIONS, dtype=volts.dtype)[:, None] * volts
    alone = hardware.replace(r_wire=0, r_wire_bit=None, r_in=0, r_out=0)
    secants = (
        circuit_currents(states[:, None, None], across.view(-1, 1), alone).reshape(-1, len(volts)) / volts
    )
    _, sizes, shapes = torch.linalg.svd(secants - secants.mean(1, keepdim=True), full_matrices=False)
    allowed = _LEFT_OUT * secants.norm()
    enough = (count for count in range(2, _MOST_CURVES, 2) if sizes[count:].norm() <= allowed)
    return shapes[: next(enough, _MOST_CURVES)].T
