"""What the ADCs are given: every bit line as it is, or each slice's net current less a reference."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...circuit.hardware import Hardware
from ..encoding import Encoding


class Readout(NamedTuple):
    """`reference` is [tiles, width] siemens: times a tile's summed volts, it comes off each slice."""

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
        """[tiles, n, ADCs] amperes, from the [tiles, n, cols] that [tiles, n, rows] volts cause."""
        if not self.analog:
            return currents
        return self._with_reference(self.encoding.within_slice.net(currents), voltages, -1)

    def as_lines(self, sensed: Tensor, voltages: Tensor) -> Tensor:
        """Bit-line currents that would be sensed as these, so that all that follows need not know."""
        if not self.analog:
            return sensed
        net, lines = self._with_reference(sensed, voltages, 1), self.encoding.within_slice
        return lines.add_to_net(lines.per_cell(torch.zeros_like(net)), net)

    def combined_noise(self, fluctuation: Tensor, voltages: Tensor) -> Tensor:
        """[tiles, ADCs] rms amperes that reach each ADC if the response has this standard deviation."""
        variance = (voltages.square().mean(1, keepdim=True) @ fluctuation.square())[:, 0]
        if self.analog:
            variance = self.encoding.within_slice.for_variances().net(variance)
        return variance.sqrt()

    def _with_reference(self, net: Tensor, voltages: Tensor, sign: int) -> Tensor:
        if self.reference is None:
            return net
        reference = self.adcs.per_cell(self.reference)[:, None]
        return torch.addcmul(net, voltages.sum(2, keepdim=True), reference, value=sign)
