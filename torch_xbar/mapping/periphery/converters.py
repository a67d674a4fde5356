"""DACs and ADCs: how they round, the input scale that suits a DAC, and which currents the ADCs are given."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._torch.tensors import is_differentiated
from ...circuit.hardware import Hardware
from ..encoding import Encoding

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


def own_scale(x: Tensor, within: tuple[int, ...]) -> Tensor:
    """Each vector's peak along these dimensions. That of zeros is so faint that no error comes through."""
    return x.detach().abs().amax(within, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny ** 0.5)


class Readout(NamedTuple):
    """What feeds the ADCs. Any [tiles, width] `reference` siemens times the volts' sum come off first."""

    encoding: Encoding
    analog: bool
    reference: Tensor | None = None

    @classmethod
    def of(cls, hardware: Hardware, reference: Tensor | None = None) -> "Readout":
        return cls(Encoding.of(hardware), hardware.subtract == "analog", reference)

    @property
    def adcs(self) -> Encoding:
        """How a weight's ADCs combine."""
        return self.encoding.between_slices if self.analog else self.encoding

    @property
    def adcs_per_weight(self) -> int:
        return len(self.adcs.significances)

    @property
    def lines_per_adc(self) -> int:
        return len(self.encoding.significances) // self.adcs_per_weight

    @property
    def needs_reference(self) -> bool:
        return self.analog and self.encoding.common != 0

    def sensed(self, currents: Tensor, voltages: Tensor) -> Tensor:
        """Returns the [tiles, n, ADCs] amperes, from the bit lines' and their [tiles, n, rows] volts."""
        if not self.analog:
            return currents
        return self._with_reference(self.encoding.within_slice.net(currents), voltages, -1)

    def slopes(self, response: Tensor) -> Tensor:
        """Returns each ADC's amperes for one volt on each row, [tiles, rows, ADCs]."""
        return self.sensed(response, torch.ones_like(response[..., :1]))

    def as_lines(self, sensed: Tensor, voltages: Tensor) -> Tensor:
        """Bit-line currents that would be sensed as these, so that all that follows need not know."""
        if not self.analog:
            return sensed
        net, lines = self._with_reference(sensed, voltages, 1), self.encoding.within_slice
        return lines.add_to_net(lines.per_cell(torch.zeros_like(net)), net)

    def combined_noise(self, fluctuation: Tensor, power: Tensor, output_noise: float) -> Tensor:
        """The [tiles, ADCs] rms amperes, from the response's deviation and [tiles, rows] squared volts."""
        variance = (power[:, None] @ fluctuation.square())[:, 0] + output_noise**2
        if self.analog:
            variance = self.encoding.within_slice.for_variances().net(variance)
        return variance.sqrt()

    def _with_reference(self, net: Tensor, voltages: Tensor, sign: int) -> Tensor:
        if self.reference is None:
            return net
        reference = self.adcs.per_cell(self.reference)[:, None]
        return torch.addcmul(net, voltages.sum(2, keepdim=True), reference, value=sign)
