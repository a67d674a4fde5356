"""The steps of tuning."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..._progress import Advance
from ..._threads import in_parallel
from ...mapping.knobs import Knobs, Trims
from ...nn.base import Call, XbarLayer
from ...nn.clipping import Meter
from ...nn.paths.chain import with_bias
from ..batches import Batch
from .objective import Answer, Objective

_WARM_UP = 0.05
# The wires' attenuation follows the cells slowly, so the circuits are solved only this often.
_STEPS_PER_SOLVE = 50


class Descent(NamedTuple):
    """`noise` has a generator for each of the layers' devices."""

    objective: Objective
    batches: Iterator[Batch]
    noise: Mapping[torch.device, torch.Generator]
    advance: Advance

    def run(self, knobs: Mapping[XbarLayer, Knobs | Trims], steps: int, rate: float) -> None:
        """Adam, with a rate that rises briefly and then falls to nothing."""
        parameters = [parameter for own in knobs.values() for parameter in own.parameters()]
        optimiser = torch.optim.Adam(parameters, betas=(0.9, 0.99), eps=1e-15, foreach=True)
        for step in range(steps):
            with torch.enable_grad():
                loss = self.objective(next(self.batches), self.answer(knobs, read=step))
            if not math.isfinite(loss.item()):
                raise ValueError(f"the loss is {loss.item()} at step {step + 1}; check the data and the loss")
            if not loss.requires_grad:
                raise ValueError(
                    "no gradient leads from the loss to a crossbar layer, so there is nothing to tune"
                )
            # Unlike `backward`, this leaves the model's own parameters without gradients.
            gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient
            optimiser.param_groups[0]["lr"] = rate * min((step + 1) / (_WARM_UP * steps), 1 - step / steps)
            optimiser.step()
            for own in knobs.values():
                own.constrain((step + 1) / steps)
            if (step + 1) % _STEPS_PER_SOLVE == 0:
                in_parallel(lambda own: own.solve(), knobs.values())
            self.advance(1)

    def answer(
        self, knobs: Mapping[XbarLayer, Knobs | Trims], *, read: int = 0, noisy: bool = True
    ) -> Answer:
        """Layers as their knobs stand, and the others as programmed. `read` seeds the latter's noise."""
        weights = {}
        for layer, own in knobs.items():
            matrix, shift = own.weights(self.noise[layer.float_weight.device] if noisy else None)
            weights[layer] = layer.geometry.to_weight(matrix), shift
        started: set[XbarLayer] = set()

        def programmed(call: Call) -> Tensor:
            if call.layer not in started:  # each run of the chip is taken back, its count of reads too
                call.layer.array.reads = (read + 1) << 32
                started.add(call.layer)
            return call.analog(Meter())

        def answer(call: Call) -> Tensor:
            layer, x, bias, geometry = call
            if layer not in weights:
                return programmed(call)
            weight, shift = (each.to(x.dtype) for each in weights[layer])
            if isinstance(knobs[layer], Trims):
                return programmed(call) + geometry.apply(x, weight, shift)
            return geometry.apply(x, weight, with_bias(bias, shift, x.dtype))

        return answer
