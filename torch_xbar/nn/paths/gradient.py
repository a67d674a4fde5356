"""The chain's gradient, for outputs that were computed without one."""

import torch
from torch import Tensor

from ..._gradients import is_differentiated
from ...circuit.solver import as_linear_cells_see
from .. import clipping
from ..geometry import Geometry
from .chain import Chain


def with_gradient(
    y: Tensor, samples: Tensor, bias: Tensor | None, chain: Chain, geometry: Geometry
) -> Tensor:
    """`y` and `samples` are [samples, channels, *space]. It passes straight through converters and noise."""
    if bias is not None and is_differentiated(bias):
        y = y + (bias - bias.detach()).to(y.dtype).view(-1, *[1] * len(geometry.kernel))
    if not is_differentiated(samples):
        return y
    hardware = chain.array.hardware
    with clipping.Meter().counting():  # these conversions were counted already
        volts, per_volt = chain.periphery.drive(samples, hardware)
    seen = as_linear_cells_see(volts, float(chain.array.amplitude), hardware)
    terms = [(volts, chain.kept_matrix(volts.dtype))]
    if seen is not volts:
        terms.append((seen - volts, chain.shared(_analog_matrix)))
    for signal, matrix in terms:
        weight = geometry.to_weight(matrix)
        linear = geometry.apply(signal, weight, None) * per_volt
        y = y + (linear - linear.detach())
    return y


def _analog_matrix(chain: Chain) -> Tensor:
    return chain.matrix(torch.float32, digital=False)
