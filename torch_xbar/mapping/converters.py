"""DACs and ADCs: how they round, and the input scale that suits a DAC."""

import torch
from torch import Tensor

from ..circuit.hardware import Hardware

_DAC_CLIPS = torch.logspace(0, -4, 25, base=2, device="cpu").tolist()


def dac(unit: Tensor, bits: int, signed: Tensor) -> Tensor:
    """Rounds to 2^bits levels on [0, 1], or where `signed` to 2^bits − 1 levels on [−1, 1].

    Zero is always a level, since an idle row must stay idle; so one signed bit drives ±1 or nothing.
    """
    steps = torch.where(signed, max(1.0, 2.0 ** (bits - 1) - 1), 2.0**bits - 1).to(unit.dtype)
    scaled = (unit.detach() * steps).round_().div_(steps).clamp_(-1, 1)
    if not signed.all():
        scaled = scaled.where(signed, scaled.relu()) if signed.any() else scaled.relu_()
    return _straight_through(unit, scaled)


def adc(currents: Tensor, bits: int, low: Tensor, high: Tensor) -> Tensor:
    """Rounds to 2^bits levels from `low` to `high` amperes."""
    step = adc_step(bits, low, high)
    codes = (currents.detach() - low).div_(step).round_().clamp_(0, 2.0**bits - 1)
    return _straight_through(currents, codes.mul_(step).add_(low))


def adc_step(bits: int, low: Tensor, high: Tensor) -> Tensor:
    """Amperes between levels; never zero, although a bit line of open cells has no range."""
    return ((high - low) / (2.0**bits - 1)).clamp(min=1e-30)


def _straight_through(exact: Tensor, rounded: Tensor) -> Tensor:
    return rounded + (exact - exact.detach()) if exact.requires_grad else rounded


def full_scale(sample: Tensor, peak: float, signed: bool, hardware: Hardware) -> float:
    """The input to drive at `v_read`: the peak, or with a DAC the level that rounds `sample` best."""
    if hardware.dac_bits is None:
        return peak
    bits, values = hardware.dac_bits, sample[:, : max(1, (1 << 19) // len(sample))]

    def squared_error(scale: float) -> float:
        return float((dac(values / scale, bits, torch.tensor(signed)) * scale - values).square().sum())

    return min((peak * clip for clip in _DAC_CLIPS), key=squared_error)
