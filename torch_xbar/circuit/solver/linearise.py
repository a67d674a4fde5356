"""The linear cell that conducts the same as a real one, transistor included, at one voltage."""

import itertools

import torch
from torch import Tensor

from ..devices.cells import IVTable, Ohmic
from ..hardware import Hardware


def linear_hardware(hardware: Hardware) -> Hardware:
    """Returns the same hardware with ohmic cells and no transistor."""
    return hardware if hardware.linear else hardware.replace(memristor=Ohmic(), transistor=None)


def secant(conductance: Tensor, amplitude: float, hardware: Hardware) -> Tensor:
    """Returns current over voltage, in siemens, of whole cells with `amplitude` volts across them."""
    if hardware.linear:
        return conductance
    across = conductance.new_tensor(amplitude)
    if hardware.transistor is not None:
        # Bisect for the memristor's share of the voltage: it is monotonic whatever the curve.
        across, step = torch.full_like(conductance, amplitude / 2), amplitude / 2
        for _ in range(40):
            step /= 2
            current = hardware.memristor.current(conductance, across, hardware.v_read)
            across += step * torch.sign(amplitude - across - _channel_volts(current, hardware))
    return hardware.memristor.current(conductance, across, hardware.v_read) / amplitude


def conductance_for(slope: Tensor, amplitude: float, hardware: Hardware) -> Tensor:
    """Inverts `secant`: returns the siemens to program for a `slope`, within the cell's range."""
    (lowest, highest), cell = hardware.programmable, hardware.memristor
    if not hardware.linear:
        current = slope * amplitude
        across = (amplitude - _channel_volts(current, hardware)).clamp(min=amplitude * 1e-9)
        # At a fixed voltage the current is affine in G, or for a table between each two of its states.
        measured = cell.states(hardware.v_read) if isinstance(cell, IVTable) else []
        knots = [lowest, *(state for state in measured if lowest < state < highest), highest]
        amperes = (cell.current(slope.new_tensor(knot), across, hardware.v_read) for knot in knots)
        slope = torch.full_like(slope, lowest)
        for (start, low), (end, high) in itertools.pairwise(zip(knots, amperes, strict=True)):
            slope += ((current - low) / (high - low).clamp(min=1e-300)).clamp(0, 1) * (end - start)
    return slope.clamp(lowest, highest)


def _channel_volts(current: Tensor, hardware: Hardware) -> Tensor:
    """Volts across a transistor with a grounded source; infinite beyond its saturation current."""
    transistor = hardware.transistor
    if transistor is None:
        return current.new_zeros(())
    overdrive, squared = transistor.v_gate - transistor.v_th, 2 * current / transistor.gain
    return (squared / (overdrive + (overdrive**2 - squared).sqrt())).nan_to_num(torch.inf)
