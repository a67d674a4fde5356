"""The weights that crossbars and their digital terms apply together."""

import torch
from torch import Tensor

from ..circuit.hardware import Hardware
from .encoding import Encoding
from .tiling import reorder


def folds(hardware: Hardware) -> bool:
    """Whether those weights are all that there is to a layer."""
    return hardware.linear and not (hardware.read_noise or hardware.dac_bits or hardware.adc_bits)


def applied_weights(
    response: Tensor,
    encoding: Encoding,
    gain: Tensor,
    offset: Tensor,
    order: Tensor | None,
    coefficients: Tensor | None,
) -> Tensor:
    """[tiles, rows, width] weights, unshuffled, from [tiles, rows, cols] siemens. The rest are a `Plan`'s."""
    net = encoding.net(response) if coefficients is None else encoding.net(response) + coefficients
    weights = torch.addcmul(-offset[:, None], net, gain[:, None])
    return weights if order is None else reorder(weights, order.argsort(1))
