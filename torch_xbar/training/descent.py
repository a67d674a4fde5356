"""What tuning minimises, the distance from the float model or the user's loss, and the steps that do so."""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.graph import allow_mutation_on_saved_tensors

from .._util.progress import Advance
from .._util.threads import in_parallel
from ..batching.batches import Batch
from ..batching.outputs import arguments_for, float_outputs
from ..capture.snapshot import leaving_no_state
from ..nn.base import Call, XbarLayer, answering
from ..nn.counters import ClippingMeter
from ..nn.paths.chain import with_bias
from .feed import Feed
from .parameters import CellParameters, DigitalParameters

Answer = Callable[[Call], Tensor]
Loss = Callable[[Any, Any], Tensor]

# What the layers' inputs count for together, beside the outputs. They say far more about each sample.
_INNER_WEIGHT = 8


class Objective:
    def __init__(self, chip: nn.Module, loss: Loss | None) -> None:
        self._chip, self._loss, self._overwrites = chip, loss, False

    def gradients(
        self, batch: Batch, answer: Callable[[], Answer], parameters: list[Tensor]
    ) -> tuple[float, Sequence[Tensor | None]]:
        """The loss and its gradients. The model's own parameters get none."""
        try:
            with allow_mutation_on_saved_tensors() if self._overwrites else contextlib.nullcontext():
                loss = self(batch, answer())
                if not loss.requires_grad:
                    raise ValueError(
                        "no gradient leads from the loss to a crossbar layer, so there is nothing to tune"
                    )
                return loss.item(), torch.autograd.grad(loss, parameters, allow_unused=True)
        except RuntimeError as error:
            # A model that was written for inference may overwrite what the gradient needs. The cure is slow.
            if self._overwrites or "modified by an inplace operation" not in str(error):
                raise
        self._overwrites = True
        return self.gradients(batch, answer, parameters)

    def __call__(self, batch: Batch, answer: Answer) -> Tensor:
        """The loss when `answer` gives the layers' outputs."""
        if self._loss is None:
            return self._distance(batch, answer)
        with self._running(answer):
            output = batch.through(self._chip)
        value = self._loss(*arguments_for(self._loss, output, batch.labels))
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"loss(output, target) must give a tensor with one number, not {found}")
        return value.sum()

    @contextlib.contextmanager
    def _running(self, answer: Answer) -> Iterator[None]:
        with leaving_no_state(self._chip), answering(answer):
            yield

    def _distance(self, batch: Batch, answer: Answer) -> Tensor:
        """A mean of relative squared errors. Later layers count for more, so earlier ones may serve them."""
        wanted: dict[XbarLayer, collections.deque[Tensor]] = collections.defaultdict(collections.deque)
        inner: list[tuple[Tensor, Tensor]] = []
        is_safe = torch.is_grad_enabled() and not self._overwrites  # autograd would notice a change

        def in_float(call: Call) -> Tensor:
            wanted[call.layer].append(call.x.clone())
            return call.exact()

        def on_chip(call: Call) -> Tensor:
            if wanted[call.layer]:
                inner.append((call.x if is_safe else call.x.clone(), wanted[call.layer].popleft()))
            return answer(call)

        with torch.no_grad(), self._running(in_float):
            expected = [tensor.clone() for tensor in float_outputs(batch.through(self._chip))]
        with self._running(on_chip):
            outputs = list(zip(float_outputs(batch.through(self._chip)), expected, strict=False))
        # Routers and detectors may part ways, and masked logits are infinite.
        outputs = [(a[b.isfinite()], b[b.isfinite()]) for a, b in outputs if a.shape == b.shape]
        depths = len(inner) * (len(inner) + 1) / 2
        terms = [(1 / len(outputs), *pair) for pair in outputs]
        terms += [(_INNER_WEIGHT * depth / depths, *pair) for depth, pair in enumerate(inner, 1)]
        errors = [
            weight * _relative_error(a, b) for weight, a, b in terms if a.shape == b.shape and b.numel()
        ]
        return sum(errors, torch.zeros(())) / (1 + _INNER_WEIGHT)


def _relative_error(actual: Tensor, wanted: Tensor) -> Tensor:
    actual, wanted = (each.to(torch.promote_types(each.dtype, torch.float32)) for each in (actual, wanted))
    power, mean = torch.dot(wanted.flatten(), wanted.flatten()) / wanted.numel(), wanted.mean()
    variance = (power - mean.square()).maximum(0.01 * power)
    return F.mse_loss(actual, wanted) * torch.where(variance > 1e-30, 1 / variance, 0)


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
            matrix, at_centre = layer.periphery.undone(matrix)
            weights[layer] = layer.geometry.to_weight(matrix), shift + at_centre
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
