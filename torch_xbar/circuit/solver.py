"""Currents, transfer matrices and node voltages of batches of crossbars."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._devices import has_float64
from . import native
from .adjoint import transfer_with_gradient, with_exact_gradient
from .hardware import Hardware, mirrored, or_default
from .iv_table import IVTable
from .linearise import linear_hardware, secant
from .tables import SLACK

# Each thread's workspace takes 96 bytes a cell, so this is 400 MB a thread.
MAX_CELLS = 2048 * 2048
# Cells handed to the operator at once, which bounds the memory of its factors.
_CELLS_PER_CALL = 1 << 20


class Nodes(NamedTuple):
    """The inside of a solved crossbar. Each field is [..., batch, rows, cols], in float64.

    They are on the CPU if the inputs' device has no float64.
    """

    word_line: Tensor
    """Volts on the word line at each cross-point."""
    bit_line: Tensor
    """Volts on the bit line at each cross-point."""
    cell_current: Tensor
    """Amperes through each cell, from word line to bit line."""


def solve(conductance: Tensor, voltages: Tensor, hardware: Hardware | None = None) -> Tensor:
    """The currents that crossbars deliver, with their wires and cells solved exactly.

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
    """The [..., rows, cols] siemens `E` with `currents = voltages @ E` for linear cells, with gradients."""
    hardware = or_default(hardware)
    if not hardware.linear:
        raise ValueError("a transfer matrix needs Ohmic() cells and no transistor; use solve() instead")
    return linear_response(_checked_conductance(conductance, hardware), hardware)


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
    """`solve` for inputs known to be valid, always one solve a vector."""
    leading, crossbars, drive = _flatten(conductance, voltages)
    step = max(1, _CELLS_PER_CALL // math.prod(conductance.shape[-2:]))
    parts = []
    for cells, volts in zip(crossbars.split(step), drive.split(step), strict=True):
        solved, _ = native.run(cells, volts, hardware)
        parts.append(with_exact_gradient(solved, cells, volts, hardware) if differentiable else solved)
    currents = parts[0] if len(parts) == 1 else torch.cat(parts)
    return currents.reshape(*leading, *currents.shape[1:]).mT


def linear_response(conductance: Tensor, hardware: Hardware) -> Tensor:
    """`transfer_matrix` for inputs known to be valid."""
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
    """The transfer matrix with each cell replaced by its secant at `amplitude` volts."""
    return linear_response(secant(conductance, amplitude, hardware), linear_hardware(hardware))


def with_gradient(
    currents: Tensor, voltages: Tensor, response: Tensor, amplitude: float, hardware: Hardware
) -> Tensor:
    """Gives exact `currents` the gradient of the `response` that was linearised at `amplitude`."""
    voltages = as_linear_cells_see(voltages, amplitude, hardware)
    return currents + (voltages - voltages.detach()) @ response


def as_linear_cells_see(voltages: Tensor, amplitude: float, hardware: Hardware) -> Tensor:
    """The volts at which a typical cell, linearised at `amplitude`, conducts what it really does."""
    # A transistor may flatten the curve, so with one the plain secant is the safer guess.
    if hardware.linear or hardware.transistor is not None:
        return voltages
    typical = voltages.new_tensor((hardware.g_on + hardware.g_off) / 2)
    return hardware.memristor.current(typical, voltages, hardware.v_read) / secant(
        typical, amplitude, hardware
    )


def checked_circuit(conductance: Any, voltages: Any, hardware: Hardware) -> tuple[Tensor, Tensor]:
    """Validates a user's crossbars and inputs, and brings them to one dtype."""
    conductance, voltages = _checked_conductance(conductance, hardware), _real("voltages", voltages)
    shapes = f"conductance is {list(conductance.shape)} and voltages is {list(voltages.shape)}"
    if voltages.dim() == 0 or voltages.shape[-1] != conductance.shape[-2]:
        raise ValueError(f"voltages must be [..., batch, rows] with one value a row, but {shapes}")
    try:
        np.broadcast_shapes(conductance.shape[:-2], voltages.shape[:-2])
    except ValueError:
        raise ValueError(f"the leading dimensions must broadcast, but {shapes}") from None
    if conductance.device != voltages.device:
        raise ValueError(f"conductance is on {conductance.device} but voltages is on {voltages.device}")
    cell = hardware.memristor
    if isinstance(cell, IVTable) and voltages.numel() and voltages.abs().max() > cell.reach * (1 + SLACK):
        raise ValueError(f"voltages reach {voltages.abs().max():.3g} V, beyond what was measured in {cell}")
    dtype = torch.promote_types(conductance.dtype, voltages.dtype)
    return conductance.to(dtype), voltages.to(dtype)


def _checked_conductance(conductance: Any, hardware: Hardware) -> Tensor:
    conductance = _real("conductance", conductance)
    if conductance.dim() < 2 or 0 in conductance.shape[-2:]:
        raise ValueError(f"conductance must be [..., rows, cols], not {list(conductance.shape)}")
    rows, cols = conductance.shape[-2:]
    if rows * cols > MAX_CELLS:
        raise ValueError(f"a {rows}×{cols} crossbar is beyond the limit of {MAX_CELLS:,} cells; use tiles")
    check_conductance_values(conductance, hardware)
    return conductance


def check_conductance_values(conductance: Tensor, hardware: Hardware) -> None:
    """Raises unless every cell is open or within what the cell model describes."""
    if conductance.numel() == 0:
        return
    least, most = (float(end) for end in conductance.detach().aminmax())
    if not math.isfinite(least + most):
        raise ValueError("conductance contains NaN or infinity")
    if least < 0:
        raise ValueError(f"conductance must not be negative, but reaches {least:.3g} S")
    low, high = hardware.memristor.conductance_limits(hardware.v_read)
    if most > high or (least < low and ((conductance > 0) & (conductance < low)).any()):
        raise ValueError(
            f"conductance must be 0 (open) or between {low:.3g} and {high:.3g} S for {hardware.memristor}, "
            f"but spans {least:.3g} to {most:.3g} S"
        )


def _real(name: str, values: Any) -> Tensor:
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, not {tensor.dtype}")
    # A sum is far quicker, but may itself overflow.
    if not tensor.sum().isfinite() and not tensor.isfinite().all():
        raise ValueError(f"{name} contains NaN or infinity")
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def _flatten(conductance: Tensor, voltages: Tensor) -> tuple[tuple[int, ...], Tensor, Tensor]:
    """The common leading shape, [crossbars, rows, cols] siemens and [crossbars, rows, batch] volts."""
    leading = np.broadcast_shapes(conductance.shape[:-2], voltages.shape[:-2])
    crossbars, drive = (
        part.expand(*leading, -1, -1).reshape(math.prod(leading), *part.shape[-2:])
        for part in (conductance, voltages.mT)
    )
    return leading, crossbars, drive
