"""The voltage that the wires drop: the conductance range that it leaves, and setting cells in spite of it.

Cells are linear here, with one volt on every word line, so amperes equal siemens.
"""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._util.threads import in_parallel
from ..circuit.amplifiers import amplified
from ..circuit.hardware import Hardware
from ..circuit.solver.linearise import secant
from ..circuit.solver.native import wires
from ..circuit.writing import level_siemens, read_share
from .layout import Substrate

_SETTLE_ROUNDS = 60
# An estimate of the circuit costs a tenth of solving it.
_ESTIMATES = 4

# Moves siemens to the nearest that a cell can take, if it cannot take them all.
Snap = Callable[[Tensor], Tensor]


class LoadedCells:
    """A layer's cells and what the wires let through, as last solved. Tensors are [tiles, rows, cols].

    Attributes:
        fixed: The siemens of stuck cells and padding, and NaN elsewhere.
        slopes: Every cell's siemens.
        attenuation: The transfer matrices over `slopes`, with the amplifiers' [tiles, cols] `line_gain`
            if that is given.
    """

    def __init__(self, substrate: Substrate, line_gain: Tensor | None) -> None:
        self._line_gain = line_gain
        self._substrate, self.encoding, self.fixed = substrate, substrate.encoding, substrate.fixed()
        self.attenuation, self.slopes = torch.ones_like(self.fixed), self.fixed
        self._is_free = self.fixed.isnan()
        self._bounds = [self.fixed.nan_to_num(end) for end in substrate.limits]
        self._misjudged = torch.zeros_like(self.fixed)  # by the estimate, at the last full solve
        # A cell gives  share × slope + leak. The leak is the sneak current, which does not move with it.
        self._share, self._leak = self.attenuation, self._misjudged

    @staticmethod
    def of(substrate: Substrate, line_gain: Tensor | None = None) -> "LoadedCells":
        return (SlicedCells if substrate.encoding.slices > 1 else LoadedCells)(substrate, line_gain)

    def reach(self) -> tuple[Tensor, Tensor]:
        """The least and most that each cell can add to its bit line, in siemens."""
        low, high = (torch.addcmul(self._leak, end, self._share) for end in self._bounds)
        return low, high

    def net(self) -> Tensor:
        """Returns the siemens that each weight's cells give together, [tiles, rows, width]."""
        return self.encoding.net(torch.addcmul(self._leak, self.slopes, self._share))

    def stuck_read_noise(self) -> Tensor:
        """The standard deviation of each stuck cell's siemens in one read, and 0 elsewhere."""
        substrate = self._substrate
        return self.fixed.nan_to_num(0) * read_share(substrate.stuck.nan_to_num(0), substrate.hardware)

    def aim(self, net: Tensor, occupied: Tensor, snap: Snap | None = None, *, roughly: bool = False) -> float:
        """Sets the `occupied` cells as near to `net` as they go, rests the others, and solves."""
        held = self.fixed.masked_fill(self._is_free & ~occupied, self._substrate.limits[0])
        return self.solve(self._slopes_for(net, held, snap, roughly), roughly=roughly)

    def solve(self, slopes: Tensor, *, roughly: bool = False) -> float:
        """Gives the healthy cells these siemens. Returns the attenuation's largest change, if it is known.

        `roughly` only estimates how the circuit has changed since its last full solve, which is far quicker.
        """
        substrate, self.slopes = self._substrate, slopes.where(self._is_free, self.fixed).contiguous()
        share, leak = torch.ops.torch_xbar.estimate_transfer(self.slopes, wires(substrate.hardware))
        estimate, before = leak.addcmul_(share, self.slopes), self.attenuation
        share = amplified(share, self._line_gain)
        if roughly:
            self._follow(estimate.add_(self._misjudged), share)
            return math.inf
        parts = [self.slopes[part] for part in substrate.tiling.batches()]
        response = torch.cat(in_parallel(lambda cells: substrate.response(cells.float()), parts)).double()
        response = amplified(response, self._line_gain)
        self._misjudged = response - estimate
        self._follow(response, share)
        return float((self.attenuation - before).mul_(self.slopes).abs_().max()) / substrate.limits[1]

    def _slopes_for(self, net: Tensor, held: Tensor, snap: Snap | None, roughly: bool) -> Tensor:
        """`held` has the siemens of the cells that are not to be chosen, and NaN elsewhere."""
        terms = (each.contiguous() for each in (net, held, self.attenuation, self._misjudged))
        circuit = wires(self._substrate.hardware), *self._substrate.limits
        estimates = 0 if roughly or snap else _ESTIMATES
        slopes, self.attenuation = torch.ops.torch_xbar.aim_cells(*terms, *circuit, estimates)
        return slopes if snap is None else snap(slopes)

    def _follow(self, response: Tensor, share: Tensor) -> None:
        """Takes over the transfer matrices. `share` is what the lines alone let through."""
        self._share = share.clamp_(min=1e-12)
        self._leak = response.addcmul(self.slopes, self._share, value=-1)
        self.attenuation = response.div_(self.slopes).nan_to_num_(1, 1, 1).clamp_(min=1e-12)


