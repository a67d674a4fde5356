"""Calibrating and programming all the layers of a chip."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn

from .._progress import progress_bar
from .._seeds import stream
from .._threads import reproducibly
from ..circuit.hardware import Hardware
from ..mapping.layout import Inputs
from ..mapping.methods.parasitics import is_hopeless, too_resistive
from ..mapping.mitigation import Mitigation
from ..mapping.plan import plan_layer
from ..mapping.tiling import Tiling
from ..nn.layers import XbarLayer, blaming
from ..nn.physical import plain_tensors
from .batches import Data, evaluating
from .calibration import in_running_order, observe


class Job(NamedTuple):
    """What one layer is to be programmed with. `stuck` builds its stuck map, which is large, on demand."""

    hardware: Hardware
    mitigation: Mitigation
    seed: int
    stuck: Callable[[Tiling], Tensor]


def program(
    chip: nn.Module, jobs: dict[XbarLayer, Job], calibration: Data | None, progress: bool | None
) -> None:
    """Programs the layers in place. Requests that cannot work are refused before any is started."""
    tilings = {layer: _checked_tiling(layer, job) for layer, job in jobs.items()}
    seed = next(iter(jobs.values())).seed
    # One last bit can change which row goes where, and a loader may shuffle.
    with reproducibly(seed), plain_tensors(), evaluating(chip):
        samplers, leading = (
            ({}, None) if calibration is None else observe(chip, jobs, calibration, seed, progress)
        )
        waiting = dict(jobs)
        with progress_bar(
            "Programming", sum(tiling.weights for tiling in tilings.values()), progress
        ) as advance:

            def program_layer(layer: XbarLayer, on_chip: Inputs | None = None) -> None:
                job, tiling = waiting.pop(layer), tilings[layer]
                inputs = samplers.pop(layer).inputs() if samplers else None
                if on_chip is not None and inputs is not None:
                    # The ranges must cover all the data, of which `on_chip` saw the first part.
                    peak, signed = max(inputs.peak, on_chip.peak), inputs.signed or on_chip.signed
                    inputs = dataclasses.replace(on_chip, peak=peak, signed=signed)
                plan = plan_layer(
                    layer.geometry.to_matrix(layer.float_weight.cpu()).contiguous(),
                    job.stuck(tiling),
                    tiling,
                    job.hardware,
                    job.mitigation,
                    inputs,
                    stream(job.seed, layer.name, "programming"),
                    lambda share: advance(share * tiling.weights),
                )
                layer.install(plan, job.hardware, job.mitigation, job.seed)

            def program_each(layers: list[XbarLayer]) -> None:
                for layer in layers:
                    with blaming(layer.name):
                        program_layer(layer)

            fitted = {layer for layer, job in jobs.items() if "fit" in job.mitigation}
            program_each([layer for layer in jobs if layer not in fitted])
            if fitted and leading is not None:
                in_running_order(chip, leading, fitted, seed, program_layer)
            program_each(list(waiting))
    for layer in jobs:
        layer.array.reads = 0


def _checked_tiling(layer: XbarLayer, job: Job) -> Tiling:
    with blaming(layer.name):
        tiling = Tiling(*layer.geometry.matrix_shape, job.hardware)
        if is_hopeless(tiling.rows, tiling.cols, job.hardware):
            problem = too_resistive(tiling.rows, tiling.cols, job.hardware)
            if "pm" in job.mitigation or "fit" in job.mitigation:
                raise ValueError(problem)
            warnings.warn(f"layer {layer.name!r}: {problem}", stacklevel=5)
    return tiling
