"""Evening out a layer's inputs, so that a few large ones do not take the converters' and the cells' range."""

import torch
from torch import Tensor

from .channels import Channels
from .interface import Method

# A channel's size is at least this share of the mean, since one that was quiet in the sample may not stay so.
_FLOOR = 0.05
# The norm that measures a channel. Peaks set the ranges, unless a rotation turns them into sums of squares.
_NORM, _NORM_IF_ROTATED = 8, 2


class Equalisation(Method):
    """`eq`: centres each input channel, and moves scale between it and its weights."""

    name = "eq"

    def transform_inputs(self, channels: Channels) -> Channels:
        x, weights, rotates = channels.inputs.flatten(2), channels.weights, Rotation.name in channels.names
        centre = x.mean(2, keepdim=True)
        # Inputs that are never negative would lose a bit of the DAC to their sign.
        if not (channels.sample.signed or rotates) and 2 * (x - centre).abs().max() >= x.max():
            centre.zero_()
        # Each column gets its own scale, so only its proportions matter.
        weights /= weights.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
        weights /= weights.norm(dim=(1, 2), keepdim=True).clamp(min=1)
        norm = _NORM_IF_ROTATED if rotates else _NORM
        gain = (_sizes(weights.flatten(2), norm) / _sizes(x - centre, norm)).sqrt()
        return channels.equalised(centre=centre[..., 0], gain=gain)


def _sizes(values: Tensor, norm: int) -> Tensor:
    """The norms of [groups, channels, n] values, which it overwrites, relative to their mean."""
    sizes = values.div_(values.abs().max().clamp(min=1e-30)).pow_(norm).sum(2) ** (1 / norm)
    return sizes / sizes.mean().clamp(min=1e-30) + _FLOOR


class Rotation(Method):
    """`rot`: mixes the input channels, which spreads a large input or weight over all the word lines."""

    name = "rot"

    def transform_inputs(self, channels: Channels) -> Channels:
        # Without random signs, what the channels have in common would gather on one word line.
        signs = channels.rng.choice([-1.0, 1.0], channels.transform.gain.shape)
        return channels.equalised(gain=torch.from_numpy(signs)).rotated()
