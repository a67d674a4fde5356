"""The sense amplifiers, one at the end of each bit line and before any subtraction or ADC."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .hardware import Hardware, has_amplifier_errors


class Amplifiers(NamedTuple):
    """Each gives  gain × (its line's amperes + `output_noise`) + offset.

    Attributes:
        gain, offset: [tiles, cols], with no unit and in amperes. Both are 0 for smaller tiles' padding.
    """

    gain: Tensor
    offset: Tensor

    @classmethod
    def drawn(
        cls, bit_lines: Tensor, cols: int, hardware: Hardware, rng: np.random.Generator
    ) -> "Amplifiers | None":
        """Draws those of tiles that have [tiles] `bit_lines`. Ideal amplifiers are None."""
        if not has_amplifier_errors(hardware):
            return None
        draws = torch.from_numpy(rng.standard_normal((2, len(bit_lines), cols)))
        present = torch.arange(cols) < bit_lines[:, None]
        gain = (1 + hardware.gain_error * draws[0]).clamp(min=0)
        return cls(gain * present, hardware.offset_error * draws[1] * present)

    def of_tiles(self, tiles: slice | Tensor) -> "Amplifiers":
        return Amplifiers(self.gain[tiles], self.offset[tiles])


def amplified(values: Tensor, gain: Tensor | None, tiles: slice = slice(None)) -> Tensor:
    """Multiplies some tiles' [tiles, n, cols] amperes or siemens by their lines' gains, if there are any."""
    return values if gain is None else values * gain[tiles, None].to(values)
