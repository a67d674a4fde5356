"""Checking the conductances and voltages that users bring."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .devices.cells import IVTable
from .devices.tables import SLACK
from .hardware import Hardware

# Each thread's workspace takes 96 bytes a cell, so this is 400 MB a thread.
MAX_CELLS = 2048 * 2048


def checked_circuit(conductance: Any, voltages: Any, hardware: Hardware) -> tuple[Tensor, Tensor]:
    """Validates a user's crossbars and inputs, and brings them to one dtype."""
    conductance, voltages = checked_conductance(conductance, hardware), real("voltages", voltages)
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


def checked_conductance(conductance: Any, hardware: Hardware) -> Tensor:
    conductance = real("conductance", conductance)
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
        allowed = f"0 (open) or between {low:.3g} and {high:.3g} S for {hardware.memristor}"
        raise ValueError(f"conductance must be {allowed}, but spans {least:.3g} to {most:.3g} S")


def real(name: str, values: Any) -> Tensor:
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, not {tensor.dtype}")
    # A sum is far quicker, but may itself overflow.
    if not tensor.sum().isfinite() and not tensor.isfinite().all():
        raise ValueError(f"{name} contains NaN or infinity")
    return tensor if tensor.dtype == torch.float64 else tensor.float()
