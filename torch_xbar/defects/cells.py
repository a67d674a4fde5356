"""Cells and grids of cells, each with the file and line that it came from, for error messages."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .states import THRESHOLD_FLAGS, UNIT_FLAG, Notation, bare_number

# As a row or a column, it stands for all of them: the entry is a whole line.
EVERY = -1


class Line(NamedTuple):
    number: int
    cells: list[str]


class Cell(NamedTuple):
    row: int
    col: int
    state: float
    line: int


@dataclass(frozen=True)
class Source:
    """Names a file or array in error messages. `part` is what it is counted in: line, row or entry."""

    name: str
    part: str = "line"

    def error(self, line: int, cause: object) -> ValueError:
        return ValueError(f"{self.name}, {self.part} {line}: {cause}")

    @contextlib.contextmanager
    def at(self, line: int) -> Iterator[None]:
        """Adds the source's name and `line` to any ValueError that the block raises."""
        try:
            yield
        except ValueError as error:
            raise self.error(line, error) from None


@dataclass(frozen=True)
class Grid:
    """A table with the text of every cell. `skipped` numbers the title lines above it."""

    source: Source
    lines: Sequence[Line]
    notation: Notation
    skipped: Sequence[int] = ()

    def states(self, *, signed: bool = False) -> np.ndarray:
        """Parses every cell, and returns the states as float64 [rows, cols]."""
        if not self.lines or not self.lines[0].cells:
            raise ValueError(f"{self.source.name}: the grid is empty")
        widths = [len(line.cells) for line in self.lines]
        width = max(dict.fromkeys(widths), key=widths.count)
        parse = functools.cache(functools.partial(self.notation.state, signed=signed))
        states = np.empty((len(self.lines), width))
        for row, (number, cells) in enumerate(self.lines):
            with self.source.at(number):
                if len(cells) != width:
                    raise ValueError(f"{len(cells)} cells, where other rows have {width}")
                states[row] = [parse(text) for text in cells]
        if not signed and not self.notation.readout and not np.isnan(states).any():
            self._reject_zeros_for_healthy()
        return states

    def readings(self) -> np.ndarray:
        """Returns a [rows, cols] mask of the cells that hold a measured value."""
        is_reading = functools.cache(self.notation.is_reading)
        return np.array([list(map(is_reading, cells)) for _, cells in self.lines])

    def _reject_zeros_for_healthy(self) -> None:
        """A grid that began as `zeros(n)` would otherwise be read as an array of open cells."""
        if 0 in self.notation.codes:
            return
        for number, cells in self.lines:
            if any(bare_number(text) == 0 for text in set(cells)):
                cause = "no cell is marked healthy, so 0 could be a healthy or an open cell"
                advice = f'say which with {UNIT_FLAG}, as in "uS,0=ok" or "uS,0=open"'
                otherwise = f"For one read of every cell, give {THRESHOLD_FLAGS}"
                raise self.source.error(number, f"{cause}; {advice}. {otherwise}")


def whole_number(what: str, text: str) -> int:
    value = bare_number(text)
    if value is None or not 0 <= value < 2**31 or not value.is_integer():
        raise ValueError(f"the {what} must be a whole number from 0 up, not {text!r}")
    return int(value)


def position(row: str, col: str) -> tuple[int, int]:
    """Parses a cell's row and column. One of the two may be "*" or "all", for a whole line."""
    place = [
        EVERY if text.lower() in ("*", "all") else whole_number(what, text)
        for what, text in (("row", row), ("column", col))
    ]
    if place == [EVERY, EVERY]:
        raise ValueError("a whole line needs the number of its row or of its column")
    return place[0], place[1]


def settle_index_base(source: Source, cells: Sequence[Cell], index_base: int | None) -> int:
    """Returns whether indices count from 0 or 1. Unless some index is 0, `index_base` must say."""
    if index_base not in (None, 0, 1):
        raise ValueError(f"index_base must be 0 or 1, not {index_base!r}")
    zero = next((cell for cell in cells if 0 in (cell.row, cell.col)), None)
    if zero and index_base == 1:
        raise source.error(zero.line, "an index is 0, but index_base= / --index-base says to count from 1")
    if cells and not zero and index_base is None:
        cause = "no index is 0, so rows and columns could count from 0 or from 1"
        raise ValueError(f"{source.name}: {cause}; say which with index_base= / --index-base")
    return int(index_base or 0)


def without_repeats(source: Source, cells: Iterable[Cell]) -> list[Cell]:
    """Drops cells that are listed again. Raises ValueError if their states disagree."""
    seen: dict[tuple[int, int], Cell] = {}
    for cell in cells:
        first = seen.setdefault((cell.row, cell.col), cell)
        both_healthy = math.isnan(first.state) and math.isnan(cell.state)
        if not both_healthy and not math.isclose(first.state, cell.state):
            cause = f"the cell at row {cell.row}, column {cell.col} is given twice"
            raise source.error(cell.line, f"{cause}, with another state on {source.part} {first.line}")
    return list(seen.values())
