"""A chip over its life: new defects and drift, and repair by planning again."""

import warnings
from typing import Any

import torch
from torch import nn

from .._checks import integer, number
from .._seeds import stream
from ..defects.faults import Defects, add_random, as_defects
from ..mapping.mitigation import Mitigation, as_mitigation
from ..nn.base import blaming, crossbar_layers
from ..nn.job import Job
from ..nn.physical import checksum, plain_tensors
from .batches import CALIBRATION_BATCH, Batches, Data
from .programming import program
from .reproducible import reproducibly
from .snapshot import working_on


def age(
    chip: nn.Module,
    defects: float | str | Defects = 0.0,
    *,
    drift: float = 0.0,
    drift_spread: float = 0.0,
    seed: int = 0,
    inplace: bool = False,
) -> Any:
    """Returns a copy of `chip` after wear. Its row orders, compensation and old defects stay as they were.

    Args:
        defects: The share of all cells that get stuck now, chosen among the healthy ones.
        drift: The share of its conductance that a healthy cell loses on average; negative for a gain.
        drift_spread: The standard deviation of that share from cell to cell.
        seed: Fixes which cells fail and how each drifts.
        inplace: Ages `chip` itself.
    """
    defects, seed = as_defects(defects), integer("seed", seed)
    drift, drift_spread = number("drift", drift, low=-1, high=1), number("drift_spread", drift_spread, high=1)
    with plain_tensors(), working_on(chip, inplace) as aged:
        for layer in crossbar_layers(aged).values():
            array, hardware, stuck = layer.array, layer.hardware, layer.stuck_map()
            # The state in each label makes a second round of ageing with the same seed draw afresh.
            rng = stream(seed, layer.name, "ageing", int(array.stuck.count_nonzero()))
            with blaming(layer.name):
                add_random(stuck, layer.tiling.present(), defects, hardware, rng)
            rng = stream(seed, layer.name, "drift", checksum(array.conductance))
            kept = torch.from_numpy(rng.normal(1 - drift, drift_spread, stuck.shape))
            drifted = (array.conductance.cpu() * kept).clamp(hardware.g_off, hardware.g_on)
            conductance = (drifted * layer.tiling.present()).where(stuck.isnan(), stuck)
            array.set_buffers(
                target=array.conductance if array.target is None else array.target,
                conductance=conductance.to(array.conductance.device),
                stuck=~stuck.isnan().to(array.stuck.device),
            )
    return aged


def repair(
    chip: nn.Module,
    *,
    mitigation: str | Mitigation | None = None,
    calibration: Data | None = None,
    inplace: bool = False,
    progress: bool | None = None,
) -> Any:
    """Returns a copy of `chip`, planned and programmed again around all of its present defects.

    `mitigation` defaults to each layer's own. A chip keeps no calibration data, so pass it again.
    `inplace` repairs `chip` itself.
    """
    layers = list(crossbar_layers(chip).values())
    if calibration is None and any(layer.periphery.full_scale is not None for layer in layers):
        warnings.warn("this chip was calibrated, but is repaired without calibration data", stacklevel=2)
    with reproducibly(layers[0].seed), working_on(chip, inplace) as repaired:
        jobs = {
            layer: Job(
                layer.hardware,
                layer.mitigation if mitigation is None else as_mitigation(mitigation),
                layer.seed,
                lambda tiling, layer=layer: layer.stuck_map(),  # type: ignore[misc]
            )
            for layer in crossbar_layers(repaired).values()
        }
        data = None if calibration is None else Batches(calibration, CALIBRATION_BATCH, repaired)
        program(repaired, jobs, data, progress)
    return repaired
