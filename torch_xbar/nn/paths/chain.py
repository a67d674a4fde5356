"""The signal's path through a layer's crossbars, and its fold into one weight and bias.

input -> DAC -> unroll -> [row shuffle] -> crossbars -> ADC -> [compensation] -> decode, add tiles, bias
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...mapping.tiling import Tiling
from ..array import CrossbarArray
from ..geometry import Geometry
from ..periphery import Periphery

# Values that pass through the chain at once. This bounds its memory, and keeps it in the cache.
_CHUNK_VALUES = 1 << 20
_LEAST_VECTORS = 32


class Fold(NamedTuple):
    weight: Tensor
    shift: Tensor | None

    def run(self, x: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
        return geometry.apply(x, self.weight, with_bias(bias, self.shift, x.dtype))


class Chain(NamedTuple):
    tiling: Tiling
    array: CrossbarArray
    periphery: Periphery

    def run(self, x: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
        """The layer's output, in at least single precision."""
        tiling = self.tiling
        samples = geometry.as_samples(x.to(torch.promote_types(x.dtype, torch.float32)))
        volts, per_volt = self.periphery.drive(samples, self.array.hardware)
        windows = geometry.windows(volts)
        parts = [
            tiling.collect(self.through_tiles(tiling.spread(vectors)))
            for vectors in geometry.unroll(windows, self._chunk_vectors())
        ]
        y = torch.cat(parts, 1).unflatten(1, geometry.positions(windows)).transpose(0, 1)
        shift = with_bias(bias, self.periphery.working("shift", y), y.dtype)
        y = torch.addcmul(shift.view(-1, *[1] * len(geometry.kernel)), y.contiguous(), per_volt)
        return geometry.like_input(y, x)

    def fold(self, like: Tensor, geometry: Geometry) -> Fold | None:
        """The weight and bias of an affine chain.

        There are none if a current flows at rest and each sample scales it in its own way.
        """
        periphery = self.periphery
        matrix, at_rest = self.probe(self.through_tiles, like.dtype)
        self.array.forget()
        if periphery.full_scale is None and at_rest.any():
            return None
        weight = geometry.to_weight(self.tiling.merge(matrix))
        per_volt = 0 if periphery.full_scale is None else periphery.full_scale / self.array.hardware.v_read
        shift = periphery.shift + at_rest * per_volt
        return Fold(weight.to(like.device), shift.to(like.dtype).to(like.device) if shift.any() else None)

    def probe(self, affine: Callable[[Tensor], Tensor], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Sends zero and each unit vector through a function shaped like `through_tiles`.

        Returns its [tiles, rows, width] matrices and its [groups × outputs] result at zero.
        """
        tiling = self.tiling
        probes = torch.eye(tiling.rows, dtype=torch.float64, device=self.periphery.gain.device)
        at_rest = affine(probes.new_zeros(tiling.count, tiling.rows, 1))
        columns = [
            (affine(part.expand(tiling.count, -1, -1)) - at_rest).to(dtype)
            for part in probes.split(self._chunk_vectors(), 1)
        ]
        return torch.cat(columns, 2).mT, tiling.collect(at_rest)[:, 0]

    def through_tiles(self, volts: Tensor) -> Tensor:
        """[tiles, rows, n] volts to [tiles, width, n] decoded columns."""
        return self.periphery.decode(self.array(volts.mT), volts.mT, self.array.hardware)

    def _chunk_vectors(self) -> int:
        tiles, rows, cols = self.tiling.shape
        return max(_LEAST_VECTORS, _CHUNK_VALUES // (tiles * max(rows, cols)))


def with_bias(bias: Tensor | None, shift: Any, dtype: torch.dtype) -> Any:
    if bias is None:
        return shift
    return bias.to(dtype) if shift is None else bias.to(dtype) + shift
