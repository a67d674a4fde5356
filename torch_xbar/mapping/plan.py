"""Plans a layer, or a piece of one: map the weights, write the cells, then calibrate what is digital."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._util.threads import in_parallel
from ..circuit.hardware import Hardware
from ..circuit.writing import as_written, nearest_level
from .encoding import Encoding, effective_weights, folds
from .layout import Inputs, Layout, Substrate
from .least_squares import Correlations, OutputError
from .methods.fit import map_by_fit
from .methods.linear_map import map_linearly, with_digits_for_wires
from .methods.row_shuffle import on_best_columns
from .mitigation import Mitigation
from .periphery.adc_ranges import AdcRanges
from .periphery.digital_terms import DigitalTerms, Shortfall
from .periphery.drive import Drive
from .periphery.written import Reading, Written
from .sparse_tiles import SparseTiles
from .tiling import Tiling, reorder


@dataclass
class Plan:
    """All that is programmed for one layer. docs/formats.md gives each tensor's shape and unit.

    Those from `matrix` on are not stored. If planning had to solve the circuit anyway, it leaves in float32
    what the layer will run on: the [groups, inputs, outputs] `matrix` of a layer that folds, or else the
    `response`. `missed` is the stuck map of the cells that planning was not told of.
    """

    tiling: Tiling
    conductance: Tensor
    stuck: Tensor
    gain: Tensor
    offset: Tensor
    shift: Tensor
    span: Tensor
    amplitude: Tensor
    target: Tensor | None = None
    order: Tensor | None = None
    compensated: Tensor | None = None
    coefficients: Tensor | SparseTiles | None = None
    constant: Tensor | None = None
    adc_low: Tensor | None = None
    adc_high: Tensor | None = None
    adc_reference: Tensor | None = None
    full_scale: Tensor | None = None
    signed: Tensor | None = None
    seconds: Tensor | None = None
    drift_seed: Tensor | None = None
    read_share: Tensor | None = None
    baseline: Tensor | None = None
    undetected: Tensor | None = None
    columns: Tensor | None = None
    tuned_steps: Tensor | None = None
    matrix: Tensor | None = None
    response: Tensor | None = None
    shortfall: Shortfall | None = None
    missed: Tensor | None = None

    def __post_init__(self) -> None:
        self.tiling = self.tiling.with_columns(self.columns)

    def applied(self, response: Tensor, hardware: Hardware) -> Tensor:
        """[tiles, rows, width], the weights that it gives with these transfer matrices, by word line."""
        coefficients = (
            self.coefficients.dense() if isinstance(self.coefficients, SparseTiles) else self.coefficients
        )
        return effective_weights(response, Encoding.of(hardware), self.gain, self.offset, None, coefficients)

    def fold(self, response: Tensor, hardware: Hardware, dtype: torch.dtype) -> None:
        """Sets `matrix` from those."""
        weights = self.applied(response, hardware).to(dtype)
        weights = weights if self.order is None else reorder(weights, self.order.argsort(1))
        self.matrix = self.tiling.empty_matrix(dtype).copy_(self.tiling.merge(weights))


def plan_piece(
    matrix: Tensor,
    substrate: Substrate,
    mitigation: Mitigation,
    drive: Drive,
    inputs: Inputs | None,
    correlations: Correlations | None,
    write_rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Plan:
    """Plans [groups, inputs, outputs] weights. `advance` is told each number of weights done."""
    tiling, hardware = substrate.tiling, substrate.hardware
    shift = torch.zeros(tiling.groups * tiling.outputs, dtype=torch.float64)
    if tiling.is_fixed and "rs" in mitigation:
        substrate = on_best_columns(matrix, substrate)
    if "fit" in mitigation:
        layout, shift = map_by_fit(OutputError(matrix, inputs, tiling, correlations), substrate, mitigation)
        substrate = substrate.with_columns(layout.columns)
        advance(tiling.weights)
    else:
        layout = Layout.empty(tiling)
        methods = {"shuffle": "rs" in mitigation, "pm": "pm" in mitigation}
        # Columns that are trimmed have their own gain anyway, so each can use its own window too.
        methods |= {
            "by_column": trims(hardware, mitigation),
            "partners": _needs_partners(substrate, mitigation),
        }

        def lay_out(part: slice) -> None:
            layout[part] = map_linearly(matrix, substrate, part, **methods)
            advance(tiling.weights * (part.stop - part.start) / tiling.count)

        in_parallel(lay_out, tiling.batches())
        if "pm" in mitigation and hardware.weight_slices > 1:
            layout = with_digits_for_wires(layout, substrate)
    return plan_layout(layout, shift, substrate, mitigation, drive, inputs, write_rng)


def plan_layout(
    layout: Layout,
    shift: Tensor,
    substrate: Substrate,
    mitigation: Mitigation,
    drive: Drive,
    inputs: Inputs | None,
    write_rng: np.random.Generator,
) -> Plan:
    """Writes a layout's cells and calibrates what is digital. It takes over the tensors that it is given."""
    tiling, hardware = substrate.tiling, substrate.hardware
    conductance = _write(layout.target, substrate, write_rng)
    plan = Plan(
        tiling,
        conductance,
        ~substrate.stuck.isnan(),
        layout.gain,
        layout.offset,
        shift,
        layout.span,
        torch.tensor(substrate.amplitude, dtype=torch.float64),
        target=layout.target if hardware.write_noise else None,
        order=layout.order if "rs" in mitigation else None,
        columns=substrate.tiling.columns,
    )
    if tiling.is_fixed:  # an idle column decodes to nothing
        for scale in (plan.gain, plan.offset):
            scale.mul_(substrate.used()[:, 0])
    if inputs is not None:
        plan.full_scale, plan.signed = (
            torch.tensor(drive.full_scale, dtype=torch.float64),
            torch.tensor(inputs.signed),
        )
    _calibrate(plan, layout, substrate, mitigation, drive)
    return plan


