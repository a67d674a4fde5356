"""Defect maps from lists: tables with one line for each cell."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from ..cells import EVERY, Cell, Grid, Line, Source, position, settle_index_base, whole_number
from ..defect_map import DefectMap, list_map
from ..readout import Thresholds
from ..states import HEALTHY, OFF, ON, Notation, bare_number, fold, parse_word
from .header import Heading

Shape = tuple[int, int]
ChipMaps = dict[str, dict[int, DefectMap]]
_OR_NAME = ", or name the measured one with variable= / --variable"
PLAIN_HEADINGS = (Heading("row"), Heading("col"), Heading("state"))


@dataclass(frozen=True)
class CellList:
    """A list of cells, with only the columns that have a role. `notations` says how to read each role.

    `shape` is the array's size, and `base` the index of its first row and column, if they are known.
    """

    source: Source
    roles: Sequence[str]
    lines: Sequence[Line]
    notations: dict[str, Notation]
    shape: Shape | None = None
    base: int | None = None

    def maps(self, index_base: int | None, thresholds: Thresholds) -> DefectMap | ChipMaps:
        groups: dict[tuple[str, int], list[tuple[Cell, bool]]] = {}
        for number, cells in self.lines:
            fields = dict(zip(self.roles, cells, strict=True))
            with self.source.at(number):
                if fields.get("layer") == "":
                    raise ValueError("the layer is blank")
                key = fields.get("layer", ""), whole_number("tile", fields.get("tile", "0"))
                if "layer" not in fields and groups and key not in groups:
                    raise ValueError("a list of several tiles needs a layer column")
                cell = Cell(*_position(fields), self._state(fields), number)
                groups.setdefault(key, []).append((cell, self._is_reading(fields)))
        base = self._index_base([cell for listed in groups.values() for cell, _ in listed], index_base)

        def one(listed: list[tuple[Cell, bool]]) -> DefectMap:
            cells, readings = [cell for cell, _ in listed], [reading for _, reading in listed]
            return list_map(self.source, cells, readings, base, thresholds, self.shape)

        if "layer" not in self.roles:
            return one(next(iter(groups.values()), []))
        if base == 1 and groups and all(tile for _, tile in groups):
            message = "no tile is 0; tiles count from 0 even where rows and columns count from 1"
            warnings.warn(f"{self.source.name}: {message}", stacklevel=4)
        chip: ChipMaps = {}
        for (layer, tile), listed in groups.items():
            chip.setdefault(layer, {})[tile] = one(listed)
        return chip

    def as_grid(self, index_base: int | None) -> Grid:
        """Converts a list that has every cell of one array, as in a scan, to a grid."""
        source, role = self.source, "measure" if "measure" in self.roles else "state"
        found: dict[tuple[int, int], Line] = {}
        for number, cells in self.lines:
            fields = dict(zip(self.roles, cells, strict=True))
            with source.at(number):
                place = _position(fields)
            if EVERY in place:
                raise source.error(number, "a scan needs a reading of each cell, and not of a whole line")
            if place in found:
                raise source.error(number, f"this cell was read on {source.part} {found[place].number} too")
            found[place] = Line(number, [fields[role]])
        base = self._index_base([Cell(*place, 0, line.number) for place, line in found.items()], index_base)
        extent = (max((place[axis] + 1 - base for place in found), default=1) for axis in (0, 1))
        rows, cols = self.shape or extent
        if len(found) != rows * cols or any(row - base >= rows or col - base >= cols for row, col in found):
            wanted = f"each of the {rows}×{cols} cells once, counting from {base}"
            raise ValueError(f"{source.name}: a scan needs {wanted}, but it has {len(found):,} lines")
        by_row = [[found[row + base, col + base] for col in range(cols)] for row in range(rows)]
        lines = [Line(row[0].number, [line.cells[0] for line in row]) for row in by_row]
        return Grid(source, lines, self.notations[role])

    def _index_base(self, cells: Sequence[Cell], index_base: int | None) -> int:
        if self.base is not None:
            return self.base
        if index_base is None and self.shape and all(0 not in cell[:2] for cell in cells):
            rows, cols = self.shape
            index_base = 1 if any(cell.row == rows or cell.col == cols for cell in cells) else None
        return settle_index_base(self.source, cells, index_base)

    def _is_reading(self, fields: dict[str, str]) -> bool:
        """Whether the measured value sets the state. Thresholds overrule any word but stuck or open."""
        named, measured = fields.get("state", ""), fields.get("measure", "")
        if not measured:
            return bool(named) and self.notations["state"].is_reading(named)
        notation, word = self.notations["measure"], parse_word(named)
        if not notation.is_reading(measured) or "stuck" in fold(named) or word == 0:
            return False
        return not named or notation.readout or not math.isnan(self._named(named))

    def _state(self, fields: dict[str, str]) -> float:
        """Returns a line's state. A measured value replaces the word beside it, unless that is OK."""
        named, measured = fields.get("state", ""), fields.get("measure", "")
        if measured and self._is_reading(fields):
            return self.notations["measure"].state(measured)
        if not named and not measured:
            if any(notation.readout for notation in self.notations.values()):
                return HEALTHY  # it was not read, as with a blank in a grid
            raise ValueError("the state is blank; write ON, OFF, OK or a measured value")
        if measured and (not named or fold(named) == "stuck"):
            return _not_below_zero(self.notations["measure"].state(measured))
        state = self._named(named)
        if math.isnan(state) or not measured:
            return state
        value = self.notations["measure"].state(measured)
        return state if math.isnan(value) else _not_below_zero(value)

    def _named(self, text: str) -> float:
        return self.notations["state"].state(text)


