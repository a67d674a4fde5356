"""Measures how often a chip's arrays are read on some data, and the power that a read takes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._util.progress import progress_bar
from ...batching.batches import Batches, Data
from ...capture.snapshot import evaluating
from ...chip.calibration import Sampler
from ...circuit.solver import solve_nodes
from ...nn.base import Call, XbarLayer, crossbar_layers
from ...nn.counters import Fallbacks
from ..digital import WorkCounter

# A layer's budget of cell solves for measuring its power, and the fewest and most vectors that it samples.
_CELL_SOLVES, _FEWEST, _MOST = 1 << 19, 16, 1024


class Activity(NamedTuple):
    vectors_per_sample: float
    read_power: float
    """Watts that all the layer's word-line drivers deliver during an average read."""
    sent_to_solver: float | None


def measure_activity(
    chip: nn.Module, data: Data, progress: bool | None
) -> tuple[dict[XbarLayer, Activity], WorkCounter]:
    batches, meters = Batches(data, 32, chip), Meters(chip)
    samples, work = 0, WorkCounter(chip, meters.answer)
    with evaluating(chip), progress_bar("Measuring", batches.count, progress) as advance:
        for batch in batches:
            work.run(batch)
            samples += batch.samples
            advance(1)
    return meters.activity(samples), work


class Meters:
    """Counts each layer's input vectors, and measures its power in one call out of `every`."""

    def __init__(self, chip: nn.Module, every: int = 1) -> None:
        self._meters = {layer: _PowerMeter(layer) for layer in crossbar_layers(chip).values()}
        self._every = every

    def answer(self, call: Call) -> Tensor:
        if (meter := self._meters.get(call.layer)) is None or not call.x.numel():
            return call.analog()
        if not meter.calls % self._every:
            meter.measure(call)
        with meter.fallbacks.counting():
            y = call.analog()
        meter.calls, meter.vectors = meter.calls + 1, meter.vectors + y.numel() // call.geometry.out_channels
        return y

    def activity(self, samples: int) -> dict[XbarLayer, Activity]:
        return {
            layer: Activity(meter.vectors / samples, meter.read_power(), meter.fallbacks.share)
            for layer, meter in self._meters.items()
        }


class _PowerMeter:
    """Sums every read's power with ideal wires, and corrects it by solving a sample of the reads."""

    def __init__(self, layer: XbarLayer) -> None:
        self._layer, self.fallbacks, tiling = layer, Fallbacks(), layer.tiling
        vectors = min(_MOST, max(_FEWEST, _CELL_SOLVES // tiling.cells))
        self._sampler = Sampler(layer, layer.seed, most=vectors)
        self._squared_volts = torch.zeros(tiling.groups * tiling.inputs, dtype=torch.float64)
        self.calls = self.vectors = 0

    def measure(self, call: Call) -> None:
        for read in call.layer.drive(call):
            self._sampler.add(read)
            windows = read.geometry.windows(read.x.square().sum(0, keepdim=True))
            self._squared_volts += windows.reshape(len(self._squared_volts), -1).sum(1).cpu()

    def read_power(self) -> float:
        inputs = self._sampler.inputs()
        return 0.0 if inputs is None else self._total_power(inputs.vectors) / self._sampler.seen

    def _total_power(self, vectors: Tensor) -> float:
        layer, tiling = self._layer, self._layer.tiling
        shuffle = layer.array.active_shuffle()
        order = None if shuffle is None else shuffle.order.cpu()
        volts = tiling.spread(vectors.double(), order=order)
        squares = tiling.spread(self._squared_volts[:, None], order=order)
        cells, solved = layer.array.part("conductance").cpu(), 0.0
        for part in tiling.batches():
            for drive in volts[part].mT.split(math.ceil(_CELL_SOLVES / cells[part].numel()), 1):
                drawn = solve_nodes(cells[part], drive, layer.hardware).cell_current.sum(3)
                solved += float((drive * drawn).sum())
        row_siemens = cells.sum(2, keepdim=True)
        ideal, sampled = (float((each * row_siemens).sum()) for each in (squares, volts.square()))
        return ideal * (solved / sampled if sampled else 1)
