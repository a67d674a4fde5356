"""The kernels of csrc/mapping in plain torch, as their references. csrc/schema.cpp gives the shapes."""

import torch

from torch_xbar.mapping.encoding import Encoding


def wire_drops(currents, hardware):
    """The volts that both wires take from each cell, given all [tiles, rows, cols] cell currents."""
    passing = currents.flip(2).cumsum(2).flip(2)
    word = hardware.r_wire * passing.cumsum(2) + (hardware.r_in - hardware.r_wire) * passing[:, :, :1]
    passing = currents.cumsum(1)
    bit = hardware.r_bit * passing.flip(1).cumsum(1).flip(1)
    return word + bit + (hardware.r_out - hardware.r_bit) * passing[:, -1:]


def widest_window(unit, fixed, hardware, by_column):
    (bottom, top), free, lines = hardware.programmable, fixed.isnan(), hardware.cells_per_weight
    load, unit = fixed.nan_to_num(0), unit * free
    span = unit.new_full((len(unit), unit.shape[2] // lines), top - bottom)
    damping = 2 / (2 + wire_drops(load, hardware).amax((1, 2), keepdim=True))
    cost_of_span = (top * wire_drops(unit, hardware) + unit).clamp(min=1e-12)
    drawn = torch.zeros_like(load)
    for _ in range(300):
        wanted = bottom * free.double() + unit * span.repeat_interleave(lines, 1)[:, None]
        across = 1 - wire_drops(wanted + drawn, hardware)
        slack = ((top * across - wanted) / cost_of_span).where(free, torch.inf)
        room = slack.amin(1).unflatten(1, (-1, lines)).amin(2)
        span = (span + (room if by_column else room.amin(1, keepdim=True))).clamp(0, top - bottom)
        drawn += damping * (load * across - drawn)
    return span, wanted / across, across


def ladder(shunts, first, ohms):
    """The share of a line's drive that reaches each of its [..., nodes] siemens to ground."""
    onward = shunts.clone()
    for node in reversed(range(shunts.shape[-1] - 1)):
        onward[..., node] += onward[..., node + 1] / (1 + ohms * onward[..., node + 1])
    resistors = shunts.new_tensor([first] + [ohms] * (shunts.shape[-1] - 1))
    return 1 / (1 + resistors * onward).cumprod(-1)


def estimate_transfer(cells, hardware):
    word = ladder(cells, hardware.r_in, hardware.r_wire)
    bit = ladder(cells.flip(1).mT, hardware.r_out, hardware.r_bit).mT.flip(1)
    return word * bit, (cells * word * bit).mean((1, 2), keepdim=True) * (1 - word) * (1 - bit)


def aim_cells(net, fixed, attenuation, misjudged, hardware, rounds):
    encoding, limits = Encoding.of(hardware), hardware.programmable
    for left in reversed(range(rounds + 1)):
        wanted = encoding.cells_for(net, *(fixed.nan_to_num(end) * attenuation for end in limits))
        slopes = (wanted / attenuation).clamp(*limits).where(fixed.isnan(), fixed)
        if left:
            share, leak = estimate_transfer(slopes, hardware)
            attenuation = (share + (leak + misjudged) / slopes).clamp(min=1e-12).where(slopes > 0, 1)
    return slopes, attenuation


def stuck_cost(target, stuck, importance):
    return ((target[:, None] - stuck[:, :, None]).abs() * importance).nansum(3)


def harms(low, high, cap, goal, sensitivity):
    return ((goal.clamp(low, high) - goal).square() * sensitivity).minimum(cap)


def pair_harms(low, high, cap, goal, sensitivity):
    return harms(low[..., None], high[..., None], cap[..., None], goal[:, None], sensitivity[:, None]).sum(2)


def scale_harms(low, high, cap, goal, sensitivity, scales):
    each = [harms(scale * low, scale * high, cap, goal, sensitivity[..., None]).sum(1) for scale in scales]
    return torch.stack(each, 1)


def solve_on_support(gram, cross, support):
    fitted = torch.zeros_like(cross)
    for tile, column in support.any(1).nonzero().tolist():
        (rows,) = support[tile, :, column].nonzero().T
        fitted[tile, rows, column] = torch.linalg.solve(gram[tile, rows][:, rows], cross[tile, rows, column])
    return fitted


def survey(values, shares):
    (low, high), mean = values.aminmax(dim=2, keepdim=True), values.mean(2, keepdim=True)
    excesses = [
        (sign * (values - mean.lerp(extreme, share))).relu().square().mean(2, keepdim=True)
        for share in shares.tolist()
        for sign, extreme in ((-1, low), (1, high))
    ]
    return torch.cat([low, high, mean, *excesses], 2)