Table = Grid | CellList


def _position(fields: dict[str, str]) -> tuple[int, int]:
    return position(fields["row"], fields["col"])


def _not_below_zero(state: float) -> float:
    """A cell that is said to be stuck, and reads just below zero, is open."""
    return 0.0 if state < 0 and state not in (ON, OFF) else state


def cell_list(
    source: Source, header_line: int, headings: Sequence[Heading], lines: Sequence[Line], notation: Notation
) -> CellList:
    """Builds a `CellList` from the columns of `lines` whose headings have a role."""
    with source.at(header_line):
        columns = _columns(headings)
        notations = {
            role: notation.marked(headings[index].unit, headings[index].ohms)
            for role, index in columns.items()
            if role in ("state", "measure")
        }
    if len(notations) == 2:
        # The unit belongs to the measured column; numbers beside it can only be codes.
        notations["state"] = Notation(codes=notation.codes)
        notations["measure"] = Notation(notations["measure"].unit, readout=notation.readout)
    picked = []
    for number, cells in lines:
        if any(cells[len(headings) :]):
            cause = f"{len(cells)} values for {len(headings)} columns; is a decimal comma also the delimiter?"
            raise source.error(number, cause)
        if cells and fold(cells[0]).rstrip(":") in ("total", "sum"):
            raise source.error(number, "this is a line of totals, not a cell; remove it")
        picked.append(Line(number, [cells[i] if i < len(cells) else "" for i in columns.values()]))
    if not {"row", "address"} & columns.keys():
        _refuse_unnamed_places(source, header_line, headings, lines)
    return CellList(source, list(columns), picked, notations)


def _refuse_unnamed_places(
    source: Source, header_line: int, headings: Sequence[Heading], lines: Sequence[Line]
) -> None:
    """Cells without a position are read in file order, so refuse columns that look like positions."""
    others = zip(headings, zip(*(cells for _, cells in lines), strict=False), strict=False)
    whole = [texts for heading, texts in others if not heading.role and all(map(_is_index, texts))]
    if whole and len(set(zip(*whole, strict=True))) == len(lines) > 1:
        cause = "some columns look like the cells' places; head them row and col, or address"
        raise source.error(header_line, cause)


def _columns(headings: Sequence[Heading]) -> dict[str, int]:
    roles = ["" if heading.role == "target" else heading.role for heading in headings]
    roles = [("" if "state" in roles else "state") if role == "kind" else role for role in roles]
    for role in roles:
        if role and (count := roles.count(role)) > 1:
            what = "measured value" if role == "measure" else role
            raise ValueError(f"{count} columns could hold the {what}; rename all but one{_OR_NAME}")
    if "state" not in roles and "measure" not in roles:
        raise ValueError(f"no column is called state, conductance or resistance; rename one{_OR_NAME}")
    return {role: index for index, role in enumerate(roles) if role}


def is_list(source: Source, lines: Sequence[Line], layout: str | None, notation: Notation) -> bool:
    """Whether a table with no header is a list of cells rather than a grid."""
    if layout:
        return layout == "list"
    triples = [cells for _, cells in lines if len(cells) >= 3 and not any(cells[3:])]
    indexed = [cells for cells in triples if all(_is_index(text) for text in cells[:2])]
    if len(indexed) * 2 <= len(lines):
        return False
    # With no unit, bare numbers cannot be states; so beside a written-out state, they are indices.
    states = (cells[2] for cells in indexed if not math.isnan(parse_word(cells[2]) or 0))
    if not (notation.unit or notation.codes) and any(bare_number(text) is None for text in states):
        return True
    cause = "three columns with no header could be a grid or a list of row, col, state"
    raise source.error(lines[0].number, f'{cause}; say "grid" or "list" with layout= / --layout')


def _is_index(text: str) -> bool:
    value = bare_number(text.replace(",", "."))
    return value is not None and value >= 0 and value.is_integer()
