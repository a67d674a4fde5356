"""Programming all the layers of a chip: each one's settings, its calibration, and their order."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._util.modes import plain_tensors
from .._util.private_draws import PrivateDraws
from .._util.progress import progress_bar
from .._util.threads import idle_threads, in_parallel, one_thread_each
from ..batching.batches import Batches
from ..capture.selection import per_layer
from ..capture.snapshot import evaluating
from ..circuit.hardware import Hardware, or_default
from ..mapping.layout import Inputs
from ..mapping.mitigation import Mitigation, as_mitigation
from ..mapping.plan import Plan
from ..mapping.stuck import LayerDefects, as_layer_defects, faults_of, is_measured
from ..nn.base import XbarLayer, blaming
from ..nn.job import Job, PlanWarnings
from .calibration import Observed, observe
from .footprint import check_fits
from .importance import importances
from .running_order import in_running_order


class Recipe(NamedTuple):
    hardware: Hardware
    mitigation: Mitigation
    defects: LayerDefects

    def job(self, name: str, seed: int) -> Job:
        faults = functools.partial(faults_of, self.defects, hardware=self.hardware, seed=seed, name=name)
        return Job(self.hardware, self.mitigation, seed, faults)


def recipes(
    names: Mapping[str, list[str]],
    hardware: Any,
    defects: Any,
    mitigation: Any,
    budget: float | None,
    *,
    default: str,
) -> dict[str, Recipe]:
    """Gives each layer its settings. `names` lists its aliases; under no key it gets the `default` method."""
    hardwares = per_layer("hardware", hardware, None, names)
    mitigations = per_layer("mitigation", mitigation, default, names)
    defect_specs = per_layer("defects", defects, 0.0, names)
    if len(names) > 1 and is_measured(defects):
        raise ValueError(
            f"a defect map describes one layer, but this model has {len(names)}; "
            f"name the layer, as in defects={{{next(iter(names))!r}: ...}}"
        )

    def recipe(name: str) -> Recipe:
        methods = as_mitigation(mitigations[name])
        methods = methods if budget is None else dataclasses.replace(methods, budget=budget)
        return Recipe(or_default(hardwares[name]), methods, as_layer_defects(defect_specs[name]))

    return {name: recipe(name) for name in names}


def program(
    chip: nn.Module, jobs: dict[XbarLayer, Job], calibration: Batches | None, progress: bool | None
) -> None:
    """Programs the layers in place. Requests that cannot work are refused before any is started."""
    tilings = {layer: job.checked_tiling(layer) for layer, job in jobs.items()}
    for job in jobs.values() if calibration is None else ():
        job.check_without_data()
    check_fits(jobs, tilings)
    seed, waiting, report = next(iter(jobs.values())).seed, dict(jobs), PlanWarnings()
    fitted = {layer for layer, job in jobs.items() if job.mitigation.any_method("fits_outputs")}
    missed: dict[XbarLayer, Tensor | None] = {}
    with evaluating(chip):
        observed = Observed({}, [])
        if calibration is not None:
            observed = observe(chip, jobs, fitted, calibration, seed, progress)
        samplers = observed.samplers
        importance = importances(chip, fitted, observed.kept[0], seed) if observed.kept else {}
        weights = sum(tiling.weights for tiling in tilings.values())
        with progress_bar("Programming", weights, progress) as advance:

            def plan(layer: XbarLayer, on_chip: Inputs | None = None) -> Plan:
                inputs = samplers.pop(layer).inputs() if layer in samplers else None
                if on_chip is not None and inputs is not None:
                    # The ranges must cover all the data, of which `on_chip` may have seen a part.
                    peak, signed = max(inputs.peak, on_chip.peak), inputs.signed or on_chip.signed
                    inputs = dataclasses.replace(on_chip, peak=peak, signed=signed)
                if inputs is not None:
                    inputs = dataclasses.replace(inputs, importance=importance.get(layer))
                return jobs[layer].plan(layer, tilings[layer], inputs, advance)

            def plan_by_name(layer: XbarLayer) -> Plan:
                with blaming(layer.name):
                    return plan(layer)

            def install(layer: XbarLayer, own: Plan) -> None:
                waiting.pop(layer).install(layer, own, report)
                missed[layer] = own.missed

            def program_layer(layer: XbarLayer, on_chip: Inputs) -> None:
                (own,) = in_parallel(lambda inputs: plan(layer, inputs), [on_chip])
                install(layer, own)

            def program_each(layers: list[XbarLayer]) -> None:
                # The largest go first: they need the most room, and would leave threads idle at the end.
                by_size = sorted(layers, key=lambda layer: -tilings[layer].weights)
                plans = dict(zip(by_size, in_parallel(plan_by_name, by_size), strict=True))
                for layer in layers:
                    install(layer, plans.pop(layer))

            program_each([layer for layer in jobs if layer not in fitted])
            if observed.kept:
                in_running_order(chip, observed, fitted, seed, program_layer)
            program_each(list(waiting))
    for layer in jobs:
        layer.array.reads = 0
        layer.array.stick_unnoticed(missed[layer])
    report.warn()


_ATEN = torch.ops.aten
# Each result is a comparison or one rounded operation, or in batch norm a whole plane is one thread's.
_SAME_ON_ANY_THREADS = {
    *(_ATEN.relu.default, _ATEN.relu_.default, _ATEN.hardtanh.default, _ATEN.hardtanh_.default),
    *(_ATEN.add.Tensor, _ATEN.add_.Tensor, _ATEN.max_pool2d_with_indices.default),
}


class _Reproducible(PrivateDraws):
    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        stored_norm = func is _ATEN.native_batch_norm.default and not args[5] and args[0].is_contiguous()
        if stored_norm or (func in _SAME_ON_ANY_THREADS and not kwargs):
            with idle_threads():
                return func(*args, **kwargs)
        return super().call(func, args, kwargs)


@contextlib.contextmanager
def reproducibly(seed: int) -> Iterator[None]:
    """Lets the seed alone decide a chip, though a loader shuffles or a last bit would move a row."""
    with one_thread_each(), _Reproducible(seed), plain_tensors():
        yield
