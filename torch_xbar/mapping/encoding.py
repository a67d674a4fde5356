"""Between weights and conductances.

A column decodes as  gain × current − offset × (sum of the tile's voltages),  where the current of
a differential column is its first bit line's less its second's.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..circuit.hardware import Hardware


@dataclass(frozen=True)
class Code:
    """Weights as positions in a conductance window.

    Attributes:
        unit: [tiles, rows, cols], from 0 at the window's bottom to 1 at its top.
        base, extent: [tiles, width], the weight at position 0 and its change up to position 1.
    """

    unit: Tensor
    base: Tensor
    extent: Tensor

    def scales(self, bottom: float, span: Tensor, hardware: Hardware) -> tuple[Tensor, Tensor]:
        """The gain and offset for a window of `span` [tiles, width] siemens above `bottom`."""
        gain = self.extent / span
        return gain, gain * bottom - self.base if hardware.cells_per_weight == 1 else torch.zeros_like(gain)


def encode(weights: Tensor, hardware: Hardware, *, by_column: bool = False) -> Code:
    """Maps [tiles, rows, width] weights linearly, with one scale for each tile or each column."""
    # The range always holds zero, so that the digital offset cannot stand in for the weights.
    over = (1,) if by_column else (1, 2)
    low = weights.amin(over, keepdim=True).clamp(max=0).expand(-1, 1, weights.shape[2])
    high = weights.amax(over, keepdim=True).clamp(min=0).expand_as(low)
    if hardware.cells_per_weight == 1:
        base, extent, cells = low, high - low, weights - low
    else:
        base, extent = torch.zeros_like(low), torch.maximum(high, -low)
        cells = interleave(weights.clamp(min=0), (-weights).clamp(min=0))
    unit = cells / per_cell(extent, hardware).clamp(min=torch.finfo(weights.dtype).tiny)
    return Code(unit, base[:, 0], extent[:, 0])


def interleave(plus: Tensor, minus: Tensor) -> Tensor:
    return torch.stack([plus, minus], -1).flatten(-2)


def net(cells: Tensor, hardware: Hardware) -> Tensor:
    """[..., cols] conductances or currents to [..., width], subtracting within each pair."""
    return cells if hardware.cells_per_weight == 1 else cells[..., 0::2] - cells[..., 1::2]


def by_weight(cells: Tensor, hardware: Hardware) -> Tensor:
    """[..., cols] to [..., width, cells of a weight]."""
    return cells.unflatten(-1, (-1, hardware.cells_per_weight))


def per_cell(columns: Tensor, hardware: Hardware) -> Tensor:
    """[..., width] to [..., cols], the same value for both cells of a pair."""
    return columns.repeat_interleave(hardware.cells_per_weight, -1)
