"""The voltage that the wires drop: the conductance range that it leaves, and setting cells in spite of it.

Cells are linear here, with one volt on every word line, so amperes equal siemens.
"""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from .._util.threads import in_parallel
from ..circuit.hardware import Hardware
from ..circuit.solver.linearise import secant
from ..circuit.writing import level_siemens, read_share
from .encoding import Encoding
from .layout import Substrate

_SETTLE_ROUNDS = 60


class LoadedCells:
    """A layer's cells and what the wires let through, as last solved. Tensors are [tiles, rows, cols].

    Attributes:
        fixed: The siemens of stuck cells and padding, and NaN elsewhere.
        slopes: Every cell's siemens.
        attenuation: The transfer matrices over `slopes`.
    """

    def __init__(self, substrate: Substrate) -> None:
        self._substrate, self.encoding, self.fixed = substrate, substrate.encoding, substrate.fixed()
        self.attenuation, self.slopes = torch.ones_like(self.fixed), self.fixed

    @staticmethod
    def of(substrate: Substrate) -> "LoadedCells":
        return (SlicedCells if substrate.encoding.slices > 1 else LoadedCells)(substrate)

    def reach(self) -> tuple[Tensor, Tensor]:
        """The least and most that each cell can add to its bit line, in siemens."""
        low, high = (self.fixed.nan_to_num(end) * self.attenuation for end in self._substrate.limits)
        return low, high

    def net(self) -> Tensor:
        """Returns the siemens that each weight's cells give together, [tiles, rows, width]."""
        return self.encoding.net(self.slopes * self.attenuation)

    def stuck_read_noise(self) -> Tensor:
        """The standard deviation of each stuck cell's siemens in one read, and 0 elsewhere."""
        substrate = self._substrate
        return self.fixed.nan_to_num(0) * read_share(substrate.stuck.nan_to_num(0), substrate.hardware)

    def aim(self, net: Tensor, occupied: Tensor, settable: Callable[[Tensor], Tensor]) -> float:
        """Sets the `occupied` cells as near to `net` as they are `settable`, rests the others, and solves."""
        bottom, top = self._substrate.limits
        wanted = self.encoding.cells_for(net, *self.reach())
        return self.solve(settable((wanted / self.attenuation).clamp(bottom, top)).where(occupied, bottom))

    def solve(self, slopes: Tensor) -> float:
        """Gives the healthy cells these siemens. Returns the attenuation's largest change."""
        substrate, self.slopes = self._substrate, slopes.where(self.fixed.isnan(), self.fixed)
        parts = [self.slopes[part] for part in substrate.tiling.batches()]
        responses = in_parallel(lambda cells: substrate.response(cells.float()), parts)
        attenuation = self._attenuation_in(torch.cat(responses))
        change = float(((attenuation - self.attenuation) * self.slopes).abs().max()) / substrate.limits[1]
        self.attenuation = attenuation
        return change

    def _attenuation_in(self, response: Tensor) -> Tensor:
        return torch.where(self.slopes > 0, response / self.slopes, 1).clamp(min=1e-12)


class SlicedCells(LoadedCells):
    """Cells of sliced weights, whose lower slices must know where a higher digit will land.

    So a cell gives  attenuation × slope + leak. The leak is the sneak current, which does not jump with it.
    """

    def __init__(self, substrate: Substrate) -> None:
        super().__init__(substrate)
        levels = secant(level_siemens(substrate.hardware), substrate.amplitude, substrate.hardware)
        self.encoding = dataclasses.replace(self.encoding, levels=levels.tolist())
        self._leak = torch.zeros_like(self.fixed)

    def reach(self) -> tuple[Tensor, Tensor]:
        low, high = super().reach()
        return low.add_(self._leak), high.add_(self._leak)

    def net(self) -> Tensor:
        return self.encoding.net(torch.addcmul(self._leak, self.slopes, self.attenuation))

    def aim(self, net: Tensor, occupied: Tensor, settable: Callable[[Tensor], Tensor]) -> float:
        """The digits are on levels already."""
        slopes = self.encoding.cells_for(net, *self.reach()).sub_(self._leak).div_(self.attenuation)
        bottom, top = self._substrate.limits
        return self.solve(slopes.clamp_(bottom, top).where(occupied, bottom))

    def _attenuation_in(self, response: Tensor) -> Tensor:
        hardware = self._substrate.hardware
        word = _ladder(self.slopes.movedim(2, 0), hardware.r_in, hardware.r_wire).movedim(0, 2)
        bit = _ladder(self.slopes.movedim(1, 0).flip(0), hardware.r_out, hardware.r_bit).flip(0).movedim(0, 1)
        attenuation = (word * bit).clamp(min=1e-12).contiguous()
        self._leak = response - self.slopes * attenuation
        return attenuation


