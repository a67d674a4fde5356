"""How often a chip's arrays are read on some data, and the power that a read takes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._progress import progress_bar
from ..chip.batches import Batches, Data, evaluating
from ..chip.calibration import Sampler
from ..circuit.solver import solve_nodes
from ..mapping.tiling import reorder
from ..nn.base import Call, XbarLayer, crossbar_layers
from ..nn.fallbacks import Fallbacks
from .work import WorkCounter

# Cell solves that a layer may spend on its estimate, and how many are held at once.
_CELL_SOLVES, _HELD = 1 << 24, 1 << 22


class Activity(NamedTuple):
    vectors_per_sample: float
    read_power: float
    """Watts that all the layer's word-line drivers deliver during an average read."""
    sent_to_solver: float | None


def measure_activity(
    chip: nn.Module, data: Data, progress: bool | None
) -> tuple[dict[XbarLayer, Activity], WorkCounter]:
    layers, batches = crossbar_layers(chip).values(), Batches(data, 32, chip)
    samplers = {layer: Sampler(layer, layer.seed) for layer in layers}
    fallbacks = {layer: Fallbacks() for layer in layers}

    def record(call: Call) -> Tensor:
        if call.x.numel():
            samples = call.geometry.as_samples(call.x).float()
            volts, _ = call.layer.periphery.drive(samples, call.layer.hardware)
            samplers[call.layer].add(call._replace(x=volts))
        with fallbacks[call.layer].counting():
            return call.analog()

    samples, work = 0, WorkCounter(chip, record)
    with evaluating(chip), progress_bar("Measuring", batches.count, progress) as advance:
        for batch in batches:
            work.run(batch)
            samples += batch.samples
            advance(1)
    activity = {
        layer: Activity(sampler.seen / samples, _read_power(layer, sampler), fallbacks[layer].share)
        for layer, sampler in samplers.items()
    }
    return activity, work


def _read_power(layer: XbarLayer, sampler: Sampler) -> float:
    inputs, tiling = sampler.inputs(), layer.tiling
    if inputs is None:
        return 0.0
    volts = tiling.spread(inputs.vectors[:, : min(1024, max(16, _CELL_SOLVES // tiling.cells))].double())
    if (shuffle := layer.array.active_shuffle()) is not None:
        volts = reorder(volts, shuffle.order)
    total = torch.zeros(())
    for part in tiling.batches():
        conductance = layer.array.conductance[part].cpu()
        for drive in volts[part].mT.split(math.ceil(_HELD / conductance.numel()), 1):
            drawn = solve_nodes(conductance, drive, layer.hardware).cell_current.sum(3)
            total += (drive * drawn).sum()
    return float(total) / volts.shape[2]