class SlicedCells(LoadedCells):
    """Cells of sliced weights, whose lower slices must know where a higher digit will land.

    So their `attenuation` leaves out the sneak current, which does not jump with a digit.
    """

    def __init__(self, substrate: Substrate, line_gain: Tensor | None) -> None:
        super().__init__(substrate, line_gain)
        levels = secant(level_siemens(substrate.hardware), substrate.amplitude, substrate.hardware)
        self.encoding = dataclasses.replace(self.encoding, levels=levels.tolist())

    def _slopes_for(self, net: Tensor, held: Tensor, snap: Snap | None, roughly: bool) -> Tensor:
        """The digits are on levels already."""
        slopes = self.encoding.cells_for(net, *self.reach()).sub_(self._leak).div_(self.attenuation)
        return slopes.clamp_(*self._substrate.limits).where(held.isnan(), held)

    def _follow(self, response: Tensor, share: Tensor) -> None:
        super()._follow(response, share)
        self.attenuation = self._share


def settle(aim: Callable[[], float]) -> None:
    """Aims again until the attenuation stands still."""
    for _ in range(_SETTLE_ROUNDS):
        if aim() < 1e-5:
            break


# Below this share of the conductance range, rounding and noise would swamp the weights.
_NARROWEST = 1e-3


class NoRangeLeft(ValueError):
    """The wires leave no conductance range to map onto."""


def widest_mapping(
    unit: Tensor, fixed: Tensor, limits: tuple[float, float], hardware: Hardware, by_column: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Finds the widest window, for each tile or `by_column`, that can still be programmed through the wires.

    Args:
        unit: [tiles, rows, cols], each cell's position in the window.
        fixed: The siemens of cells that are not to be chosen, and NaN elsewhere.
        limits: The siemens between which a cell can be set.

    Returns:
        The [tiles, width] span of the window above the lower limit, the siemens to give each cell, and the
        volts left across each.
    """
    cells, lines = (unit.contiguous(), fixed.contiguous()), hardware.cells_per_weight
    span, slopes, across = torch.ops.torch_xbar.widest_window(
        *cells, wires(hardware), *limits, lines, by_column
    )
    if not span.min() >= _NARROWEST * (limits[1] - limits[0]):
        raise NoRangeLeft(too_resistive(unit.shape[1], unit.shape[2], hardware))
    return span, slopes, across


def for_any_input(
    slopes: Tensor, across: Tensor, is_free: Tensor, limits: tuple[float, float], hardware: Hardware
) -> Tensor:
    """Moves cells that pass the right currents under a uniform input toward doing so under any other.

    `slopes` are all the [tiles, rows, cols] siemens, which have `across` of that volt each. Only those
    that are `is_free` move.
    """
    share, leak = torch.ops.torch_xbar.estimate_transfer(slopes.contiguous(), wires(hardware))
    excess = leak.addcmul_(share - across, slopes)
    # Each column's sum is right already, so what the estimate finds there is its own error.
    excess -= excess.mean(1, keepdim=True)
    return slopes.addcdiv(excess, share, value=-1).clamp_(*limits).where(is_free, slopes)


def is_hopeless(rows: int, cols: int, hardware: Hardware) -> bool:
    """Whether the far corner could not pass its current even if every weight were at its lowest."""
    ohms = rows * hardware.r_out + cols * hardware.r_in
    ohms += (hardware.r_bit * rows * (rows - 1) + hardware.r_wire * cols * (cols - 1)) / 2
    low, high = hardware.programmable
    return high * (1 - low * ohms) < low


def too_resistive(rows: int, cols: int, hardware: Hardware) -> str:
    """Says that no window is left, and suggests a tile that keeps most of the range."""
    side, r_wire = 1024, (hardware.r_wire + hardware.r_bit) / 2
    while side > 2 and hardware.g_on * side * (hardware.r_in + hardware.r_out + r_wire * side) > 2:
        side //= 2
    return (
        f"the wires of a {rows}×{cols} crossbar drop so much voltage that no conductance range is left "
        f"to map onto; use a smaller tile such as Hardware(tile=({side}, {side}))"
    )
