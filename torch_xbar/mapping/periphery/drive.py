"""The volts that a layer's word lines will typically get."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...circuit.hardware import Hardware
from ..layout import Inputs
from ..tiling import Tiling
from . import converters
from .input_slicing import amplitude

# Vectors that calibrate the digital terms.
SAMPLE_VECTORS = 4096
_WHITE_VECTORS = 1024


class Drive(NamedTuple):
    """Attributes:
    full_scale: The input that maps to `v_read`.
    volts: [groups × inputs, n] typical volts, if any are needed, before they are cut into pulses.
    signed: Whether the DACs are.
    amplitude: The volts at which a cell's secant is, to first order, its best linear fit over those.
    """

    full_scale: float
    volts: Tensor | None
    signed: bool
    amplitude: float

    @classmethod
    def of(
        cls, inputs: Inputs | None, tiling: Tiling, hardware: Hardware, rng: np.random.Generator
    ) -> "Drive":
        if inputs is None and hardware.linear:
            return cls(1.0, None, True, hardware.v_read)
        if inputs is None:
            shape = (tiling.groups * tiling.inputs, _WHITE_VECTORS)
            white = torch.from_numpy(rng.standard_normal(shape, np.float32))
            scale, unit, signed = 1.0, white / white.abs().max(), True
        else:
            scale = converters.full_scale(inputs.vectors, inputs.peak, inputs.signed, hardware)
            unit, signed = inputs.vectors[:, :SAMPLE_VECTORS] / scale, inputs.signed
            if hardware.dac_bits is not None:
                unit = converters.dac(unit, hardware.dac_bits, torch.tensor(signed))
        volts = unit.mul_(hardware.v_read)
        if hardware.linear or not volts.any():
            return cls(scale, volts, signed, hardware.v_read)
        return cls(scale, volts, signed, amplitude(volts, signed, hardware))
