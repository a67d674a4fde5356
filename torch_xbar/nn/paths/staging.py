"""What is done to a layer's inputs before any path gets them: their transform, and unrolling."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import Geometry
from .chain import Chain, Path, in_full_precision

# Unrolled values at once, so that they stay in the cache; but never so few vectors that lanes are idle.
_CHUNK_VALUES, _LEAST_VECTORS = 1 << 19, 256


def is_staged(chain: Chain, geometry: Geometry) -> bool:
    return chain.periphery.input_gain is not None or _unrolls(chain, geometry)


def _unrolls(chain: Chain, geometry: Geometry) -> bool:
    """A convolution's windows overlap, so they must be copied before each can have its own scale."""
    return chain.array.hardware.input_scale == "vector" and bool(geometry.kernel)


def staged(chain: Chain, samples: Tensor, geometry: Geometry) -> Iterator[tuple[Tensor, Geometry]]:
    """Yields [samples, channels, *space] inputs as the DACs get them, in parts, each with its geometry."""
    if (transform := chain.periphery.transform(samples)) is not None:
        samples, geometry = geometry.extended(samples)
        samples = transform.apply(samples)
    if not _unrolls(chain, geometry):
        yield samples, geometry
        return
    flat = Geometry.of_matrix(*geometry.matrix_shape)
    most = max(_LEAST_VECTORS, _CHUNK_VALUES // flat.in_channels)
    for vectors in geometry.unroll(geometry.windows(samples), most):
        yield vectors.T[..., None], flat


class Staged(NamedTuple):
    chain: Chain
    path: Path

    @property
    def name(self) -> str:
        return self.path.name

    @in_full_precision
    def run(self, x: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
        samples = geometry.as_samples(x)
        parts = [self.path.run(part, bias, own) for part, own in staged(self.chain, samples, geometry)]
        y = torch.cat(parts) if len(parts) > 1 else parts[0]
        if _unrolls(self.chain, geometry):
            y = y.view(len(samples), *geometry.output_space(samples), y.shape[1]).movedim(-1, 1).contiguous()
        return geometry.like_input(y, x)