def _ladder(shunts: Tensor, first: float, ohms: float) -> Tensor:
    """The share of a line's drive that reaches each of its [nodes, ...] siemens to ground."""
    onward = shunts.clone(memory_format=torch.contiguous_format)
    for node in reversed(range(len(onward) - 1)):
        onward[node].addcdiv_(onward[node + 1], 1 + ohms * onward[node + 1])
    onward[0] *= first
    onward[1:] *= ohms
    return onward.add_(1).cumprod(0).reciprocal_()


def settle(aim: Callable[[], float]) -> None:
    """Aims again until the attenuation stands still."""
    for _ in range(_SETTLE_ROUNDS):
        if aim() < 1e-5:
            break


# Below this share of the conductance range, rounding and noise would swamp the weights.
_NARROWEST = 1e-3
_MAX_STEPS = 500
_TOLERANCE = 1e-6


def wire_drops(currents: Tensor, hardware: Hardware) -> Tensor:
    """The volts that both wires take from each cell, given all [tiles, rows, cols] cell currents."""
    along = currents.cumsum(2)
    passing = (along[:, :, -1:] - along).add_(currents)
    word = (
        passing.cumsum(2).mul_(hardware.r_wire).add_(passing[:, :, :1], alpha=hardware.r_in - hardware.r_wire)
    )
    passing = currents.cumsum(1)
    above = passing.cumsum(1)
    bit = (above[:, -1:] - above).add_(passing).mul_(hardware.r_bit)
    return word.add_(bit).add_(passing[:, -1:], alpha=hardware.r_out - hardware.r_bit)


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
    (bottom, top), free, encoding = limits, fixed.isnan(), Encoding.of(hardware)
    load, unit = fixed.nan_to_num(0), unit * free
    span = unit.new_full(encoding.by_weight(unit[:, 0]).shape[:2], top - bottom)
    # Fixed cells draw less as the drop grows, and that feedback overshoots unless it is damped.
    damping = 2 / (2 + wire_drops(load, hardware).amax((1, 2), keepdim=True))
    cost_of_span = wire_drops(unit, hardware).mul_(top).add_(unit).clamp_(min=1e-12)
    floor, never_binding = free * unit.new_tensor(bottom), torch.where(free, 0, torch.inf)
    fixed_currents = torch.zeros_like(load)
    for _ in range(_MAX_STEPS):
        wanted = torch.addcmul(floor, unit, encoding.per_cell(span)[:, None])
        across = 1 - wire_drops(wanted + fixed_currents, hardware)
        slack = (top * across).sub_(wanted).div_(cost_of_span).add_(never_binding)
        room = encoding.by_weight(slack.amin(1)).amin(-1)
        allowed = (span + (room if by_column else room.amin(1, keepdim=True))).clamp(0, top - bottom)
        correction = (load * across).sub_(fixed_currents)
        if max((allowed - span).abs().max(), correction.abs().max()) < _TOLERANCE * top:
            break
        span = allowed
        fixed_currents.addcmul_(correction, damping)
    else:
        raise ValueError(too_resistive(unit.shape[1], unit.shape[2], hardware))
    if span.min() < _NARROWEST * (top - bottom):
        raise ValueError(too_resistive(unit.shape[1], unit.shape[2], hardware))
    across = across.clamp(min=1e-12)
    return span, wanted / across, across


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
