"""The measured stuck cells of one crossbar."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .cells import EVERY, Cell, Grid, Line, Source, position, settle_index_base, without_repeats
from .readout import PLAUSIBLE, Threshold, Thresholds, stuck_in_scan
from .states import OFF, ON, UNIT_FLAG, Notation, UnitOption, as_text

if TYPE_CHECKING:  # the command's help imports this module, and must not import torch
    from ..circuit.hardware import Hardware

TOLERANCE = 0.25
# Cells that were never formed lie decades below g_off, but not this many times.
_LEAKAGE = 1e4
# A list that fills a narrower corner of its array may just hold a few broken lines.
_LEAST_SIDE = 4
_MOST_CELLS = 1 << 24


@dataclass(frozen=True, eq=False, repr=False)
class DefectMap:
    """The stuck cells of one physical crossbar. Rows are word lines and columns are bit lines.

    Build one with `from_grid`, `from_cells`, `from_scan`, `read_defects` or `read_scan`. A state is "ON",
    "OFF", "OK" (or None or NaN), "open", a value with its unit such as "12.5 uS", or a bare number.
    `unit` says what bare numbers are: "S", "mS", "uS", "nS", "pS", "fS", "ohm", "kohm", "Mohm" or "Gohm";
    state codes, as in "0=ok,1=on,2=off" or `{0: "ok", 1: "on"}`; or both, as in "uS,0=ok".
    """

    _source: Source
    _cells: Sequence[Cell]
    _index_base: int = 0
    _shape: tuple[int, int] | None = None
    _extent: str = ""
    _largest_reading: float | None = None
    _blank_edge: bool = False

    @classmethod
    def from_grid(
        cls,
        grid: Any,
        *,
        unit: UnitOption = None,
        stuck_above: Threshold = None,
        stuck_below: Threshold = None,
    ) -> "DefectMap":
        """Builds a map from a [rows, cols] array, tensor or nested list of every cell's state.

        For one read of every cell, the thresholds are as in `read_defects`.
        """
        thresholds = Thresholds.parse(stuck_above, stuck_below)
        notation = Notation.parse(unit, readout=bool(thresholds))
        return measured_map(array_grid(Source("the defect grid", "row"), grid, notation), thresholds)

    @classmethod
    def from_cells(
        cls, cells: Iterable[Any], *, index_base: int | None = None, unit: UnitOption = None
    ) -> "DefectMap":
        """Builds a map from (row, col, state) triples. Cells that are left out are healthy.

        `index_base` is what the first row and column are called, 0 or 1. It is needed unless an index is 0.
        "*" as a row or a column makes the entry a whole line.
        """
        source, notation = Source("the defect list", "entry"), Notation.parse(unit)
        listed, readings = [], []
        for entry, cell in enumerate(cells):
            if isinstance(cell, str) or not hasattr(cell, "__len__") or len(cell) != 3:
                raise source.error(entry, f"expected (row, col, state), not {cell!r}")
            row, col, state = map(as_text, cell)
            with source.at(entry):
                place = position(row, col)
                listed.append(Cell(*place, notation.state(state), entry))
                readings.append(notation.is_reading(state))
        return list_map(source, listed, readings, settle_index_base(source, listed, index_base), Thresholds())

    @classmethod
    def from_scan(
        cls,
        after_low: Any,
        after_high: Any,
        hardware: "Hardware",
        *,
        unit: UnitOption = None,
        tolerance: float = TOLERANCE,
    ) -> "DefectMap":
        """Builds a map from two [rows, cols] reads: after writing low conductance, then high.

        A cell that rose by no more than `tolerance` times `g_on − g_off` is stuck at its mean reading.
        """
        notation = Notation.parse(unit)
        low = array_grid(Source("after_low", "row"), after_low, notation)
        high = array_grid(Source("after_high", "row"), after_high, notation)
        return grid_map(low, stuck_in_scan(low, high, hardware.g_off, hardware.g_on, tolerance))

    @property
    def shape(self) -> tuple[int, int]:
        """The array's rows and columns; for a list that did not say, the fewest that hold its cells."""
        if self._shape is not None:
            return self._shape
        last = [max((cell[axis] - self._index_base for cell in self._cells), default=0) for axis in (0, 1)]
        return max(0, int(last[0])) + 1, max(0, int(last[1])) + 1

    @property
    def count(self) -> int:
        """How many cells are stuck. A whole line counts with the cells that it has within `shape`."""
        if any(self.lines):
            return int(np.sum(~np.isnan(self._states(self.shape))))
        return sum(not np.isnan(cell.state) for cell in self._cells)

    @property
    def lines(self) -> tuple[int, int]:
        """How many rows, and how many columns, are listed as stuck or open from end to end."""
        stuck = [cell for cell in self._cells if not np.isnan(cell.state)]
        return sum(cell.col == EVERY for cell in stuck), sum(cell.row == EVERY for cell in stuck)

    def describe(self) -> str:
        """Says what is stuck, in a few words."""
        if self._shape is not None or not any(self.lines):
            return f"{self.count:,} stuck"
        cells = sum(not np.isnan(cell.state) for cell in self._cells) - sum(self.lines)
        counts = zip((*self.lines, cells), ("whole row", "whole column", "stuck cell"), strict=True)
        return ", ".join(f"{count:,} {what}{'s' * (count > 1)}" for count, what in counts if count)

    def resolve(self, shape: tuple[int, int], g_off: float, g_on: float) -> np.ndarray:
        """Returns float64 [rows, cols]: the siemens of each stuck cell, and NaN for each healthy one.

        Raises ValueError if the map does not fit `shape`, or if its values are so far from the range
        `g_off` to `g_on` that their unit must be wrong.
        """
        rows, cols = shape
        if self._shape not in (None, (rows, cols), (rows, cols + self._blank_edge)):
            raise ValueError(f"{self._extent}, but the crossbar has {rows}×{cols}{self._advice(rows, cols)}")
        self._check_values(g_off, g_on)
        states = self._states(shape)
        return np.select([states == ON, states == OFF], [g_on, g_off], states)

    def _states(self, shape: tuple[int, int]) -> np.ndarray:
        """Returns [rows, cols] states. A line overrules the cells on it, and an open one any other line."""
        (rows, cols), base = shape, self._index_base
        if rows * cols > _MOST_CELLS:
            cause = f"{rows:,}×{cols:,} is beyond the limit of {_MOST_CELLS:,} cells"
            raise ValueError(f"{self._source.name}: {cause}")
        states = np.full((rows, cols), np.nan)
        for row, col, state, line in sorted(
            self._cells, key=lambda cell: (EVERY in cell[:2], cell.state == 0)
        ):
            if row - base >= rows or col - base >= cols:
                named = (f"{axis} {at}" for axis, at in (("row", row), ("column", col)) if at != EVERY)
                cause = f"{', '.join(named)} is outside the {rows}×{cols} crossbar, counting from {base}"
                advice = f"If the array is larger than its block of weights, {_use_whole('ROWS', 'COLUMNS')}"
                raise self._source.error(line, f"{cause}. {advice}")
            if not math.isnan(state):
                states[tuple(slice(None) if at == EVERY else at - base for at in (row, col))] = state
        return states

    def _advice(self, rows: int, cols: int) -> str:
        own_rows, own_cols = self.shape
        if self.shape == (cols, rows):
            return "; it looks transposed (rows are word lines)"
        if 1 in self.shape and 1 not in (rows, cols):
            return "; for a run of values, give the array's rows and columns with shape= / --shape"
        return f". To map the layer onto arrays of that size, {_use_whole(own_rows, own_cols)}"

    def _check_values(self, g_off: float, g_on: float) -> None:
        expected = f"the hardware's {g_off:.3g} to {g_on:.3g} S; check {UNIT_FLAG}"
        if (largest := self._largest_reading) is not None and largest < g_off / PLAUSIBLE:
            cause = f"its largest reading, {largest:.3g} S, is far below {expected}"
            raise ValueError(f"{self._source.name}: {cause}")
        measured = [cell for cell in self._cells if cell.state > 0]
        # A wrong unit moves every value, so a very low one is believed only among likelier ones.
        believable = any(cell.state >= g_off / PLAUSIBLE for cell in measured)
        lowest = g_off / (_LEAKAGE if believable else PLAUSIBLE) if largest is None else 0
        for cell in measured:
            if not lowest <= cell.state <= PLAUSIBLE * g_on:
                cause = f"{cell.state:.3g} S ({1 / cell.state:.3g} Ω) is far outside {expected}"
                advice = ', or write "open" for a cell that does not conduct' if cell.state < lowest else ""
                raise self._source.error(cell.line, cause + advice)

    def __repr__(self) -> str:
        if self._shape is None and any(self.lines):
            return f"<DefectMap: {self.describe()}, from {self._source.name}>"
        size = f" of {self._shape[0]}×{self._shape[1]}" if self._shape else ""
        return f"<DefectMap: {self.count}{size} cells stuck, from {self._source.name}>"


