"""The currents that each ADC's lowest and highest code stand for."""

import torch
from torch import Tensor

from ...circuit.writing import read_share
from .converters import Readout, headroom
from .drive import Reading, Written

# The places between the mean and an extreme of the sampled currents at which a range may end.
_ENDS = (1.0, 0.9, 0.8, 0.65, 0.5, 0.35, 0.2)
# An input that the sample happened to leave quiet may later be as large as all but the rarest others.
_LOUD_QUANTILE, _QUIET_WEIGHT = 0.9, 0.9
_NOISE_DEVIATIONS = 3


class AdcRanges:
    """Filled in reading by reading. `volts` are the [groups × inputs, n] calibration inputs, if any.

    Attributes:
        low, high: [tiles, ADCs] amperes.
        reference: [tiles, width] siemens, if the offset's current is taken off before the ADCs.
    """

    def __init__(self, written: Written, volts: Tensor | None, signed: bool) -> None:
        self._written, self._signed = written, signed
        self._hardware, tiling = written.substrate.hardware, written.substrate.tiling
        self._readout = Readout.of(self._hardware)
        self._has_data = volts is not None
        self._loud = 0.0 if volts is None else float(volts.abs().amax(1).quantile(_LOUD_QUANTILE))

        def new(per_weight: int) -> Tensor:
            return torch.empty(tiling.count, tiling.width * per_weight, dtype=torch.float64)

        self.low, self.high = new(self._readout.adcs_per_weight), new(self._readout.adcs_per_weight)
        self.reference = new(1) if self._readout.needs_reference else None

    def fit(self, reading: Reading, zero: Tensor) -> None:
        """Sets some tiles' ranges. `zero` is [tiles, width], the net siemens of a weight of zero."""
        tiles, readout = reading.tiles, self._readout
        if self.reference is not None:
            each_line = zero / readout.encoding.common
            self.reference[tiles], readout = each_line, readout._replace(reference=each_line)
        if self._hardware.adc_range is not None:
            self.low[tiles], self.high[tiles] = self._hardware.adc_range
        elif not self._has_data or reading.volts is None:
            self.low[tiles], self.high[tiles] = self._possible(tiles, readout, signed=True)
        else:
            self.low[tiles], self.high[tiles] = self._calibrated(tiles, readout, *reading.each_read())

    def _slopes(self, cells: Tensor, readout: Readout) -> Tensor:
        """Returns each ADC's amperes for one volt on each row, [tiles, rows, ADCs]."""
        return readout.sensed(cells, torch.ones_like(cells[..., :1]))

    def _possible(self, tiles: slice, readout: Readout, *, signed: bool) -> tuple[Tensor, Tensor]:
        """The range that no input within `v_read` exceeds."""
        least = most = self._slopes(self._written.response[tiles], readout)
        if not self._hardware.linear:  # at full scale a cell may conduct up to its own conductance
            at_full_scale = self._slopes(self._written.conductance[tiles], readout)
            least, most = least.minimum(at_full_scale), most.maximum(at_full_scale)
        low, high = (end.sum(1) * self._hardware.v_read for end in (least.clamp(max=0), most.clamp(min=0)))
        return (low - high, high - low) if signed else (low, high)

    def _calibrated(
        self, tiles: slice, readout: Readout, volts: Tensor, currents: Tensor
    ) -> tuple[Tensor, Tensor]:
        hardware, sensed = self._hardware, readout.sensed(currents, volts)
        bits, count = hardware.adc_bits or 0, sensed.shape[1]
        if hardware.adc_margin is not None:
            low, high = sensed.aminmax(dim=1)
            return low - (high - low) * hardware.adc_margin / 2, high + (high - low) * hardware.adc_margin / 2
        low, high = least_error_range(sensed, bits)
        least, most = self._possible(tiles, readout, signed=self._signed)
        if hardware.linear and hardware.dac_bits is None:  # nothing keeps an input within its scale
            least, most = 2 * least, 2 * most

        response, peaks = self._written.response[tiles], volts.abs().amax(1)
        driven = self._written.driven(tiles)
        missing = (self._loud - peaks).relu()[..., None]
        unheard = (self._slopes(response, readout) * missing * driven).norm(dim=1)
        fluctuation = response * read_share(self._written.conductance[tiles], hardware)
        noise = _NOISE_DEVIATIONS * readout.combined_noise(fluctuation, volts)
        # The fewer the samples, the less their extremes say.
        half = ((high - low) / 2 + _QUIET_WEIGHT * unheard) * (1 + 2 / count**0.5) * headroom(bits)
        half = torch.where(
            high > low, half + (most - least) / count**2, half.maximum((most - least) / count**0.5)
        )
        centre = (low + high) / 2
        low = (centre - half).maximum(least).minimum(low)
        return low - noise, (centre + half).minimum(most).maximum(high) + noise


def least_error_range(currents: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """The [tiles, ADCs] ends at which clipping and rounding [tiles, n, ADCs] currents cost least together."""
    low, high = currents.aminmax(dim=1)
    if headroom(bits) > 1:
        return low, high
    mean, extent = currents.mean(1), (high - low).clamp(min=1e-300)
    centred = ((currents - mean[:, None]) / extent[:, None]).float()
    ends = []
    for sign, extreme in ((-1, low), (1, high)):
        outward, reach = centred * sign, ((extreme - mean).abs() / extent).float()
        errors = [
            (outward - end * reach[:, None]).relu_().square_().mean(1)
            + ((1 - (1 - end) * reach) / (2.0**bits - 1)).square() / 12
            for end in _ENDS
        ]
        ends.append(mean.lerp(extreme, mean.new_tensor(_ENDS)[torch.stack(errors).argmin(0)]))
    return ends[0], ends[1]
