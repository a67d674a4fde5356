"""An affine chain as one weight and bias, which runs at the float layer's speed.

During a conversion it runs on every core, with the same bits at any number of them.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.threads import idle_threads, is_torch_held, scratch, slices
from ...mapping.encoding import folds
from ..geometry import Geometry, is_channels_last
from .chain import Chain, with_bias, working_dtype
from .kernel import window_arguments

_CHUNK_VALUES = 1 << 20
_NARROWEST = 512


def apply_repeatably(geometry: Geometry, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Computes a float layer. While torch is held to one thread, the extension does so where it can."""
    if not is_torch_held() or not _suits_kernel(x, weight):
        return geometry.apply(x, weight, bias)
    samples, matrix = geometry.as_samples(x), geometry.to_matrix(weight).mT.contiguous()
    inputs, outputs, significance, decoders = _plain_layer(*geometry.matrix_shape)
    shift = x.new_zeros(geometry.out_channels) if bias is None else bias.to(x).contiguous()
    space = geometry.output_space(samples)
    y = scratch(len(samples), geometry.out_channels, math.prod(space))
    with idle_threads():
        for part in slices(len(samples), max(1, _CHUNK_VALUES * len(samples) // samples.numel())):
            windows = window_arguments(geometry.windows(samples[part]), geometry)
            scale = x.new_ones(part.stop - part.start)
            torch.ops.torch_xbar.run_layer(
                y[part], *windows, scale, shift, 0, inputs, outputs, matrix, significance, decoders
            )
    return geometry.like_input(y.view(*y.shape[:2], *space), x)


@functools.lru_cache(64)
def _plain_layer(groups: int, inputs: int, outputs: int) -> tuple[Tensor, ...]:
    """A weight as it lies in memory, seen as equal tiles side by side that need no decoding."""
    width = next(width for width in range(min(outputs, _NARROWEST), outputs + 1) if outputs % width == 0)
    return (
        torch.arange(groups * inputs).view(groups, 1, 1, -1).repeat(1, 1, outputs // width, 1),
        torch.arange(groups * outputs).view(groups, -1, width),
        torch.ones(1, dtype=torch.float32),
        torch.tensor([1, 0, 0, 0], dtype=torch.float32).repeat(groups * outputs),
    )


def _suits_kernel(x: Tensor, weight: Tensor) -> bool:
    plain = type(x) is Tensor and x.is_cpu and weight.is_cpu and x.dtype == weight.dtype == torch.float32
    plain = plain and not is_channels_last(x) and not is_channels_last(weight)
    return plain and x.numel() > 0 and not torch.is_grad_enabled() and not torch.is_autocast_enabled("cpu")


class Fold(NamedTuple):
    weight: Tensor
    shift: Tensor | None

    @property
    def name(self) -> str:
        return "fold"

    @staticmethod
    def applies(chain: Chain, x: Tensor) -> bool:
        return chain.is_unwatched and folds(chain.array.hardware)

    @classmethod
    def of(cls, chain: Chain, like: Tensor, geometry: Geometry) -> "Fold | None":
        """Returns None if a current flows at rest and each sample scales it in its own way."""
        periphery, at_rest = chain.periphery, chain.at_rest()
        if (periphery.full_scale is None or chain.array.hardware.input_scale == "vector") and at_rest.any():
            return None
        dtype = like.dtype if periphery.input_gain is None else working_dtype(like)
        matrix, at_centre = periphery.undone(chain.kept_matrix(dtype))
        weight = geometry.to_weight(matrix.to(like.dtype))
        per_volt = 0 if periphery.full_scale is None else periphery.full_scale / chain.array.hardware.v_read
        shift = (periphery.shift + at_rest * per_volt).cpu() + at_centre
        return cls(weight.to(like.device), shift.to(like.dtype).to(like.device) if shift.any() else None)

    def run(self, x: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
        return apply_repeatably(geometry, x, self.weight, with_bias(bias, self.shift, x.dtype))
