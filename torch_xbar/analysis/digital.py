"""What stays digital in a chip: which modules, why, and their share of the multiply-adds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._torch.modules import PACKED_RECURRENT_WEIGHTS, parameter_table
from ..batching.batches import Batch
from ..capture import weights
from ..capture.calls import unwatched
from ..capture.tracing import Lineage, Tracer
from ..capture.weights import EXCLUDED, REASON, UNREGISTERED, UNTRACED, Place
from ..nn.base import Call, XbarLayer
from ..nn.intercept.products import Product
from ..nn.intercept.sources import sources_of


@dataclass(frozen=True)
class DigitalLayer:
    """A module whose weights are used digitally, and why."""

    name: str
    kind: str
    reason: str


def digital_layers(chip: nn.Module) -> list[DigitalLayer]:
    matrices = {place.module for place in weights.digital_matrices(chip)}
    registered = [
        DigitalLayer(name, parametrize.type_before_parametrizations(module).__name__, reason)
        for name, module in chip.named_modules()
        if "parametrizations" not in name.split(".") and (reason := _why_digital(module, matrices))
    ]
    return registered + [
        DigitalLayer(name, type(module).__name__, UNREGISTERED) for name, module in weights.unregistered(chip)
    ]


def _why_digital(module: nn.Module, matrices: set[nn.Module]) -> str | None:
    if isinstance(module, XbarLayer):
        return module.digital_user and f"{module.digital_user} computes with its float weight"
    sources = sources_of(module).values()
    if user := next(filter(None, (source.digital_user for source in sources)), None):
        return f"{user} computes with its float weight"
    if (reason := getattr(module, REASON, EXCLUDED)) != EXCLUDED:
        return reason
    parametrizations = getattr(module, "parametrizations", {})
    if module not in matrices and (sources or any(map(sources_of, parametrizations.values()))):
        return None
    return getattr(module, REASON, "not a linear or convolution layer") if _has_weights(module) else None


def _has_weights(module: nn.Module) -> bool:
    parameters = parameter_table(module).values()
    if any(isinstance(value, Tensor) for value in parameters) or parametrize.is_parametrized(module):
        return True
    # Quantised and frozen layers keep their weights outside `parameters()`.
    return getattr(module, "weight", None) is not None or hasattr(module, PACKED_RECURRENT_WEIGHTS)


def share_of_weights(chip: nn.Module) -> float:
    """Returns the share of the matrix weights, embeddings aside, that are on crossbars."""
    analog = weights.analog_weights(chip)
    return analog / (analog + sum(weights.digital_matrices(chip).values()))


class WorkCounter:
    """Counts a chip's analog and digital multiply-adds as it runs. `answer` computes its crossbar layers."""

    def __init__(self, chip: nn.Module, answer: Callable[[Call], Tensor]) -> None:
        self._chip, self._answer = chip, answer
        self._analog = self._digital = self._calls = 0
        self._counted_digital: set[Place] = set()
        self._tracer = Tracer(chip, self._multiply, self._call, routes=True)

    def run(self, batch: Batch) -> None:
        with self._tracer.watching(batch.inputs), unwatched():  # a share of nothing is an answer too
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
        """Returns the share of the multiply-adds that ran on crossbars.

        Weights that cannot be traced, as in a custom kernel, count as running as often as the others.
        """
        digital = weights.digital_matrices(self._chip)
        hidden = {place: count for place, count in digital.items() if self._works_unseen(place)}
        hidden |= {place: place.tensor.numel() for place in _also_used_digitally(self._chip)}
        unseen = sum(count for place, count in hidden.items() if place not in self._counted_digital)
        seen = max(0.0, 1 - unseen / (weights.analog_weights(self._chip) + sum(digital.values())))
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
