"""The range of conductances that the wires leave to map onto.

Everything here is for linear cells with one volt on every word line, so amperes equal siemens.
"""

import torch
from torch import Tensor

from ..circuit.hardware import Hardware
from .encoding import Encoding

# Below this share of the conductance range, rounding and noise would swamp the weights.
_NARROWEST = 1e-3
_MAX_STEPS = 500
_TOLERANCE = 1e-6


def wire_drops(currents: Tensor, hardware: Hardware) -> Tensor:
    """The volts that both wires take from each cell, given all [tiles, rows, cols] cell currents."""
    along = currents.cumsum(2)
    passing = (along[:, :, -1:] - along).add_(currents)
    word = (
        passing.cumsum(2).mul_(hardware.r_wire).add_(passing[:, :, :1], alpha=hardware.r_in - hardware.r_wire)
    )
    passing = currents.cumsum(1)
    above = passing.cumsum(1)
    bit = (above[:, -1:] - above).add_(passing).mul_(hardware.r_bit)
    return word.add_(bit).add_(passing[:, -1:], alpha=hardware.r_out - hardware.r_bit)


def widest_mapping(
    unit: Tensor, fixed: Tensor, limits: tuple[float, float], hardware: Hardware, by_column: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Finds the widest window, for each tile or `by_column`, that can still be programmed through the wires.

    Args:
        unit: [tiles, rows, cols], each cell's position in the window.
        fixed: The siemens of cells that are not to be chosen, and NaN elsewhere.
        limits: The siemens between which a cell can be set.

    Returns:
        The [tiles, width] span of the window above the lower limit, the siemens to give each cell, and the
        volts left across each.
    """
    (bottom, top), free, encoding = limits, fixed.isnan(), Encoding.of(hardware)
    load, unit = fixed.nan_to_num(0), unit * free
    span = unit.new_full(encoding.by_weight(unit[:, 0]).shape[:2], top - bottom)
    # Fixed cells draw less as the drop grows, and that feedback overshoots unless it is damped.
    damping = 2 / (2 + wire_drops(load, hardware).amax((1, 2), keepdim=True))
    cost_of_span = wire_drops(unit, hardware).mul_(top).add_(unit).clamp_(min=1e-12)
    floor, never_binding = free * unit.new_tensor(bottom), torch.where(free, 0, torch.inf)
    fixed_currents = torch.zeros_like(load)
    for _ in range(_MAX_STEPS):
        wanted = torch.addcmul(floor, unit, encoding.per_cell(span)[:, None])
        across = 1 - wire_drops(wanted + fixed_currents, hardware)
        slack = (top * across).sub_(wanted).div_(cost_of_span).add_(never_binding)
        room = encoding.by_weight(slack.amin(1)).amin(-1)
        allowed = (span + (room if by_column else room.amin(1, keepdim=True))).clamp(0, top - bottom)
        correction = (load * across).sub_(fixed_currents)
        if max((allowed - span).abs().max(), correction.abs().max()) < _TOLERANCE * top:
            break
        span = allowed
        fixed_currents.addcmul_(correction, damping)
    else:
        raise ValueError(too_resistive(unit.shape[1], unit.shape[2], hardware))
    if span.min() < _NARROWEST * (top - bottom):
        raise ValueError(too_resistive(unit.shape[1], unit.shape[2], hardware))
    across = across.clamp(min=1e-12)
    return span, wanted / across, across


def is_hopeless(rows: int, cols: int, hardware: Hardware) -> bool:
    """Whether the far corner could not pass its current even if every weight were at its lowest."""
    ohms = rows * hardware.r_out + cols * hardware.r_in
    ohms += (hardware.r_bit * rows * (rows - 1) + hardware.r_wire * cols * (cols - 1)) / 2
    low, high = hardware.programmable
    return high * (1 - low * ohms) < low


def too_resistive(rows: int, cols: int, hardware: Hardware) -> str:
    """Says that no window is left, and suggests a tile that keeps most of the range."""
    side, r_wire = 1024, (hardware.r_wire + hardware.r_bit) / 2
    while side > 2 and hardware.g_on * side * (hardware.r_in + hardware.r_out + r_wire * side) > 2:
        side //= 2
    return (
        f"the wires of a {rows}×{cols} crossbar drop so much voltage that no conductance range is left "
        f"to map onto; use a smaller tile such as Hardware(tile=({side}, {side}))"
    )
