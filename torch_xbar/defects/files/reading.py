"""Reading the defect maps of a crossbar or a chip from files."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._util.checks import unknown
from ..._util.files import FilePath
from ..._util.settings import Size
from ..cells import Grid, Source
from ..defect_map import TOLERANCE, DefectMap, grid_map, measured_map
from ..readout import Threshold, Thresholds, stuck_in_scan
from ..states import Notation, UnitOption
from .addresses import placed
from .arrays import Archive, array_table, is_table, list_columns
from .header import parse_heading
from .limits import ARRAYS, SHEETS, TEXT, check_values, suffix_of, text_lines, without_gz
from .lists import CellList, ChipMaps, Shape, Table
from .sheets import Workbook
from .text import find_table

if TYPE_CHECKING:
    from ...circuit.hardware import Hardware

_SUFFIXES = (*TEXT, *ARRAYS, *SHEETS)
_LAYOUTS = ("grid", "list")
_GENERAL_NAMES = ("", "arr_0", "grid", "map", "cells", "data")
_TILE = re.compile(r"(.*)\.tile[ _-]?(\d+)", re.I)


def read_defects(
    path: FilePath,
    *,
    index_base: int | None = None,
    unit: UnitOption = None,
    layout: str | None = None,
    decimal: str | None = None,
    variable: str | None = None,
    stuck_above: Threshold = None,
    stuck_below: Threshold = None,
    shape: Shape | None = None,
) -> DefectMap | ChipMaps:
    """Reads a grid, or a list of cells or of dead lines, from a text, `.xlsx`, `.npy`, `.npz` or `.mat` file.

    An option is needed only where the file leaves its question open; a ValueError then names it.

    Args:
        path: A file, or a folder of files named `<layer>.tile<k>.<ext>` (`<layer>.<ext>` for tile 0).
        index_base: What a list calls its first row and column, or address: 0 or 1. Tiles always count from 0.
        unit: What bare numbers are: a unit such as "kohm" or "uS", or codes such as "0=ok,1=on,2=off".
        layout: "grid" or "list", for three columns with no header.
        decimal: "." or ",", for text with numbers such as 15,000.
        variable: Which array of a `.mat` or `.npz` file, sheet of a workbook or column of a list to read.
        stuck_above, stuck_below: For one read of every cell: siemens, or text such as "300 uS". A cell
            beyond either is stuck at its reading, and the others are healthy.
        shape: The array's (rows, columns), for a column of values or of addresses. They fill it row by row.

    Returns:
        One crossbar's map. A folder, an `.npz` or a workbook keyed like a folder, or a list with a `layer`
        column gives a chip's maps as {layer name: {tile number: map}}.
    """
    thresholds, file = Thresholds.parse(stuck_above, stuck_below), Path(path)
    notation = Notation.parse(unit, readout=bool(thresholds))
    reader = _Reader(notation, layout, decimal, variable, shape, index_base)

    def maps(table: Table) -> DefectMap | ChipMaps:
        if isinstance(table, Grid):
            return measured_map(table, thresholds)
        return table.maps(index_base, thresholds)

    if file.is_dir():
        tables = ((without_gz(each).stem, reader.table(each)) for each in _map_files(file))
        return _chip((name, table, maps(table)) for name, table in tables)
    found = reader.tables(file)
    if isinstance(found, dict):
        return _chip((name, table, maps(table)) for name, table in found.items())
    return maps(found)


def read_scan(
    low_path: FilePath,
    high_path: FilePath,
    hardware: "Hardware",
    *,
    unit: UnitOption = None,
    tolerance: float = TOLERANCE,
    decimal: str | None = None,
    variable: str | tuple[str, str] | None = None,
    index_base: int | None = None,
    layout: str | None = None,
    shape: Shape | None = None,
) -> DefectMap:
    """Reads a scan from two files, as in `DefectMap.from_scan`. Each has a reading of every cell.

    The formats are those of `read_defects`. `variable` may be a pair of names, for two readings in one file.
    """
    names = (variable, variable) if variable is None or isinstance(variable, str) else variable
    grids = []
    for path, name in zip((low_path, high_path), names, strict=True):
        reader = _Reader(Notation.parse(unit), layout, decimal, name, shape, index_base, scan=True)
        table = reader.table(Path(path))
        grids.append(table if isinstance(table, Grid) else table.as_grid(index_base))
    low, high = grids
    return grid_map(low, stuck_in_scan(low, high, hardware.g_off, hardware.g_on, tolerance))


def _map_files(folder: Path) -> list[Path]:
    visible = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    files = [path for path in visible if path.is_file() and suffix_of(path) in _SUFFIXES]
    if not files:
        raise ValueError(f"{folder}: the folder has no defect maps named like <layer>.tile<k>.csv")
    if skipped := [path.name for path in visible if path not in files]:
        warnings.warn(f"{folder}: skipped what is not a defect map: {', '.join(skipped)}", stacklevel=3)
    return files


def _chip(tables: Iterable[tuple[str, Table, DefectMap | ChipMaps]]) -> ChipMaps:
    chip: ChipMaps = {}
    origins: dict[tuple[str, int], str] = {}
    for name, table, found in tables:
        place = layer_and_tile(name)
        if isinstance(found, DefectMap):
            if not place and isinstance(table, CellList) and "tile" in table.roles:
                raise ValueError(f"{table.source.name}: a tile column needs a layer column beside it")
            found = {place[0]: {place[1]: found}} if place else {name: {0: found}}
        for layer, tiles in found.items():
            for tile, defect_map in tiles.items():
                if (layer, tile) in origins:
                    both = f"{origins[layer, tile]} and {table.source.name}"
                    raise ValueError(f"{both} both describe tile {tile} of the layer {layer!r}")
                origins[layer, tile] = table.source.name
                chip.setdefault(layer, {})[tile] = defect_map
    return chip


@dataclass
class _Reader:
    """Reads a file into a table, with the options of `read_defects`. A `scan` without header is a grid."""

    notation: Notation
    layout: str | None
    decimal: str | None
    variable: str | None
    shape: Shape | None
    index_base: int | None
    scan: bool = False

    def __post_init__(self) -> None:
        self.layout = self.layout and self.layout.lower()
        if self.layout not in (None, *_LAYOUTS):
            raise unknown("layout", self.layout, _LAYOUTS)
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}')
        if self.index_base not in (None, 0, 1):
            raise ValueError(f"index_base must be 0 or 1, not {self.index_base!r}")
        if self.shape is not None:
            self.shape = Size().check("shape", Size().changed("shape", None, self.shape))
            check_values(self.shape[0] * self.shape[1], "shape")

    def table(self, path: Path) -> Table:
        found = self.tables(path, may_be_chip=False)
        assert not isinstance(found, dict)
        return found

    def tables(self, path: Path, *, may_be_chip: bool = True) -> Table | dict[str, Table]:
        if not path.exists():
            raise FileNotFoundError(f"{path}: there is no such file or folder")
        suffix = suffix_of(path)
        if suffix in TEXT:
            return self._text(str(path), text_lines(path), None, self.variable)
        if suffix in SHEETS:
            return self._workbook(path, may_be_chip)
        if suffix in ARRAYS:
            return self._archive(path, may_be_chip and suffix == ".npz")
        raise ValueError(f"{path}: save a defect map as one of {', '.join(_SUFFIXES)}")

    @property
    def _layout(self) -> str | None:
        return self.layout or ("scan" if self.scan else None)

    def _text(self, name: str, lines: Sequence[str], delimiter: str | None, column: str | None) -> Table:
        table = find_table(Source(name), lines, delimiter, self.notation, self._layout, self.decimal, column)
        return placed(table, self.shape, self.layout, self.index_base)

    def _array(self, path: Path, name: str, array: Any, column: str | None = None) -> Table:
        label = f"{path}[{name}]" if name else str(path)
        table = array_table(label, array, self.notation, self._layout, column)
        return placed(table, self.shape, self.layout, self.index_base)

    def _workbook(self, path: Path, may_be_chip: bool) -> Table | dict[str, Table]:
        book = Workbook(path)

        def sheet(name: str, column: str | None = None) -> Table:
            return self._text(f"{path}[{name}]", book.lines(name), "\t", column)

        if self.variable in book.every_name:
            return sheet(str(self.variable))
        name, _, column = (self.variable or "").rpartition(".")
        if name in book.every_name:
            return sheet(name, column)
        tiles = [name for name in book.names if layer_and_tile(name)]
        if tiles and may_be_chip:
            _warn_of_skipped(path, [name for name in book.names if name not in tiles])
            return {name: sheet(name, self.variable) for name in tiles}
        if len(book.names) != 1:
            raise _unsettled(path, self.variable, book.names)
        table = sheet(book.names[0], self.variable)
        if self.variable is not None and isinstance(table, Grid):
            raise _unsettled(path, self.variable, book.names)
        return table

    def _archive(self, path: Path, may_be_chip: bool) -> Table | dict[str, Table]:
        archive = Archive(path)
        if archive.names == [""]:
            return self._array(path, "", archive[""], self.variable)
        if self.variable is not None:
            return self._variable(path, archive, self.variable)
        if columns := list_columns(archive.names, archive.get):
            return self._array(path, "", {name: archive[name] for name in columns})
        tables = [name for name in archive.names if is_table(archive.get(name))]
        unread = [name for name in archive.names if archive.get(name) is None]
        structs = {name: archive[name] for name in tables if isinstance(archive[name], Mapping)}
        lists = [n for n in tables if n not in structs or list_columns(structs[n], structs[n].get)]
        if len(lists) == 1 and _is_general(lists[0]):
            return self._array(path, lists[0], archive[lists[0]])
        if may_be_chip and (layers := [name for name in archive.names if np.ndim(archive[name])]):
            _warn_of_skipped(path, [name for name in archive.names if name not in layers])
            return {name: self._array(path, name, archive[name]) for name in layers}
        # An unreadable variable still counts, since it may be the table that the user means.
        if len(names := [*lists, *unread] or tables or archive.names) != 1:
            raise _unsettled(path, None, names)
        return self._array(path, names[0], archive[names[0]])

    def _variable(self, path: Path, archive: Archive, variable: str) -> Table:
        """Reads a variable, a struct's field as in `run.G`, or the list whose measured column it is."""
        name, *fields = [variable] if variable in archive.names else variable.split(".")
        if name not in archive.names:
            raise _unsettled(path, name, archive.names)
        value, siblings, holder = archive[name], archive.names, archive
        for name in fields:
            if not isinstance(value, Mapping) or name not in value:
                raise _unsettled(path, name, list(value) if isinstance(value, Mapping) else [])
            value, siblings, holder = value[name], list(value), value  # type: ignore[assignment]
        is_vector = not isinstance(value, Mapping) and np.size(value) == max(np.shape(value), default=0)
        if is_vector and not value.dtype.names and (columns := list_columns(siblings, holder.get, name)):
            return self._array(path, variable, {each: holder[each] for each in columns}, name)
        return self._array(path, variable, value)


def _is_general(name: str) -> bool:
    """Whether a variable has a generic name, such as "data", rather than a layer's."""
    return name.lower() in _GENERAL_NAMES or parse_heading(name).role in ("state", "kind", "measure")


def _unsettled(path: Path, variable: str | None, names: Sequence[str]) -> ValueError:
    names = ["a MATLAB table or string" if name == "None" else name for name in names]
    if variable is not None:
        return ValueError(f"{path}: {unknown('variable', variable, names)}")
    held = ", ".join(names) or "no cells"
    return ValueError(f"{path}: it holds {held}; name the one to read with variable= / --variable")


def _warn_of_skipped(path: Path, names: Sequence[str]) -> None:
    if names:
        warnings.warn(f"{path}: skipped what is not a tile's map: {', '.join(names)}", stacklevel=2)


def layer_and_tile(name: str) -> tuple[str, int] | None:
    """Splits a name of the form `<layer>.tile<k>`. Any other name gives None."""
    match = _TILE.fullmatch(name)
    return match and (match[1], int(match[2]))
