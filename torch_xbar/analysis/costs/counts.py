"""The parts that a layer has, and the operations that one input vector takes in it."""

from typing import NamedTuple

from ...mapping.periphery.input_slicing import count_reads
from ...mapping.periphery.readout import Readout
from ...nn.base import XbarLayer


class Counts(NamedTuple):
    """Attributes:
    word_lines: Those of all its crossbars, idle ones included.
    sensed: For each crossbar, the currents that can be converted, and those that each read converts.
    reads, driver_pulses, adc_conversions, decode_macs, digital_macs, additions: As in `LayerSummary`.
    """

    word_lines: int
    sensed: list[tuple[int, int]]
    reads: int
    driver_pulses: int
    adc_conversions: int
    decode_macs: int
    digital_macs: int
    additions: int

    @classmethod
    def of(cls, layer: XbarLayer) -> "Counts":
        tiling, readout = layer.tiling, Readout.of(layer.hardware)
        reads = count_reads(layer.hardware, layer.periphery.signed)
        used, driven = tiling.output_index >= 0, (tiling.input_index >= 0).sum(1)
        offsets = used & (layer.periphery.offset.cpu() != 0) & (not readout.needs_reference)
        present, converted = (columns * readout.adcs_per_weight for columns in (tiling.places, used.sum(1)))
        conversions = reads * int(converted.sum())
        return cls(
            word_lines=int(tiling.heights.sum()),
            sensed=list(zip(present.tolist(), converted.tolist(), strict=True)),
            reads=reads,
            driver_pulses=reads * int(driven.sum()),
            adc_conversions=conversions,
            decode_macs=int(used.sum() + offsets.sum()),
            digital_macs=_compensated(layer),
            additions=conversions + int(driven[offsets.any(1)].sum()),
        )


def _compensated(layer: XbarLayer) -> int:
    if (compensation := layer.array.active_compensation()) is None:
        return 0
    return sum(
        int((compensation.compensated[part] | (compensation.coefficients_of(part) != 0)).count_nonzero())
        for part in layer.tiling.batches()
    )
