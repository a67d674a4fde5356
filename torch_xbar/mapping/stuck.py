"""Where a layer's cells are stuck.

A stuck map is [tiles, rows, cols] float64: the siemens of each stuck cell, and NaN elsewhere.
"""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from .._util.checks import integer, is_by_layer
from .._util.seeds import stream
from ..circuit.hardware import Hardware
from ..circuit.validation import check_conductance_values
from ..defects.defect_map import DefectMap
from ..defects.faults import Defects, Faults, add_random, as_defects
from ..defects.files.reading import read_defects
from .tiling import Tiling

_RATE = re.compile(r"\s*[-+]?[\d.,]+(e[-+]?\d+)?\s*%?\s*", re.IGNORECASE)

LayerDefects = float | Defects | DefectMap | Sequence[DefectMap] | Mapping[int, DefectMap]


def read_if_file(defects: Any) -> Any:
    """Text is a rate such as "10%", or else the name of a file or folder of measured maps."""
    is_rate = isinstance(defects, str) and _RATE.fullmatch(defects) and not os.path.exists(defects)
    return read_defects(defects) if isinstance(defects, str | os.PathLike) and not is_rate else defects


def is_measured(defects: Any) -> bool:
    """Whether it is one layer's maps."""
    return isinstance(defects, DefectMap | list | tuple | Mapping) and not is_by_layer(defects)


def as_layer_defects(defects: Any) -> LayerDefects:
    defects = read_if_file(defects)
    return defects if is_measured(defects) else as_defects(defects)


def faults_of(defects: LayerDefects, tiling: Tiling, hardware: Hardware, seed: int, name: str) -> Faults:
    """Draws random defects, or lays measured ones onto their tiles."""
    stuck = torch.full(tiling.shape, torch.nan, dtype=torch.float64)
    if isinstance(defects, DefectMap):
        defects = [defects]
    if isinstance(defects, list | tuple):
        if len(defects) != tiling.count:
            raise ValueError(
                f"it has {tiling.count} crossbars but was given {len(defects)} defect maps; "
                "give one for each, or {tile number: map} for some"
            )
        defects = dict(enumerate(defects))
    if not isinstance(defects, Mapping):
        rng = stream(seed, name, "defects")
        undetected = add_random(stuck, tiling.present(), as_defects(defects), hardware, rng)  # type: ignore[arg-type]
        return Faults.split(stuck, undetected)
    for tile, measured in defects.items():
        if not isinstance(measured, DefectMap):
            raise ValueError(f"a tile's defects must be a DefectMap, not {type(measured).__name__}")
        tile = integer("a defect map's tile number", tile, high=tiling.count - 1)
        cells = stuck[tile][tiling.region(tile)]
        cells[:] = torch.from_numpy(
            measured.resolve((len(cells), cells.shape[1]), hardware.g_off, hardware.g_on)
        )
    check_conductance_values(stuck[~stuck.isnan()], hardware)
    return Faults(stuck)
