"""Currents, transfer matrices and node voltages of batches of crossbars."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._util.modes import has_float64
from ..hardware import Hardware, mirrored, or_default
from ..validation import checked_circuit, checked_conductance
from . import native
from .adjoint import transfer_with_gradient, with_exact_gradient
from .linearise import linear_hardware, secant

# Cells handed to the operator at once, which bounds the memory of its factors.
_CELLS_PER_CALL = 1 << 20


class Nodes(NamedTuple):
    """Node voltages and cell currents of solved crossbars, each float64 [..., batch, rows, cols].

    They are on the CPU if the inputs' device has no float64.
    """

    word_line: Tensor
    """Volts on the word line at each cross-point."""
    bit_line: Tensor
    """Volts on the bit line at each cross-point."""
    cell_current: Tensor
    """Amperes through each cell, from word line to bit line."""


def solve(conductance: Tensor, voltages: Tensor, hardware: Hardware | None = None) -> Tensor:
    """Returns the output currents of crossbars, solving their wires and cells exactly.

    Args:
        conductance: [..., rows, cols] siemens.
        voltages: [..., batch, rows] volts, or one [rows] vector. Leading dimensions broadcast.

    Returns:
        [..., batch, cols] amperes, in float64 if either input is, else in float32. Exact gradients
        reach both inputs.
    """
    hardware = or_default(hardware)
    conductance, voltages = checked_circuit(conductance, voltages, hardware)
    if voltages.dim() == 1:
        return solve(conductance, voltages[None], hardware).squeeze(-2)
    with torch.autocast(voltages.device.type, enabled=False):
        # Past this many vectors it is cheaper to solve for the unit vectors and multiply.
        if hardware.linear and voltages.shape[-2] > min(conductance.shape[-2:]):
            return voltages @ linear_response(conductance, hardware)
        return circuit_currents(conductance, voltages, hardware, differentiable=True)


def transfer_matrix(conductance: Tensor, hardware: Hardware | None = None) -> Tensor:
    """Returns differentiable [..., rows, cols] siemens `E`: `currents = voltages @ E` for linear cells."""
    hardware = or_default(hardware)
    if not hardware.linear:
        raise ValueError("a transfer matrix needs Ohmic() cells and no transistor; use solve() instead")
    return linear_response(checked_conductance(conductance, hardware), hardware)


def solve_nodes(conductance: Tensor, voltages: Tensor, hardware: Hardware | None = None) -> Nodes:
    """Like `solve`, but gives every node's voltage and every cell's current, without gradients."""
    hardware = or_default(hardware)
    conductance, voltages = checked_circuit(conductance, voltages, hardware)
    if voltages.dim() == 1:
        return Nodes(*(field.squeeze(-3) for field in solve_nodes(conductance, voltages[None], hardware)))
    if not has_float64(voltages.device):
        conductance, voltages = conductance.cpu(), voltages.cpu()
    leading, crossbars, drive = _flatten(conductance.double(), voltages.double())
    _, nodes = native.run(crossbars, drive, hardware, with_nodes=True)
    return Nodes(*nodes.reshape(*leading, *nodes.shape[1:]).unbind(-3))


def circuit_currents(
    conductance: Tensor, voltages: Tensor, hardware: Hardware, *, differentiable: bool = False
) -> Tensor:
    """Like `solve`, but skips the input checks and always solves the circuit once for each vector."""
    leading, crossbars, drive = _flatten(conductance, voltages)
    step = max(1, _CELLS_PER_CALL // math.prod(conductance.shape[-2:]))
    parts = []
    for cells, volts in zip(crossbars.split(step), drive.split(step), strict=True):
        solved, _ = native.run(cells, volts, hardware)
        parts.append(with_exact_gradient(solved, cells, volts, hardware) if differentiable else solved)
    currents = parts[0] if len(parts) == 1 else torch.cat(parts)
    return currents.reshape(*leading, *currents.shape[1:]).mT


def linear_response(conductance: Tensor, hardware: Hardware) -> Tensor:
    """Like `transfer_matrix`, but skips the input checks."""
    rows, cols = conductance.shape[-2:]
    if not any(native.wires(hardware)):
        return conductance.clone()
    if rows > cols:
        # By reciprocity, driving the bit lines and sensing the word lines gives the same matrix.
        return linear_response(conductance.flip(-2, -1).mT, mirrored(hardware)).flip(-2, -1).mT.contiguous()
    crossbars = conductance.reshape(-1, rows, cols)
    matrices, left = native.transfer_by_series(crossbars.detach(), hardware)
    if len(left):
        matrices[left] = circuit_currents(crossbars[left], native.unit_vectors(crossbars)[0], hardware)
    return transfer_with_gradient(matrices, crossbars, hardware).view(conductance.shape)


def linearised_response(conductance: Tensor, amplitude: float, hardware: Hardware) -> Tensor:
    """Returns the transfer matrix with each cell replaced by its secant at `amplitude` volts."""
    return linear_response(secant(conductance, amplitude, hardware), linear_hardware(hardware))


def with_gradient(
    currents: Tensor, voltages: Tensor, response: Tensor, amplitude: float, hardware: Hardware
) -> Tensor:
    """Gives exact `currents` the gradient of the `response` that was linearised at `amplitude`."""
    voltages = as_linear_cells_see(voltages, amplitude, hardware)
    return currents + (voltages - voltages.detach()) @ response


def as_linear_cells_see(voltages: Tensor, amplitude: float, hardware: Hardware) -> Tensor:
    """Returns the volts at which a typical cell, linearised at `amplitude`, gives its true current."""
    # A transistor may flatten the curve, so with one the plain secant is the safer guess.
    if hardware.linear or hardware.transistor is not None:
        return voltages
    typical = voltages.new_tensor((hardware.g_on + hardware.g_off) / 2)
    current = hardware.memristor.current(typical, voltages, hardware.v_read)
    return current / secant(typical, amplitude, hardware)


def _flatten(conductance: Tensor, voltages: Tensor) -> tuple[tuple[int, ...], Tensor, Tensor]:
    """Returns the batch shape, [crossbars, rows, cols] siemens and [crossbars, rows, batch] volts."""
    leading = np.broadcast_shapes(conductance.shape[:-2], voltages.shape[:-2])
    parts = (part.expand(*leading, -1, -1) for part in (conductance, voltages.mT))
    crossbars, drive = (part.reshape(math.prod(leading), *part.shape[-2:]) for part in parts)
    return leading, crossbars, drive
