"""The currents that each ADC's lowest and highest code stand for."""

import torch
from torch import Tensor

from .written import Reading, Written

# Later inputs reach past the extremes of a sample, and a clipped current is a large error.
_ADC_MARGIN = 0.05


class AdcRanges:
    """`low` and `high` are [tiles, cols] amperes. They start where no input within ±`v_read` passes them.

    `signed` is whether the inputs can be negative, or None without calibration data.
    """

    def __init__(self, written: Written, signed: bool | None) -> None:
        hardware, self._signed = written.substrate.hardware, signed
        self.high = (written.response if hardware.linear else written.conductance).sum(1) * hardware.v_read
        self.low = -self.high

    def fit(self, reading: Reading) -> None:
        tiles, sample = reading
        if self._signed is not None and sample is not None:
            self.low[tiles], self.high[tiles] = fitted_adc_range(sample[1], self.high[tiles], self._signed)


def fitted_adc_range(currents: Tensor, safe_high: Tensor, signed: bool) -> tuple[Tensor, Tensor]:
    """[tiles, cols] amperes that cover [tiles, n, cols] sampled currents. `signed` is of the inputs."""
    low, high = currents.aminmax(dim=1)
    # The fewer the samples, the less their extremes say.
    samples = currents.shape[1]
    margin = (high - low) * (_ADC_MARGIN + 2 / samples**0.5) + safe_high / samples**2
    floor = -safe_high if signed else torch.zeros_like(low)
    margin = torch.where(high <= low, torch.inf, margin)
    return (low - margin).maximum(floor).minimum(low), (high + margin).minimum(safe_high).maximum(high)
