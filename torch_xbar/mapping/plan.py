"""Plans one layer: map the weights, write the cells, then calibrate what is digital."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..circuit.hardware import Hardware
from ..circuit.linearise import secant
from ..circuit.solver import circuit_currents
from . import converters
from .encoding import by_weight, net
from .layout import Inputs, Layout, Substrate
from .methods.compensation import fit_correction, most_harmful
from .methods.fit import map_by_fit
from .methods.linear_map import map_linearly
from .mitigation import Mitigation
from .tiling import Tiling, reorder

# Vectors that calibrate the digital terms, and how many of their values are handled at once.
SAMPLE_VECTORS = 4096
_WHITE_VECTORS = 1024
_ELEMENTS = 1 << 21


@dataclass
class Plan:
    """All that is programmed for one layer. docs/formats.md gives each field's shape and unit."""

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
    coefficients: Tensor | None = None
    constant: Tensor | None = None
    adc_low: Tensor | None = None
    adc_high: Tensor | None = None
    full_scale: Tensor | None = None
    signed: Tensor | None = None


def plan_layer(
    matrix: Tensor,
    stuck: Tensor,
    tiling: Tiling,
    hardware: Hardware,
    mitigation: Mitigation,
    inputs: Inputs | None,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Plan:
    """Plans [groups, inputs, outputs] weights around a stuck map. `advance` is told each share done."""
    write_rng, input_rng = rng.spawn(2)
    full_scale, volts = _drive(inputs, tiling, hardware, input_rng)
    substrate = Substrate(tiling, hardware, stuck, _amplitude(volts, hardware))
    support, shift = None, torch.zeros(tiling.groups * tiling.outputs, dtype=torch.float64)
    if "fit" in mitigation:
        layout, support, shift = map_by_fit(matrix, substrate, mitigation, inputs)
        advance(1)
    else:
        layout, shuffle, pm = Layout.empty(tiling), "rs" in mitigation, "pm" in mitigation
        # Columns that are trimmed have their own gain anyway, so each can use its own window too.
        by_column = _trims(hardware, mitigation)
        for part in tiling.batches():
            layout[part] = map_linearly(matrix, substrate, part, shuffle=shuffle, pm=pm, by_column=by_column)
            advance((part.stop - part.start) / tiling.count)

    conductance = _write(layout.target, substrate, write_rng)
    plan = Plan(
        conductance,
        ~stuck.isnan(),
        layout.gain,
        layout.offset,
        shift,
        layout.span,
        torch.tensor(substrate.amplitude, dtype=torch.float64),
        target=layout.target if hardware.write_noise else None,
        order=layout.order if "rs" in mitigation else None,
    )
    if inputs is not None:
        plan.full_scale, plan.signed = (
            torch.tensor(full_scale, dtype=torch.float64),
            torch.tensor(inputs.signed),
        )
    _calibrate(plan, layout, substrate, mitigation, volts, support)
    return plan


def _trims(hardware: Hardware, mitigation: Mitigation) -> bool:
    """Whether each column gets a fitted gain and offset, for what linearising its cells leaves over."""
    return not hardware.linear and ("pm" in mitigation or "fit" in mitigation)


def _drive(
    inputs: Inputs | None, tiling: Tiling, hardware: Hardware, rng: np.random.Generator
) -> tuple[float, Tensor | None]:
    """The input that maps to `v_read`, and [groups × inputs, n] typical volts if any are needed."""
    if inputs is None:
        if hardware.linear:
            return 1.0, None
        white = torch.from_numpy(
            rng.standard_normal((tiling.groups * tiling.inputs, _WHITE_VECTORS), np.float32)
        )
        return 1.0, white / white.abs().max() * hardware.v_read
    scale = converters.full_scale(inputs.vectors, inputs.peak, inputs.signed, hardware)
    unit = inputs.vectors[:, :SAMPLE_VECTORS] / scale
    if hardware.dac_bits is not None:
        unit = converters.dac(unit, hardware.dac_bits, torch.tensor(inputs.signed))
    return scale, unit * hardware.v_read


def _amplitude(volts: Tensor | None, hardware: Hardware) -> float:
    """The volts at which a cell's secant is, to first order, its best linear fit over the inputs."""
    if volts is None or hardware.linear or not volts.any():
        return hardware.v_read
    size = volts.abs()
    return float(size.pow(3).sum() / size.square().sum())


def _write(target: Tensor, substrate: Substrate, rng: np.random.Generator) -> Tensor:
    """Rounds `target` to what can be asked for, in place, and returns what the cells end up at."""
    hardware = substrate.hardware
    written = torch.empty_like(target) if hardware.write_noise else target
    for part in substrate.tiling.batches():
        asked, fixed = target[part], substrate.stuck[part].where(substrate.present[part], 0)
        if hardware.levels is not None:
            step = (hardware.g_on - hardware.g_off) / (hardware.levels - 1)
            asked = hardware.g_off + ((asked - hardware.g_off) / step).round() * step
        target[part] = asked.clamp(hardware.g_off, hardware.g_on).where(fixed.isnan(), fixed)
        if hardware.write_noise:
            noisy = target[part] * torch.from_numpy(rng.normal(1, hardware.write_noise, asked.shape))
            written[part] = noisy.clamp(hardware.g_off, hardware.g_on).where(fixed.isnan(), fixed)
    return written


def _calibrate(
    plan: Plan,
    layout: Layout,
    substrate: Substrate,
    mitigation: Mitigation,
    volts: Tensor | None,
    support: Tensor | None,
) -> None:
    """Fills in the ADC ranges, the compensation and the trim, from the circuit as it was written."""
    tiling, hardware = substrate.tiling, substrate.hardware
    calibrated = plan.full_scale is not None
    trim = _trims(hardware, mitigation)
    corrects = mitigation.compensates or trim or ("fit" in mitigation and calibrated)
    if not corrects and hardware.adc_bits is None:
        return
    response = torch.empty_like(plan.conductance)
    for part in tiling.batches():
        response[part] = substrate.response(secant(plan.conductance[part], substrate.amplitude, hardware))
    if support is None:
        support = _worth_compensating(layout, response, substrate, mitigation, volts if calibrated else None)
    if hardware.adc_bits is not None:
        bound = response if hardware.linear else plan.conductance
        plan.adc_low, plan.adc_high = converters.safe_adc_range(bound, hardware)
    in_use = reorder(tiling.input_index >= 0, layout.order)[:, :, None]
    coefficients, constant = torch.zeros_like(layout.ideal), torch.zeros_like(plan.gain)

    vectors = 0 if volts is None else volts.shape[1]
    step = max(1, _ELEMENTS // ((vectors + tiling.rows) * max(tiling.rows, tiling.cols)))
    for part in (slice(start, start + step) for start in range(0, tiling.count, step)):
        sample = None
        if volts is not None:
            drive = reorder(tiling.spread(volts, part), layout.order[part]).mT
            if hardware.linear:
                currents = drive.double() @ response[part]
            else:
                currents = circuit_currents(plan.conductance[part].float(), drive.float(), hardware).double()
            sample = drive.double(), net(currents, hardware)
            if calibrated and plan.adc_low is not None and plan.adc_high is not None:
                plan.adc_low[part], plan.adc_high[part] = converters.fitted_adc_range(
                    currents, plan.adc_high[part], bool(plan.signed)
                )
        if corrects:
            pattern = layout.defect_error[part].double() * support[part] if "oc-a" in mitigation else None
            # Idle rows are never driven, so whatever they hold is no error.
            actual = net(response[part], hardware)
            ideal = layout.ideal[part].where(in_use[part], actual)
            correction = fit_correction(
                ideal,
                actual,
                support[part],
                sample,
                pattern=pattern,
                trim=trim,
                constant=calibrated,
            )
            if sample is None and "pm" in mitigation and hardware.encoding == "offset":
                # With no data there is no constant to take a column's mean error, so its offset does.
                left = (ideal - actual - correction.coefficients).sum(1)
                plan.offset[part] -= plan.gain[part] * left / in_use[part].sum(1)
            coefficients[part], constant[part] = correction.coefficients, correction.constant
            plan.offset[part] -= plan.gain[part] * correction.sum_term
            plan.gain[part] *= correction.trim

    if mitigation.compensates:
        plan.compensated, plan.coefficients, plan.constant = support, coefficients, constant
    elif plan.full_scale is not None:
        plan.shift += (
            tiling.collect((plan.gain * constant)[..., None])[:, 0] * plan.full_scale / hardware.v_read
        )


def _worth_compensating(
    layout: Layout, response: Tensor, substrate: Substrate, mitigation: Mitigation, volts: Tensor | None
) -> Tensor:
    """[tiles, rows, width], the defective weights whose errors disturb the outputs most."""
    tiling, hardware = substrate.tiling, substrate.hardware
    if not mitigation.compensates:
        return torch.zeros_like(layout.ideal, dtype=torch.bool)
    in_use = reorder(tiling.input_index >= 0, layout.order)[:, :, None]
    candidates = by_weight(~substrate.stuck.isnan(), hardware).any(-1) & in_use
    harm = (layout.ideal - net(response, hardware)).mul_(layout.gain[:, None]).square_()
    if volts is not None:
        # The floor speaks for inputs that happened to be still in the sample.
        variance = volts.var(1, correction=0, keepdim=True) + 0.01 * volts.square().mean()
        harm *= reorder(tiling.spread(variance), layout.order)
    return most_harmful(harm, candidates, mitigation.budget, tiling.weights)
