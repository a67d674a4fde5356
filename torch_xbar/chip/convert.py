"""The one call."""

import functools
import os
from collections.abc import Iterable, Mapping
from typing import Any

from torch import nn

from .._checks import integer
from .._devices import cpu_by_default
from ..circuit.hardware import Hardware, or_default
from ..defects.defect_map import DefectMap
from ..defects.faults import as_defects
from ..defects.files.reading import read_defects
from ..mapping.mitigation import DEFAULT, Mitigation, as_mitigation
from ..mapping.stuck import LayerDefects, stuck_map
from ..nn.layers import crossbar_layers
from ..nn.physical import plain_tensors
from .batches import Data
from .programming import Job, program
from .selection import Selector, as_selectors, per_layer
from .surgery import place_layers


@cpu_by_default()
def convert(
    model: nn.Module,
    hardware: Hardware | Mapping[str, Hardware] | None = None,
    *,
    defects: LayerDefects | Mapping[str, LayerDefects] | str | os.PathLike[str] = 0.0,
    mitigation: str | Mitigation | Mapping[str, str | Mitigation] = DEFAULT,
    calibration: Data | None = None,
    seed: int = 0,
    exclude: Selector | Iterable[Selector] = (),
    progress: bool | None = None,
) -> Any:
    """Returns a copy of `model`, in eval mode, whose matrix products run on simulated crossbars.

    `hardware`, `defects` and `mitigation` each take one value, or a dict from layer names and patterns
    such as "layer3.*" to values. The most specific key wins; layers under no key get the default.

    Args:
        model: Any module, or a single layer. It is left untouched.
        hardware: The crossbars. None is `Hardware()`.
        defects: A rate, a `Defects`, or measured maps: a `DefectMap`, one for each tile (as a list, or
            a dict by tile number), or a file or folder that `read_defects` opens.
        mitigation: "none", or any of "rs", "oc", "oc-a", "pm" and "fit" joined by "+"; or a `Mitigation`.
        calibration: Unlabelled inputs like those the chip will see; never the test set. Without them,
            each sample is scaled on its own and the methods assume white inputs.
        seed: With a layer's name and array shapes, it fixes the defects and the noise.
        exclude: Names, patterns and types of layers that stay digital.
        progress: Whether to show progress bars. None shows them in a terminal.
    """
    seed = integer("seed", seed)
    if isinstance(defects, str | os.PathLike):
        defects = read_defects(defects)
    with plain_tensors():
        chip = place_layers(model, as_selectors(exclude))
    layers = crossbar_layers(chip)
    every_name = list(chip.named_modules(remove_duplicate=False))
    names = {
        name: [alias for alias, module in every_name if module is layer] for name, layer in layers.items()
    }
    hardwares = per_layer("hardware", hardware, None, names)
    mitigations = per_layer("mitigation", mitigation, DEFAULT, names)
    defect_specs = per_layer("defects", defects, 0.0, names)
    if len(layers) > 1 and _is_measured(defects):
        raise ValueError(
            f"a defect map describes one layer, but this model has {len(layers)}; "
            f"name the layer, as in defects={{{next(iter(layers))!r}: ...}}"
        )

    jobs = {}
    for name, layer in layers.items():
        own_hardware, spec = or_default(hardwares[name]), defect_specs[name]
        spec = spec if _is_measured(spec) else as_defects(spec)
        stuck = functools.partial(stuck_map, spec, hardware=own_hardware, seed=seed, name=name)
        jobs[layer] = Job(own_hardware, as_mitigation(mitigations[name]), seed, stuck)
    program(chip, jobs, calibration, progress)
    return chip


def _is_measured(defects: Any) -> bool:
    if isinstance(defects, Mapping):
        return not all(isinstance(key, str) for key in defects)
    return isinstance(defects, DefectMap | list | tuple)
