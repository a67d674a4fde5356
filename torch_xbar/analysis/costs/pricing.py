"""Counts a layer's parts and operations, and prices them. docs/costs.md gives the formulas."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...circuit.hardware import Hardware
from ...mapping.periphery.converters import Readout
from ...mapping.periphery.input_slicing import count_reads
from ...nn.base import XbarLayer
from ..table import Table
from . import Costs, at_width
from .power import Activity

MEASURES = {"energy": "J", "latency": "s", "area": "m²"}
_EXACT_AS_BITS = 8


class Counts(NamedTuple):
    """A layer's parts, and its operations for one input vector. `LayerSummary` describes most of them."""

    word_lines: int  # of all its crossbars, idle lines included
    sensed: list[tuple[int, int]]  # by crossbar: the currents that can be converted, and those that are
    reads: int
    driver_pulses: int
    adc_conversions: int
    decode_macs: int
    digital_macs: int
    additions: int
    input_macs: int
    input_additions: int

    @classmethod
    def of(cls, layer: XbarLayer) -> "Counts":
        tiling, readout = layer.tiling, Readout.of(layer.hardware)
        reads = count_reads(layer.hardware, layer.periphery.signed)
        used, driven = tiling.output_index >= 0, (tiling.input_index >= 0).sum(1)
        offsets = used & (layer.periphery.offset.cpu() != 0) & (not readout.needs_reference)
        present, converted = (columns * readout.adcs_per_weight for columns in (tiling.places, used.sum(1)))
        conversions = reads * int(converted.sum())
        net_offset = layer.periphery.net_offset
        at_rest = 0 if net_offset is None else int((used & (net_offset.cpu() != 0)).sum())
        input_macs, input_additions = _on_inputs(layer)
        return cls(
            word_lines=int(tiling.heights.sum()),
            sensed=list(zip(present.tolist(), converted.tolist(), strict=True)),
            reads=reads,
            driver_pulses=reads * int(driven.sum()),
            adc_conversions=conversions,
            decode_macs=int(used.sum() + offsets.sum()),
            digital_macs=_compensated(layer),
            additions=conversions + at_rest + int(driven[offsets.any(1)].sum()),
            input_macs=input_macs,
            input_additions=input_additions,
        )


def _on_inputs(layer: XbarLayer) -> tuple[int, int]:
    """The multiply-adds and the additions that transform and scale the inputs of one vector."""
    geometry, tiling, macs, additions = layer.geometry, layer.tiling, 0, 0
    if (transform := layer.periphery.transform()) is not None:
        # A convolution's windows overlap, so each vector brings only a stride's worth of new positions.
        positions = 1 if geometry.transposed else math.prod(map(min, geometry.stride, geometry.kernel))
        macs = positions * geometry.in_channels
        additions = positions * tiling.groups * sum(n * (n.bit_length() - 1) for n in transform.blocks())
    if layer.hardware.input_scale == "vector":  # a comparison costs as much as an addition
        macs += tiling.groups * tiling.inputs + geometry.out_channels
        additions += tiling.groups * tiling.inputs
    return macs, additions


def _compensated(layer: XbarLayer) -> int:
    if (compensation := layer.array.active_compensation()) is None:
        return 0
    return sum(
        int(
            (
                compensation.part("compensated", part) | (compensation.part("coefficients", part) != 0)
            ).count_nonzero()
        )
        for part in layer.tiling.batches()
    )


@dataclass(frozen=True)
class Cost:
    """The energy (J) and latency (s) of one sample, which are None without data, and the area (m²)."""

    energy: float | None
    latency: float | None
    area: float

    @classmethod
    def total(cls, parts: Iterable["Cost"]) -> "Cost":
        energies, latencies, areas = zip(*((p.energy, p.latency, p.area) for p in parts), strict=True)
        energy, latency = (None if None in each else sum(each) for each in (energies, latencies))
        return cls(energy, latency, sum(areas))


def storage_bits(layer: XbarLayer, counts: Counts, costs: Costs) -> int:
    """Returns the bits that store compensation's coefficients, each with its word line's address."""
    return counts.digital_macs * (costs.coefficient_bits + (layer.tiling.rows - 1).bit_length())


