"""What tuning minimises: the distance from the float model, or the user's loss."""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.graph import allow_mutation_on_saved_tensors

from ..batching.batches import Batch
from ..batching.outputs import arguments_for, float_outputs
from ..capture.snapshot import leaving_no_state
from ..nn.base import Call, XbarLayer, answering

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
