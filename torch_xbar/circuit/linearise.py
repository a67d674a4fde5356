"""The linear cell that conducts the same as a real one, transistor included, at one voltage."""

import torch
from torch import Tensor

from .cells import Ohmic
from .hardware import Hardware


def linear_hardware(hardware: Hardware) -> Hardware:
    """The same wires with ohmic cells."""
    return hardware if hardware.linear else hardware.replace(memristor=Ohmic(), transistor=None)


def secant(conductance: Tensor, amplitude: float, hardware: Hardware) -> Tensor:
    """Current over voltage, in siemens, of whole cells with `amplitude` volts across them."""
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
    """The conductance to program so that a cell's `secant` is `slope` siemens, within its range."""
    if not hardware.linear:
        current = slope * amplitude
        across = (amplitude - _channel_volts(current, hardware)).clamp(min=amplitude * 1e-9)
        # At a fixed voltage every model's current is affine in G, so two points invert it.
        low, high = (
            hardware.memristor.current(slope.new_tensor(end), across, hardware.v_read)
            for end in (hardware.g_off, hardware.g_on)
        )
        slope = hardware.g_off + (current - low) / (high - low) * (hardware.g_on - hardware.g_off)
    return slope.clamp(hardware.g_off, hardware.g_on)


def _channel_volts(current: Tensor, hardware: Hardware) -> Tensor:
    """Volts across a transistor with a grounded source; infinite beyond its saturation current."""
    transistor = hardware.transistor
    if transistor is None:
        return current.new_zeros(())
    overdrive, squared = transistor.v_gate - transistor.v_th, 2 * current / transistor.gain
    return (squared / (overdrive + (overdrive**2 - squared).sqrt())).nan_to_num(torch.inf)