def _use_whole(rows: object, cols: object) -> str:
    flags = f"--set tile={rows}x{cols} --set fixed_tiles=true"
    return f"use Hardware(tile=({rows}, {cols}), fixed_tiles=True) / {flags}"


def array_grid(source: Source, array: Any, notation: Notation) -> Grid:
    """Converts a two-dimensional array to a `Grid`, with its rows numbered from 0."""
    values = np.array(array.tolist() if hasattr(array, "tolist") else array, dtype=object)
    if values.ndim != 2:
        raise ValueError(f"{source.name}: expected rows of equal length, not the shape {values.shape}")
    return Grid(source, [Line(i, [as_text(v) for v in row]) for i, row in enumerate(values)], notation)


def grid_map(grid: Grid, states: np.ndarray) -> DefectMap:
    """Builds the map of [rows, cols] `states`. Its error messages cite the lines of `grid`."""
    cells = [
        Cell(row, col, float(states[row, col]), grid.lines[row].number)
        for row, col in np.argwhere(~np.isnan(states)).tolist()
    ]
    (rows, cols), source = states.shape, grid.source
    extent = f"{source.name}, {source.part} {grid.lines[0].number} to {grid.lines[-1].number}"
    extent += f" (after a title up to line {grid.skipped[-1]})" if grid.skipped else ""
    # Where healthy cells are blank, so is what follows a trailing separator.
    blank_edge = not any(line.cells[-1] for line in grid.lines)
    extent += f": the grid has {rows}×{cols} cells"
    return DefectMap(source, cells, 0, (rows, cols), extent, _blank_edge=blank_edge)


