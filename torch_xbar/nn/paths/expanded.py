"""Nonlinear cells by their expansion, in plain torch. It is the kernel's reference, and runs on a GPU."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...circuit.solver import circuit_currents
from .. import fallbacks
from ..geometry import Geometry
from .chain import Chain
from .precision import in_full_precision, working_dtype
from .trusted import Trusted, is_good_enough


class Expanded(NamedTuple):
    chain: Chain
    trusted: Trusted

    @property
    def name(self) -> str:
        return "expansion"

    @staticmethod
    def applies(chain: Chain, x: Tensor) -> bool:
        """Whoever computes in float64 wants more digits than the expansion has."""
        return chain.is_unwatched and not chain.array.hardware.linear and x.dtype != torch.float64

    @classmethod
    def of(cls, chain: Chain, like: Tensor, geometry: Geometry) -> "Expanded | None":
        if (trusted := chain.shared(Trusted.of)) is None:
            return None
        like = like.new_empty(0, dtype=working_dtype(like))
        return cls(chain, Trusted(trusted.expansion.like(like), trusted.error_weights.to(like)))

    @in_full_precision
    def run(self, x: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
        return self.chain.run_with(self._through_tiles, x, bias, geometry)

    def _through_tiles(self, volts: Tensor) -> Tensor:
        array, routed = self.chain.array, self.chain.routed(volts)
        currents, symptoms = self.trusted.expansion.currents(routed.detach().mT)
        estimate = (symptoms * self.trusted.error_weights[:, None]).sum((0, 2))
        doubtful = (~is_good_enough(estimate, symptoms[..., 0].sum(0))).nonzero()[:, 0]
        fallbacks.count(len(doubtful), len(estimate))
        if len(doubtful):
            conductance = array.working("conductance", volts)
            currents[..., doubtful] = circuit_currents(conductance, routed[:, doubtful], array.hardware).mT
        return self.chain.from_currents(array.sense(currents.mT, routed), volts)
