"""How a whole model's multiply-adds with weights divide between its crossbars and digital arithmetic."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from ..chip.batches import Batch
from ..chip.tracing import Lineage, Tracer
from ..chip.weights import REASON, UNTRACED, Place, analog_weights, digital_matrices
from ..nn.base import Call, XbarLayer
from ..nn.products import Product
from ..nn.sources import sources_of


def share_of_weights(chip: nn.Module) -> float:
    """The share of the matrix weights, embeddings aside, that are on crossbars."""
    analog = analog_weights(chip)
    return analog / (analog + sum(digital_matrices(chip).values()))


class WorkCounter:
    """Runs batches through a chip, with `answer` for its crossbar layers, and counts."""

    def __init__(self, chip: nn.Module, answer: Callable[[Call], Tensor]) -> None:
        self._chip, self._answer = chip, answer
        self._analog = self._digital = self._calls = 0
        self._counted_digital: set[Place] = set()
        self._tracer = Tracer(chip, self._multiply, self._call, routes=True)

    def run(self, batch: Batch) -> None:
        with self._tracer.watching(batch.inputs):
            batch.through(self._chip)

    def _call(self, call: Call) -> Tensor:
        y = self._answer(call)
        self._analog, self._calls = self._analog + call.geometry.multiply_adds(y), self._calls + 1
        return y

    def _multiply(self, product: Product, lineage: Lineage) -> Tensor:
        calls, y = self._calls, product.compute()
        if self._calls == calls and any(place.is_weight for place in lineage.places):
            self._digital += product.geometry.multiply_adds(y)
            self._counted_digital |= lineage.places
        return y

    def analog_share(self) -> float:
        """Weights that work out of sight, as in a custom kernel, count as running as often as the others."""
        digital = digital_matrices(self._chip)
        hidden = {place: count for place, count in digital.items() if self._works_unseen(place)}
        hidden |= {place: place.tensor.numel() for place in _also_used_digitally(self._chip)}
        unseen = sum(count for place, count in hidden.items() if place not in self._counted_digital)
        seen = max(0.0, 1 - unseen / (analog_weights(self._chip) + sum(digital.values())))
        return seen * self._analog / max(1, self._analog + self._digital)

    def _works_unseen(self, place: Place) -> bool:
        untraced = getattr(place.module, REASON, None) == UNTRACED
        opaque = isinstance(place.module, torch.jit.ScriptModule) or place.is_packed
        return untraced or opaque or place in self._tracer.touched


def _also_used_digitally(chip: nn.Module) -> Iterator[Place]:
    for module in chip.modules():
        yield from (Place(module, name) for name, source in sources_of(module).items() if source.digital_user)
        if isinstance(module, XbarLayer) and module.digital_user:
            yield Place(module, "float_weight")
