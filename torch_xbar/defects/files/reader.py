"""From a file of any format to its table of cells, or to one table for each of a chip's tiles."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.checks import unknown
from ..._util.files import read_text
from ..._util.settings import Size
from ..cells import Grid, Source
from ..states import Notation
from .addresses import Shape, placed
from .archives import Archive, is_table
from .arrays import array_table, list_columns
from .header import parse_heading
from .limits import MOST_BYTES, check_values
from .lists import CellList
from .sheets import Workbook
from .tables import find_table
from .tile_names import layer_and_tile

Table = Grid | CellList
_TEXT, _ARRAYS, _SHEETS = (".csv", ".tsv", ".txt", ".dat"), (".npy", ".npz", ".mat"), (".xlsx", ".xlsm")
SUFFIXES = (*_TEXT, *_ARRAYS, *_SHEETS)
_LAYOUTS = ("grid", "list")
_GENERAL_NAMES = ("", "arr_0", "grid", "map", "cells", "data")


@dataclass
class Reader:
    """The options of `read_defects`. In a `scan`, three columns with no header are a grid."""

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
        suffix = path.suffix.lower()
        if suffix in _TEXT:
            return self._text(str(path), read_text(path, MOST_BYTES).split("\n"), None, self.variable)
        if suffix in _SHEETS:
            return self._workbook(path, may_be_chip)
        if suffix in _ARRAYS:
            return self._archive(path, may_be_chip and suffix == ".npz")
        raise ValueError(f"{path}: save a defect map as one of {', '.join(SUFFIXES)}")

    @property
    def _layout(self) -> str | None:
        return self.layout or ("scan" if self.scan else None)

    def _text(self, name: str, lines: Sequence[str], delimiter: str | None, column: str | None) -> Table:
        table = find_table(Source(name), lines, delimiter, self.notation, self._layout, self.decimal, column)
        return placed(table, self.shape, self.layout, self.index_base)

    def _array(self, path: Path, name: str, array: Any, column: str | None = None) -> Table:
        table = array_table(
            f"{path}[{name}]" if name else str(path), array, self.notation, self._layout, column
        )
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
        lists = [
            name
            for name in tables
            if not isinstance(archive[name], Mapping) or list_columns(archive[name], archive[name].get)
        ]
        if len(lists) == 1 and _is_general(lists[0]):
            return self._array(path, lists[0], archive[lists[0]])
        if may_be_chip and (layers := [name for name in archive.names if np.ndim(archive[name])]):
            _warn_of_skipped(path, [name for name in archive.names if name not in layers])
            return {name: self._array(path, name, archive[name]) for name in layers}
        # What cannot be read may be the very table that is meant.
        if len(names := [*lists, *unread] or tables or archive.names) != 1:
            raise _unsettled(path, None, names)
        return self._array(path, names[0], archive[names[0]])

    def _variable(self, path: Path, archive: Archive, variable: str) -> Table:
        """A variable, a field of a struct as in `run.G`, or the measured one of a list's columns."""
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
    """Whether a variable's name is one for any map, and so not a layer's."""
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
