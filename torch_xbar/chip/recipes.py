"""From the arguments of `convert` and `trainable` to what each layer is programmed with."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..circuit.hardware import Hardware, or_default
from ..mapping.mitigation import Mitigation, as_mitigation
from ..mapping.stuck import LayerDefects, as_layer_defects, faults_of, is_measured
from ..nn.job import Job
from .selection import per_layer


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
    """`names` lists all the names of each layer. A layer under no key gets the `default` mitigation."""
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
