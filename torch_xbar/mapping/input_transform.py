"""A digital change to a layer's inputs before its DACs, which the weights and the bias undo exactly."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._util.threads import in_parallel, scratch, slices
from .layout import Inputs

# A rotation makes several passes over its values, so it takes no more at once than stay in the cache.
_CACHED_VALUES, _LEAST_RUN = 1 << 17, 64


class InputTransform(NamedTuple):
    """The crossbars get  (input − centre) × gain  of each channel; if it `rotates`, mixed by `hadamard`.

    `centre` and `gain` are [groups, channels of a group]. Padding counts as inputs that are zero.
    """

    centre: Tensor
    gain: Tensor
    rotates: bool

    def apply(self, x: Tensor) -> Tensor:
        """Transforms [samples, channels, ...] inputs."""
        parts = x.unflatten(1, self.gain.shape).split(
            max(1, _CACHED_VALUES // max(1, math.prod(x.shape[1:])))
        )
        centre, gain = (each.to(x).view(*each.shape, *[1] * (x.dim() - 2)) for each in self[:2])
        return torch.cat([self._rotated((part - centre) * gain, 2) for part in parts]).flatten(1, 2)

    def of_vectors(self, vectors: Tensor) -> Tensor:
        """Transforms [unrolled inputs, n] vectors."""
        given = vectors.reshape(1, self.gain.numel(), -1)
        result = scratch(*given.shape, dtype=given.dtype)
        parts = slices(given.shape[2], max(_LEAST_RUN, _CACHED_VALUES // self.gain.numel()))
        in_parallel(lambda part: result[..., part].copy_(self.apply(given[..., part])), parts)
        return result.view(vectors.shape)

    def of_inputs(self, inputs: Inputs) -> Inputs:
        """What calibration would have seen. `wanted` stays the whole output."""
        vectors = self.of_vectors(inputs.vectors)
        low, high = map(float, vectors.aminmax())
        # All the data is taken to exceed its sample by as much as it did before.
        excess = inputs.peak / (float(inputs.vectors.abs().max()) or inputs.peak)
        signed = inputs.signed or low < 0 or self.rotates or bool(self.centre.any() or (self.gain < 0).any())
        peak = max(-low, high) * excess or inputs.peak
        return dataclasses.replace(inputs, vectors=vectors, peak=peak, signed=signed)

    def of_weights(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """Returns what crossbars must hold for [groups, inputs, outputs] weights, and the bias must add."""
        matrix = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
        held = self._by_channel(matrix) / self.gain.to(matrix)[..., None, None]
        return self._rotated(held, 1).flatten(1, 2), self._at_centre(matrix.double())

    def undone(self, held: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `of_weights`: the weights and the bias by which the layer's own inputs go."""
        matrix = self._rotated(self._by_channel(held), 1) * self.gain.to(held)[..., None, None]
        return matrix.flatten(1, 2), -self._at_centre(matrix.flatten(1, 2))

    def blocks(self) -> list[int]:
        """The sizes of the runs of a group's channels that are rotated together, if any."""
        return _blocks(self.gain.shape[1]) if self.rotates else []

    def _by_channel(self, matrix: Tensor) -> Tensor:
        return matrix.unflatten(1, (self.gain.shape[1], -1))

    def _at_centre(self, matrix: Tensor) -> Tensor:
        return (self.centre.to(matrix)[:, None] @ self._by_channel(matrix).sum(2)).flatten()

    def _rotated(self, values: Tensor, dim: int) -> Tensor:
        return hadamard(values, dim) if self.rotates else values


def hadamard(values: Tensor, dim: int) -> Tensor:
    """Multiplies along `dim` by Sylvester's matrices, scaled so that they are their own inverses.

    The blocks are the powers of two that add up to its length, largest first. Only sums and differences of
    two numbers are taken, so the result's bits do not depend on the batch or on the threads.
    """
    parts = []
    for part in values.split(_blocks(values.shape[dim]), dim):
        size = part.shape[dim]
        for _ in range(size.bit_length() - 1):
            even, odd = part.unflatten(dim, (size // 2, 2)).unbind(dim + 1)
            part = torch.cat([even + odd, even - odd], dim)
        parts.append(part * size**-0.5)
    return torch.cat(parts, dim) if len(parts) > 1 else parts[0]


def _blocks(length: int) -> list[int]:
    return [1 << bit for bit in reversed(range(length.bit_length())) if length >> bit & 1]
