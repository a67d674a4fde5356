"""Feeding a DAC's bits to the word lines over several reads."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...circuit.hardware import Hardware
from .converters import dac_steps, straight_through


class Pulse(NamedTuple):
    """One read's volts, and its share of the result. An input's shares add up to one."""

    volts: Tensor
    share: Tensor


def count_reads(hardware: Hardware, signed: Tensor | None) -> int:
    """Returns the reads that one vector takes. A `signed` DAC's sign bit may leave a slice empty."""
    if hardware.dac_bits is None or hardware.input_slices == 1:
        return 1
    magnitude = hardware.dac_bits - (signed is not None and bool(signed))
    return -(-magnitude // (hardware.pulse_bits or 1))


def slice_inputs(volts: Tensor, signed: Tensor, hardware: Hardware) -> Iterator[Pulse]:
    """Cuts a DAC's volts into reads, the lowest bits first. `signed` is a scalar, or has a flag a sample.

    Each pulse has its input's sign, and the largest digit that a read can have drives `v_read`.
    """
    if hardware.dac_bits is None or hardware.input_slices == 1:
        yield Pulse(volts, volts.new_ones(()))
        return
    radix, steps = 2 ** (hardware.pulse_bits or 1), dac_steps(hardware.dac_bits, signed).to(volts)
    # Magnitudes, since torch rounds down many times faster than it rounds towards zero.
    codes = volts.detach().abs().mul_(steps / hardware.v_read).round_().minimum(steps)
    signs = volts.detach().sign() if signed.any() else None
    reads = count_reads(hardware, None if signed.dim() else signed)
    for read in range(reads):
        digits = codes
        if read < reads - 1:
            codes = (digits * (1 / radix)).floor_()
            digits.sub_(codes, alpha=radix)
        largest = (steps / radix**read).floor().clamp(max=radix - 1)
        own = digits.mul_(hardware.v_read / largest.clamp(min=1))
        if signs is not None:
            own *= signs
        yield Pulse(straight_through(volts, own), largest * radix**read / steps)


def amplitude(volts: Tensor, signed: bool, hardware: Hardware) -> float:
    """The volts at which a cell's secant is, to first order, its best linear fit over these inputs."""
    cubes = squares = volts.new_zeros(())
    for pulse, share in slice_inputs(volts, torch.tensor(signed), hardware):
        size = pulse.abs()
        cubes, squares = cubes + share**2 * size.pow(3).sum(), squares + share**2 * size.square().sum()
    return float(cubes / squares)
