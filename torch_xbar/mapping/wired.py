"""Setting cells so that they give wanted currents through the wires, which they load in turn."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._threads import in_parallel
from ..circuit.writing import read_share
from .layout import Substrate

_SETTLE_ROUNDS = 60


class WiredCells:
    """All are [tiles, rows, cols], as the circuit was last solved.

    Attributes:
        fixed: The siemens of stuck cells and padding, and NaN elsewhere.
        slopes: Every cell's siemens.
        attenuation: The transfer matrices over `slopes`.
    """

    def __init__(self, substrate: Substrate) -> None:
        self._substrate, self.fixed = substrate, substrate.fixed()
        self.attenuation, self.slopes = torch.ones_like(self.fixed), self.fixed

    def reach(self) -> tuple[Tensor, Tensor]:
        """The least and most that each cell can add to its bit line, in siemens."""
        low, high = (self.fixed.nan_to_num(end) * self.attenuation for end in self._substrate.limits)
        return low, high

    def net(self) -> Tensor:
        """[tiles, rows, width], the siemens that each weight's cells give together."""
        return self._substrate.encoding.net(self.slopes * self.attenuation)

    def stuck_read_noise(self) -> Tensor:
        """The standard deviation of each stuck cell's siemens in one read, and 0 elsewhere."""
        substrate = self._substrate
        return self.fixed.nan_to_num(0) * read_share(substrate.stuck.nan_to_num(0), substrate.hardware)

    def aim(self, net: Tensor, occupied: Tensor, settable: Callable[[Tensor], Tensor]) -> float:
        """Sets the `occupied` cells as near to `net` as they are `settable`, rests the others, and solves."""
        bottom, top = self._substrate.limits
        wanted = self._substrate.encoding.cells_for(net, *self.reach())
        return self.solve(settable((wanted / self.attenuation).clamp(bottom, top)).where(occupied, bottom))

    def solve(self, slopes: Tensor) -> float:
        """Gives the healthy cells these siemens. Returns the attenuation's largest change."""
        substrate, self.slopes = self._substrate, slopes.where(self.fixed.isnan(), self.fixed)
        response = torch.cat(
            in_parallel(
                lambda part: substrate.response(self.slopes[part].float()), substrate.tiling.batches()
            )
        )
        attenuation = torch.where(self.slopes > 0, response / self.slopes, 1).clamp(min=1e-12)
        change = float(((attenuation - self.attenuation) * self.slopes).abs().max()) / substrate.limits[1]
        self.attenuation = attenuation
        return change


def settle(aim: Callable[[], float]) -> None:
    """Aims again until the attenuation stands still."""
    for _ in range(_SETTLE_ROUNDS):
        if aim() < 1e-5:
            break