def price(layer: XbarLayer, counts: Counts, activity: Activity | None, costs: Costs) -> dict[str, Cost]:
    """Returns a layer's costs by component. Crossbars run in parallel, and the digital units keep up."""
    pulse_bits = layer.hardware.pulse_bits or _EXACT_AS_BITS
    adc_bits = layer.hardware.adc_bits or _EXACT_AS_BITS
    adc_energy, adc_area = (at_width(table, adc_bits)[0] for table in (costs.adc_energy, costs.adc_area))
    adcs = [math.ceil(present / costs.adc_sharing) for present, _ in counts.sensed]
    turns = max(math.ceil(converted / own) for (_, converted), own in zip(counts.sensed, adcs, strict=True))
    reading, converting = counts.reads * costs.read_time, counts.reads * turns * costs.adc_time
    stored = storage_bits(layer, counts, costs)

    def units(operations: int) -> int:
        return max(math.ceil(operations * costs.mac_time / (reading + converting) - 1e-9), operations > 0)

    def multiplying(macs: int, additions: int = 0) -> tuple[float, float, float]:
        energy = macs * costs.mac_energy + additions * costs.add_energy
        return energy, 0, units(macs) * costs.mac_area + units(additions) * costs.add_area

    watts = 0 if activity is None else activity.read_power
    driver_energy = counts.driver_pulses * pulse_bits * costs.driver_energy
    # Each component's energy and latency for one input vector, and its area.
    parts = {
        "array": (watts * reading, reading, layer.tiling.cells * costs.cell_area),
        "drivers": (driver_energy, 0, counts.word_lines * pulse_bits * costs.driver_area),
        "adcs": (counts.adc_conversions * adc_energy, converting, sum(adcs) * adc_area),
        "adders": (counts.additions * costs.add_energy, 0, sum(adcs) * costs.add_area),
        "decoding": multiplying(counts.decode_macs),
        "compensation": multiplying(counts.digital_macs),
        "storage": (stored * costs.storage_energy, 0, stored * costs.storage_area),
        "inputs": multiplying(counts.input_macs, counts.input_additions),
    }
    if activity is None:
        return {name: Cost(None, None, area) for name, (_, _, area) in parts.items()}
    vectors = activity.vectors_per_sample
    return {
        name: Cost(joules * vectors, time * vectors, area) for name, (joules, time, area) in parts.items()
    }


def assumptions(designs: Iterable[Hardware], costs: Costs) -> list[str]:
    """Returns a note for each price that the hardware or the table of costs left to be assumed."""
    notes = []
    for hardware in designs:
        converters = {"DACs": hardware.dac_bits, "ADCs": hardware.adc_bits}
        if exact := [name for name, bits in converters.items() if not bits]:
            notes.append(f"Exact {' and '.join(exact)} are priced as {_EXACT_AS_BITS}-bit ones.")
        bits = hardware.adc_bits or _EXACT_AS_BITS
        if not all(at_width(table, bits)[1] for table in (costs.adc_energy, costs.adc_area)):
            notes.append(f"{bits}-bit ADCs lie beyond the table of costs, so their price is a guess from it.")
    return list(dict.fromkeys(notes))


class CostTable(Table[tuple[str, Cost]]):
    """Costs that were measured with data, by layer or by component."""

    def __init__(self, heading: str, costs: Mapping[str, Cost]) -> None:
        self._heading, self.rows = heading, list(costs.items())

    def _cells(self) -> list[Sequence[str]]:
        total = Cost.total(cost for _, cost in self.rows)

        def line(name: str, cost: Cost) -> list[str]:
            cells = [name or "(model)"]
            for measure in MEASURES:
                own, whole = getattr(cost, measure), getattr(total, measure)
                text = format_cost(own, measure, whole if measure == "area" else own)
                cells += [text, f"{own / (whole or 1):.0%}"]
            return cells

        headings = [self._heading, "energy\na sample", "share", "latency\na sample", "share", "area", "share"]
        return [headings, *(line(*row) for row in self.rows), line("total", total)]


def unit_for(value: float, measure: str) -> tuple[float, str]:
    """Returns the size and the name of the unit in which a cost reads best."""
    if measure == "area":
        return (1e-6, "mm²") if value >= 1e-8 else (1e-12, "µm²")
    steps = min(5, max(0, -math.floor(math.log10(value or 1) / 3)))
    return 1e-3**steps, ("", "m", "µ", "n", "p", "f")[steps] + MEASURES[measure]


def format_cost(value: float, measure: str, like: float | None = None) -> str:
    size, unit = unit_for(like or value, measure)
    return f"{three_digits(value / size)} {unit}" if value else "0"


def three_digits(value: float) -> str:
    """Formats three significant digits, as 1230 and not 1.23e+03."""
    return f"{float(f'{value:.3g}'):g}"
