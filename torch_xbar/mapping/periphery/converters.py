"""DACs and ADCs: how they round, and the input scale that suits a DAC."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._torch.tensors import is_differentiated
from ...circuit.hardware import Hardware

_DAC_CLIPS = torch.logspace(0, -4, 25, base=2, device="cpu").tolist()
# Rounding to this many bits is lost among other errors, so some of any further bits buy headroom instead.
_AMPLE_BITS = 10

# Is shown a converter's codes before they are clipped, with the lowest and the highest that it has.
Watch = Callable[[Tensor, Tensor | float, Tensor | float], None]


def dac(unit: Tensor, bits: int, signed: Tensor, watch: Watch | None = None) -> Tensor:
    """Rounds to 2^bits levels on [0, 1], or where `signed` to 2^bits − 1 levels on [−1, 1].

    Zero is always a level, since an idle row must stay idle; so one signed bit drives ±1 or nothing.
    """
    steps = dac_steps(bits, signed).to(unit.dtype)
    codes = (unit.detach() * steps).round_()
    if watch is not None:
        watch(codes, -steps * signed, steps)
    scaled = codes.div_(steps).clamp_(-1, 1)
    if not signed.all():
        scaled = scaled.where(signed, scaled.relu()) if signed.any() else scaled.relu_()
    return straight_through(unit, scaled)


def dac_steps(bits: int, signed: Tensor) -> Tensor:
    """The code of a full-scale input."""
    return torch.where(signed, max(1.0, 2.0 ** (bits - 1) - 1), 2.0**bits - 1)


def adc(currents: Tensor, bits: int, low: Tensor, high: Tensor, watch: Watch | None = None) -> Tensor:
    """Rounds to 2^bits levels from `low` to `high` amperes."""
    step = adc_step(bits, low, high)
    codes = to_codes((currents.detach() - low).div_(step), bits, watch)
    return straight_through(currents, codes.mul_(step).add_(low))


def to_codes(steps: Tensor, bits: int, watch: Watch | None) -> Tensor:
    """Rounds and clips currents that are counted in an ADC's steps, in place."""
    steps.round_()
    if watch is not None:
        watch(steps, 0.0, 2.0**bits - 1)
    return steps.clamp_(0, 2.0**bits - 1)


def headroom(bits: int) -> float:
    """How many times wider than its data a converter can be at no real cost: half of its spare bits."""
    return 2 ** max(0, (bits - _AMPLE_BITS) / 2)


def adc_step(bits: int, low: Tensor, high: Tensor) -> Tensor:
    """Amperes between levels; never zero, although a bit line of open cells has no range."""
    return ((high - low) / (2.0**bits - 1)).clamp(min=1e-30)


def straight_through(exact: Tensor, rounded: Tensor) -> Tensor:
    return rounded + (exact - exact.detach()) if is_differentiated(exact) else rounded


def full_scale(sample: Tensor, peak: float, signed: bool, hardware: Hardware) -> float:
    """The input to drive at `v_read`: the peak, or with a DAC the level that suits its width."""
    if hardware.dac_bits is None:
        return peak
    bits, values = hardware.dac_bits, sample[:, : max(1, (1 << 19) // len(sample))]

    def squared_error(scale: float) -> float:
        return float((dac(values / scale, bits, torch.tensor(signed)) * scale - values).square().sum())

    if headroom(bits) > 1:  # much more would move the cells to another part of their curve
        return peak * min(2, headroom(bits) ** 0.5)
    return min((peak * clip for clip in _DAC_CLIPS), key=squared_error)
