"""An affine chain as one weight and bias, which runs at the float layer's speed."""

from typing import NamedTuple

from torch import Tensor

from ...mapping.encoding import folds
from ..geometry import Geometry
from . import repeatable
from .chain import Chain, with_bias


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
        """There is none if a current flows at rest and each sample scales it in its own way."""
        periphery, at_rest = chain.periphery, chain.at_rest()
        if periphery.full_scale is None and at_rest.any():
            return None
        weight = geometry.to_weight(chain.kept_matrix(like.dtype))
        per_volt = 0 if periphery.full_scale is None else periphery.full_scale / chain.array.hardware.v_read
        shift = periphery.shift + at_rest * per_volt
        return cls(weight.to(like.device), shift.to(like.dtype).to(like.device) if shift.any() else None)

    def run(self, x: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
        return repeatable.apply(geometry, x, self.weight, with_bias(bias, self.shift, x.dtype))
