"""Maps from a table with one line a cell."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from ..cells import Cell, Line, Source, settle_index_base, whole_number
from ..defect_map import DefectMap, list_map
from ..states import Notation, bare_number, fold, parse_word
from .header import Heading

ChipMaps = dict[str, dict[int, DefectMap]]
PLAIN_HEADINGS = (Heading("row"), Heading("col"), Heading("state"))


@dataclass(frozen=True)
class CellList:
    """A table's lines, cut down to the columns that have a role. `notations` are by role."""

    source: Source
    roles: Sequence[str]
    lines: Sequence[Line]
    notations: dict[str, Notation]

    def maps(self, index_base: int | None) -> DefectMap | ChipMaps:
        groups: dict[tuple[str, int], list[Cell]] = {}
        for number, cells in self.lines:
            fields = dict(zip(self.roles, cells, strict=True))
            try:
                if fields.get("layer") == "":
                    raise ValueError("the layer is blank")
                key = fields.get("layer", ""), whole_number("tile", fields.get("tile", "0"))
                if "layer" not in fields and groups and key not in groups:
                    raise ValueError("a list of several tiles needs a layer column")
                place = whole_number("row", fields["row"]), whole_number("column", fields["col"])
                groups.setdefault(key, []).append(Cell(*place, self._state(fields), number))
            except ValueError as error:
                raise self.source.error(number, error) from None
        every_cell = [cell for cells in groups.values() for cell in cells]
        base = settle_index_base(self.source, every_cell, index_base)
        if "layer" not in self.roles:
            return list_map(self.source, every_cell, base)
        if base == 1 and groups and all(tile for _, tile in groups):
            message = "no tile is 0; tiles count from 0 even where rows and columns count from 1"
            warnings.warn(f"{self.source.name}: {message}", stacklevel=4)
        chip: ChipMaps = {}
        for (layer, tile), listed in groups.items():
            chip.setdefault(layer, {})[tile] = list_map(self.source, listed, base)
        return chip

    def _state(self, fields: dict[str, str]) -> float:
        """A measured value refines the state beside it, unless that says the cell is healthy."""
        named, measured = fields.get("state", ""), fields.get("measure", "")
        if not named and not measured:
            raise ValueError("the state is blank; write ON, OFF, OK or a measured value")
        if not named or fold(named) == "stuck":
            return self.notations["measure"].state(measured) if measured else self._named(named)
        state = self._named(named)
        if math.isnan(state) or not measured:
            return state
        value = self.notations["measure"].state(measured)
        return state if math.isnan(value) else value

    def _named(self, text: str) -> float:
        return self.notations["state"].state(text)


def cell_list(
    source: Source, header_line: int, headings: Sequence[Heading], lines: Sequence[Line], notation: Notation
) -> CellList:
    """Picks the columns that matter from `lines`."""
    try:
        columns = _columns(headings)
        notations = {
            role: notation.marked(headings[index].unit, headings[index].ohms)
            for role, index in columns.items()
            if role in ("state", "measure")
        }
    except ValueError as error:
        raise source.error(header_line, error) from None
    if len(notations) == 2:
        # The unit belongs to the measured column; numbers beside it can only be codes.
        notations["state"] = Notation(codes=notation.codes)
        notations["measure"] = Notation(notations["measure"].unit)
    picked = []
    for number, cells in lines:
        if any(cells[len(headings) :]):
            cause = f"{len(cells)} values for {len(headings)} columns; is a decimal comma also the delimiter?"
            raise source.error(number, cause)
        if cells and fold(cells[0]).rstrip(":") in ("total", "sum"):
            raise source.error(number, "this is a line of totals, not a cell; remove it")
        picked.append(Line(number, [cells[i] if i < len(cells) else "" for i in columns.values()]))
    return CellList(source, list(columns), picked, notations)


def _columns(headings: Sequence[Heading]) -> dict[str, int]:
    roles = [heading.role for heading in headings]
    roles = [("" if "state" in roles else "state") if role == "kind" else role for role in roles]
    for role in roles:
        if role and roles.count(role) > 1:
            what = "measured value" if role == "measure" else role
            raise ValueError(f"{roles.count(role)} columns could hold the {what}; rename all but one")
    if "state" not in roles and "measure" not in roles:
        raise ValueError("no column is called state, conductance or resistance")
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
    if notation == Notation() and any(bare_number(text) is None for text in states):
        return True
    raise source.error(
        lines[0].number,
        "three columns with no header could be a grid or a list of row, col, state; "
        'say "grid" or "list" with layout= / --layout',
    )


def _is_index(text: str) -> bool:
    value = bare_number(text.replace(",", "."))
    return value is not None and value >= 0 and value.is_integer()