def measured_map(grid: Grid, thresholds: Thresholds) -> DefectMap:
    states, readings = grid.states(), grid.readings()
    lines = np.repeat([line.number for line in grid.lines], states.shape[1]).tolist()
    settled = thresholds.apply(grid.source, states.ravel(), readings.ravel(), lines).reshape(states.shape)
    thresholds.check_share(grid.source, int(np.sum(readings & ~np.isnan(settled))), states.size)
    largest = float(states[readings].max()) if thresholds else None
    return dataclasses.replace(grid_map(grid, settled), _largest_reading=largest)


def list_map(
    source: Source,
    cells: Sequence[Cell],
    readings: Sequence[bool],
    index_base: int,
    thresholds: Thresholds,
    shape: tuple[int, int] | None = None,
) -> DefectMap:
    """Builds the map of a list of cells. `readings` marks the measured ones, which `thresholds` sort."""
    states, measured = np.array([cell.state for cell in cells]), np.array(readings, bool)
    settled = thresholds.apply(source, states, measured, [cell.line for cell in cells])
    cells = [cell._replace(state=state) for cell, state in zip(cells, settled.tolist(), strict=True)]
    extent = "{}: it is given as {}×{} cells".format(source.name, *shape) if shape else ""
    largest = float(states[measured].max()) if thresholds else None
    found = DefectMap(source, without_repeats(source, cells), index_base, shape, extent, largest)
    if min(found.shape) >= _LEAST_SIDE or shape:
        thresholds.check_share(source, int(np.sum(measured & ~np.isnan(settled))), math.prod(found.shape))
    return found
