"""The steps of tuning."""

import functools
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .._util.progress import Advance
from .._util.threads import in_parallel
from ..batching.batches import Batch
from ..nn.base import Call, XbarLayer
from ..nn.counters import ClippingMeter
from ..nn.paths.chain import with_bias
from .feed import Feed
from .objective import Answer, Objective
from .parameters import CellParameters, DigitalParameters

_WARM_UP = 0.05
# The wires' attenuation follows the cells slowly, so the circuits are solved only this often.
_STEPS_PER_SOLVE = 50


class Descent:
    def __init__(self, objective: Objective, feed: Feed, noise: torch.Generator, advance: Advance) -> None:
        self._objective, self.feed, self._noise, self._advance = objective, feed, noise, advance

    def run(
        self, tunables: Mapping[XbarLayer, CellParameters | DigitalParameters], steps: int, rate: float
    ) -> None:
        """Adam, with a rate that rises briefly and then falls to nothing."""
        parameters = [parameter for own in tunables.values() for parameter in own.parameters()]
        optimiser = torch.optim.Adam(parameters, betas=(0.9, 0.99), eps=1e-15, foreach=True)
        for step in range(steps):
            with torch.enable_grad():
                answer = functools.partial(self.answer, tunables, read=step)
                loss, gradients = self._objective.gradients(next(self.feed), answer, parameters)
            if not math.isfinite(loss):
                raise ValueError(f"the loss is {loss} at step {step + 1}; check the data and the loss")
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient
            optimiser.param_groups[0]["lr"] = rate * min((step + 1) / (_WARM_UP * steps), 1 - step / steps)
            optimiser.step()
            for own in tunables.values():
                own.constrain((step + 1) / steps)
            if (step + 1) % _STEPS_PER_SOLVE == 0:
                in_parallel(lambda own: own.solve(), tunables.values())
            self._advance(1)

    def judge(self, tunables: Mapping[XbarLayer, CellParameters], batches: list[Batch]) -> float:
        """The mean loss, which is infinite if it is no number."""
        total = sum(
            float(self._objective(batch, self.answer(tunables, read=turn)))
            for turn, batch in enumerate(batches)
        )
        return math.inf if math.isnan(total) else total / len(batches)

    def answer(
        self,
        tunables: Mapping[XbarLayer, CellParameters | DigitalParameters],
        *,
        read: int = 0,
        noisy: bool = True,
    ) -> Answer:
        """Layers as their tunables stand, and the others as programmed. `read` seeds the latter's noise."""
        weights = {}
        for layer, own in tunables.items():
            matrix, shift = own.weights(self._noise if noisy else None)
            weights[layer] = layer.geometry.to_weight(matrix), shift
        started: set[XbarLayer] = set()

        def programmed(call: Call) -> Tensor:
            if call.layer not in started:  # each run of the chip is taken back, its count of reads too
                call.layer.array.reads = (read + 1) << 32
                started.add(call.layer)
            return call.analog(ClippingMeter())

        def answer(call: Call) -> Tensor:
            layer, x, bias, geometry = call
            if layer not in weights:
                return programmed(call)
            weight, shift = (each.to(x.dtype) for each in weights[layer])
            if isinstance(tunables[layer], DigitalParameters):
                return programmed(call) + geometry.apply(x, weight, shift)
            return geometry.apply(x, weight, with_bias(bias, shift, x.dtype))

        return answer
