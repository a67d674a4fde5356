"""Programming cells: the conductances that can be targeted, and their write and read noise."""

import torch
from torch import Tensor

from .devices.tables import Spread
from .hardware import Hardware


def nearest_level(wanted: Tensor, hardware: Hardware) -> Tensor:
    """Returns the programmable conductances nearest to `wanted`, in siemens."""
    low, high = hardware.programmable
    if isinstance(hardware.levels, tuple):
        levels = wanted.new_tensor(hardware.levels)
        return levels[torch.bucketize(wanted.contiguous(), (levels[1:] + levels[:-1]) / 2)]
    if isinstance(hardware.levels, int):
        step = (high - low) / (hardware.levels - 1)
        wanted = low + ((wanted - low) / step).round() * step
    return wanted.clamp(low, high)


def level_siemens(hardware: Hardware) -> Tensor:
    """Returns the conductance of each level, rising, in float64. The hardware must have levels."""
    if isinstance(hardware.levels, int):
        return torch.linspace(*hardware.programmable, hardware.levels, dtype=torch.float64)
    return torch.tensor(hardware.levels, dtype=torch.float64)


def as_written(target: Tensor, draws: Tensor, hardware: Hardware) -> Tensor:
    """Returns the siemens of cells programmed to `target`, with write noise from standard normal `draws`."""
    if isinstance(hardware.write_noise, Spread):
        # A measured spread reaches past the ends of the range, so only the cell's physics bounds it.
        return physical(target + hardware.write_noise.errors(target, draws), hardware)
    return (target * (1 + hardware.write_noise * draws)).clamp(hardware.g_off, hardware.g_on)


def physical(conductance: Tensor, hardware: Hardware) -> Tensor:
    """Clamps siemens to the range that the cell model describes."""
    return conductance.clamp(*hardware.memristor.conductance_limits(hardware.v_read))


def read_share(conductance: Tensor, hardware: Hardware) -> Tensor:
    """Returns the read noise of freshly written cells, as a standard deviation over their conductance."""
    if not isinstance(hardware.read_noise, Spread):
        return conductance.new_tensor(hardware.read_noise).expand_as(conductance)
    return torch.where(conductance > 0, hardware.read_noise(conductance) / conductance, 0)