def trims(hardware: Hardware, mitigation: Mitigation) -> bool:
    """Whether each column gets a fitted gain and offset, for what linearising its cells leaves over."""
    return not hardware.linear and ("pm" in mitigation or "fit" in mitigation)


def fits_digital_terms(hardware: Hardware, mitigation: Mitigation, *, calibrated: bool) -> bool:
    """Whether digital terms are fitted to the cells as they were written."""
    return mitigation.compensates or trims(hardware, mitigation) or ("fit" in mitigation and calibrated)


def _needs_partners(substrate: Substrate, mitigation: Mitigation) -> bool:
    """More cells a weight make more weights defective, which compensation's budget may then not cover."""
    if not mitigation.compensates or substrate.hardware.cells_per_weight == 1:
        return False
    return int(substrate.defective.count_nonzero()) > mitigation.budget * substrate.tiling.weights + 1e-6


def _write(target: Tensor, substrate: Substrate, rng: np.random.Generator) -> Tensor:
    """Rounds `target` to what can be asked for, in place, and returns what the cells end up at."""
    hardware = substrate.hardware
    written = torch.empty_like(target) if hardware.write_noise else target
    for part in substrate.tiling.batches():
        fixed = substrate.stuck[part].where(substrate.present[part], 0)
        target[part] = nearest_level(target[part], hardware).where(fixed.isnan(), fixed)
        if hardware.write_noise:
            draws = torch.from_numpy(rng.standard_normal(fixed.shape))
            written[part] = as_written(target[part], draws, hardware).where(fixed.isnan(), fixed)
    return written


def _calibrate(
    plan: Plan, layout: Layout, substrate: Substrate, mitigation: Mitigation, drive: Drive
) -> None:
    """Fits the ADCs and the digital terms to the circuit as it was written."""
    hardware, calibrated = substrate.hardware, plan.full_scale is not None
    trim = trims(hardware, mitigation)
    corrects = fits_digital_terms(hardware, mitigation, calibrated=calibrated)
    if not corrects and hardware.adc_bits is None:
        return
    written = Written(substrate, plan.conductance, layout.order)
    data = drive.volts if calibrated else None
    terms = DigitalTerms(written, layout, mitigation, data, trim=trim) if corrects else None
    ranges = None if hardware.adc_bits is None else AdcRanges(written, data, bool(plan.signed))

    def fit(reading: Reading) -> None:
        tiles = reading.tiles
        if terms is not None:
            terms.fit(reading)
            plan.offset[tiles] -= plan.gain[tiles] * terms.sum_term[tiles]
            plan.gain[tiles] *= terms.trim[tiles]
        if ranges is not None:
            ranges.fit(reading, (plan.offset[tiles] / plan.gain[tiles]).nan_to_num(0, 0, 0))

    written.read(drive, fit)
    if terms is not None:
        _adopt(plan, terms, mitigation, hardware)
    if ranges is not None:
        plan.adc_low, plan.adc_high, plan.adc_reference = ranges.low, ranges.high, ranges.reference
    if folds(hardware):
        plan.fold(written.response, hardware, torch.float32)
    elif hardware.linear or hardware.read_noise:  # otherwise the layer runs without it
        plan.response = written.response.float()


def _adopt(plan: Plan, terms: DigitalTerms, mitigation: Mitigation, hardware: Hardware) -> None:
    if mitigation.compensates:
        plan.compensated, plan.coefficients, plan.constant = terms.support, terms.coefficients, terms.constant
        plan.shortfall = terms.shortfall
    elif plan.full_scale is not None:  # with no compensation hook, the bias takes the constants
        per_output = plan.tiling.collect((plan.gain * terms.constant)[..., None])[:, 0]
        plan.shift += per_output * plan.full_scale / hardware.v_read
