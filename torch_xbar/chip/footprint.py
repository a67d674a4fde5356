"""Estimating the memory that a conversion will take, so that one that cannot fit is refused at once."""

from collections.abc import Mapping

from .._util.memory import require_memory
from ..mapping.encoding import folds
from ..mapping.packing import is_packed
from ..mapping.tiling import Tiling
from ..nn.base import XbarLayer
from ..nn.job import Job

# Bytes for each cell of the piece that is being planned.
_WORKING = 100


def estimate(jobs: Mapping[XbarLayer, Job], tilings: Mapping[XbarLayer, Tiling]) -> float:
    """The bytes that programming these layers and running them will add. It errs on the low side."""
    kept = sum(_kept(job, tilings[layer]) for layer, job in jobs.items())
    # The largest layer is planned first, beside a float64 map of its stuck cells.
    largest = max(jobs, key=lambda layer: tilings[layer].cells)
    tiling = tilings[largest]
    first = _kept(jobs[largest], tiling) + 8 * tiling.cells
    return max(kept, first) + _WORKING * tiling.pieces()[0].tiling.cells


def check_fits(jobs: Mapping[XbarLayer, Job], tilings: Mapping[XbarLayer, Tiling]) -> None:
    weights = sum(tiling.weights for tiling in tilings.values())
    advice = "leave some layers digital with exclude=, or spare the model's copy with inplace=True"
    require_memory(estimate(jobs, tilings), f"programming {weights / 1e6:,.1f} million weights", advice)


def _kept(job: Job, tiling: Tiling) -> float:
    """One layer's bytes: its state, and what its fast path runs on."""
    hardware, cells, weights = job.hardware, tiling.count * tiling.rows * tiling.cols, tiling.weights
    # The solver needs the cells of a nonlinear circuit unpacked.
    siemens, mask = (4, 1 / 8) if is_packed(weights) and hardware.linear else (8, 1)
    size = cells * (siemens * (1 + bool(hardware.write_noise)) + mask)
    size += 8 * tiling.count * (2 * tiling.rows + 5 * tiling.width)
    if job.mitigation.compensates:
        size += weights * (mask + (0 if is_packed(weights) else 8))
    if folds(hardware):
        return size + 4 * weights
    return size + 4 * cells * ((1 if hardware.linear else 4) + bool(hardware.read_noise))
