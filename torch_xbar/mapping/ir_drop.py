"""Setting cells so that they give wanted currents through the wires, which they load in turn."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from .._util.threads import in_parallel
from ..circuit.solver.linearise import secant
from ..circuit.writing import level_siemens, read_share
from .layout import Substrate

_SETTLE_ROUNDS = 60


class LoadedCells:
    """All are [tiles, rows, cols], as the circuit was last solved.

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
        """[tiles, rows, width], the siemens that each weight's cells give together."""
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
        response = torch.cat(
            in_parallel(
                lambda part: substrate.response(self.slopes[part].float()), substrate.tiling.batches()
            )
        )
        attenuation = self._attenuation_in(response)
        change = float(((attenuation - self.attenuation) * self.slopes).abs().max()) / substrate.limits[1]
        self.attenuation = attenuation
        return change

    def _attenuation_in(self, response: Tensor) -> Tensor:
        return torch.where(self.slopes > 0, response / self.slopes, 1).clamp(min=1e-12)


class SlicedCells(LoadedCells):
    """A digit may jump across the whole range, and the lower slices must know where it will land.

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
