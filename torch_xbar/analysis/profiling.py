"""Bit accuracy, layer by layer."""

import collections
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from .._devices import cpu_by_default
from .._progress import progress_bar
from ..chip.batches import Batches, Data, evaluating
from ..nn.layers import Call, XbarLayer, answering, crossbar_layers
from .metrics import ErrorTally
from .table import Table


@dataclass(frozen=True)
class LayerProfile:
    """One layer's precision.

    Attributes:
        crossbars, crossbar: How many crossbars it has, and the rows and columns of the largest.
        bits, worst_bits: Against the float layer on the same input, by the mean and the largest error.
        accumulated_bits, accumulated_worst_bits: Against the float network, so with all earlier errors.
            They are NaN if the two networks called the layer in different ways.
    """

    name: str
    crossbars: int
    crossbar: tuple[int, int]
    bits: float
    worst_bits: float
    accumulated_bits: float
    accumulated_worst_bits: float


class Profile(Table[LayerProfile]):
    """`rows` has each layer that ran, and `idle` the names of those that did not."""

    def __init__(self, rows: list[LayerProfile], idle: list[str]) -> None:
        self.rows, self.idle = rows, idle

    def _cells(self) -> list[Sequence[str]]:
        bits = ("own input\nmean bits", "\nworst", "accumulated\nmean bits", "\nworst")
        lines: list[Sequence[str]] = [("layer", "crossbars", "size", *bits)]
        for row in self.rows:
            figures = (row.bits, row.worst_bits, row.accumulated_bits, row.accumulated_worst_bits)
            size = "{}×{}".format(*row.crossbar)
            lines.append((row.name or "(model)", str(row.crossbars), size, *(f"{x:.1f}" for x in figures)))
        return lines

    def _notes(self) -> list[str]:
        return [f"Did not run: {', '.join(self.idle)}"] if self.idle else []


@cpu_by_default()
def profile(chip: nn.Module, data: Data, *, batch_size: int = 32, progress: bool | None = None) -> Profile:
    """Compares each converted layer with its float self, one batch at a time. Labels are not needed."""
    layers, batches = crossbar_layers(chip), Batches(data, batch_size)
    own: dict[XbarLayer, ErrorTally] = collections.defaultdict(ErrorTally)
    accumulated: dict[XbarLayer, ErrorTally] = collections.defaultdict(ErrorTally)
    reference: dict[XbarLayer, list[Tensor]] = collections.defaultdict(list)
    diverged: set[XbarLayer] = set()

    def remember(call: Call) -> Tensor:
        exact = call.exact()
        reference[call.layer].append(exact.clone())  # the next layer may work in place
        return exact

    def compare(call: Call) -> Tensor:
        actual, earlier = call.analog(), reference[call.layer]
        own[call.layer].add(call.exact(), actual)
        if earlier and earlier[0].shape == actual.shape:
            accumulated[call.layer].add(earlier.pop(0), actual)
        else:
            diverged.add(call.layer)
        return actual

    with evaluating(chip), progress_bar("Profiling", batches.count, progress) as advance:
        for batch in batches:
            reference.clear()
            for answer in (remember, compare):
                with answering(answer):
                    batch.through(chip)
            advance(1)

    def bits(tally: ErrorTally) -> tuple[float, float]:
        return tally.bits(), tally.bits(worst=True)

    rows = [
        LayerProfile(
            name,
            layer.tiling.count,
            (layer.tiling.rows, layer.tiling.cols),
            *bits(own[layer]),
            *((float("nan"), float("nan")) if layer in diverged else bits(accumulated[layer])),
        )
        for name, layer in layers.items()
        if own[layer].count
    ]
    return Profile(rows, [name for name, layer in layers.items() if not own[layer].count])
