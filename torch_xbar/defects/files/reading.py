"""Reading the defect maps of a crossbar or a chip from files."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import unknown
from ..._files import FilePath
from ..cells import Grid
from ..defect_map import TOLERANCE, DefectMap, grid_map
from ..scan import stuck_in_scan
from ..states import Notation, UnitOption
from .arrays import array_table, is_columns, load_arrays
from .header import parse_heading
from .lists import CellList, ChipMaps
from .tables import read_table

if TYPE_CHECKING:
    from ...circuit.hardware import Hardware

_TEXT = (".csv", ".tsv", ".txt", ".dat")
_ARRAYS = (".npy", ".npz", ".mat")
_LAYOUTS = ("grid", "list")
_TILE = re.compile(r"(.*)\.tile[ _-]?(\d+)", re.I)


def read_defects(
    path: FilePath,
    *,
    index_base: int | None = None,
    unit: UnitOption = None,
    layout: str | None = None,
    decimal: str | None = None,
    variable: str | None = None,
) -> DefectMap | ChipMaps:
    """Reads a grid or a `row, col, state` list from a text, `.npy`, `.npz` or `.mat` file.

    An option is needed only where the file leaves its question open; a ValueError then names it.

    Args:
        path: A file, or a folder of files named `<layer>.tile<k>.<ext>` (`<layer>.<ext>` for tile 0).
        index_base: What a list calls its first row and column, 0 or 1. Tiles always count from 0.
        unit: What bare numbers are: a unit such as "kohm" or "uS", or codes such as "0=ok,1=on,2=off".
        layout: "grid" or "list", for three columns with no header.
        decimal: "." or ",", for text with numbers such as 15,000.
        variable: Which array of a `.mat` or `.npz` file to read.

    Returns:
        One crossbar's map. A folder, an `.npz` keyed like a folder, or a list with a `layer` column gives
        a chip's maps as {layer name: {tile number: map}}.
    """
    if index_base not in (None, 0, 1):
        raise ValueError(f"index_base must be 0 or 1, not {index_base!r}")
    reader, file = _Reader(Notation.parse(unit), layout and layout.lower(), decimal, variable), Path(path)
    if file.is_dir():
        return _chip(((each.stem, reader.table(each)) for each in _map_files(file)), index_base)
    if file.suffix.lower() == ".npz" and variable is None:
        arrays = load_arrays(file)
        if _is_chip(arrays):
            tables = ((key, reader.array(f"{file}[{key}]", array)) for key, array in arrays.items())
            return _chip(tables, index_base)
    return _maps(reader.table(file), index_base)


def read_scan(
    low_path: FilePath,
    high_path: FilePath,
    hardware: "Hardware",
    *,
    unit: UnitOption = None,
    tolerance: float = TOLERANCE,
    decimal: str | None = None,
    variable: str | tuple[str, str] | None = None,
) -> DefectMap:
    """`DefectMap.from_scan` for two files, each a grid of readings in any format of `read_defects`.

    `variable` may be a pair of names, for two readings that are kept in one `.mat` or `.npz` file.
    """
    names = (variable, variable) if variable is None or isinstance(variable, str) else variable
    grids = []
    for path, name in zip((low_path, high_path), names, strict=True):
        table = _Reader(Notation.parse(unit), "grid", decimal, name).table(Path(path))
        if not isinstance(table, Grid):
            raise ValueError(f"{path}: a scan needs a grid of readings, not a list of cells")
        grids.append(table)
    low, high = grids
    return grid_map(low, stuck_in_scan(low, high, hardware.g_off, hardware.g_on, tolerance))


@dataclass(frozen=True)
class _Reader:
    notation: Notation
    layout: str | None
    decimal: str | None
    variable: str | None

    def __post_init__(self) -> None:
        if self.layout not in (None, *_LAYOUTS):
            raise unknown("layout", self.layout, _LAYOUTS)
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}')

    def table(self, path: Path) -> Grid | CellList:
        if not path.exists():
            raise FileNotFoundError(f"{path}: there is no such file or folder")
        if path.suffix.lower() in _TEXT:
            return read_table(path, self.notation, self.layout, self.decimal)
        if path.suffix.lower() not in _ARRAYS:
            raise ValueError(f"{path}: save a defect map as one of {', '.join(_TEXT + _ARRAYS)}")
        arrays = load_arrays(path)
        if self.variable is not None and "" not in arrays:
            if self.variable not in arrays:
                raise ValueError(f"{path}: {unknown('variable', self.variable, arrays)}")
            return self.array(f"{path}[{self.variable}]", arrays[self.variable])
        if is_columns(arrays):
            return self.array(str(path), arrays)
        # A saved workspace also holds scalars, such as the read voltage.
        names = [name for name, value in arrays.items() if isinstance(value, dict) or np.size(value) > 1]
        names = names or list(arrays)
        if len(names) != 1:
            held = ", ".join(names) or "no arrays"
            raise ValueError(f"{path}: it holds {held}; name the one to read with variable= / --variable")
        return self.array(f"{path}[{names[0]}]" if names[0] else str(path), arrays[names[0]])

    def array(self, name: str, array: Any) -> Grid | CellList:
        return array_table(name, array, self.notation, self.layout)


def _is_chip(arrays: dict[str, Any]) -> bool:
    """Whether an archive's keys are layers, rather than columns or a general name for one map."""
    if len(arrays) == 1:
        (key,) = arrays
        return (
            key.lower() not in ("", "arr_0", "grid", "map", "cells", "data") and not parse_heading(key).role
        )
    return bool(arrays) and not is_columns(arrays)


def _map_files(folder: Path) -> list[Path]:
    visible = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    files = [path for path in visible if path.is_file() and path.suffix.lower() in _TEXT + _ARRAYS]
    if not files:
        raise ValueError(f"{folder}: the folder has no defect maps named like <layer>.tile<k>.csv")
    if skipped := [path.name for path in visible if path not in files]:
        warnings.warn(f"{folder}: skipped what is not a defect map: {', '.join(skipped)}", stacklevel=3)
    return files


def _maps(table: Grid | CellList, index_base: int | None) -> DefectMap | ChipMaps:
    if isinstance(table, CellList):
        return table.maps(index_base)
    states = table.states()
    if (states >= 0).all():
        message = "every cell has a measured value and so counts as stuck; mark healthy cells OK or NaN"
        warnings.warn(f"{table.source.name}: {message}, or use read_scan", stacklevel=3)
    return grid_map(table, states)


def _chip(tables: Iterable[tuple[str, Grid | CellList]], index_base: int | None) -> ChipMaps:
    chip: ChipMaps = {}
    origins: dict[tuple[str, int], str] = {}
    for name, table in tables:
        match, found = _TILE.fullmatch(name), _maps(table, index_base)
        if isinstance(found, DefectMap):
            if not match and isinstance(table, CellList) and "tile" in table.roles:
                raise ValueError(f"{table.source.name}: a tile column needs a layer column beside it")
            found = {match[1]: {int(match[2]): found}} if match else {name: {0: found}}
        for layer, tiles in found.items():
            for tile, defect_map in tiles.items():
                if (layer, tile) in origins:
                    both = f"{origins[layer, tile]} and {table.source.name}"
                    raise ValueError(f"{both} both describe tile {tile} of the layer {layer!r}")
                origins[layer, tile] = table.source.name
                chip.setdefault(layer, {})[tile] = defect_map
    return chip
