"""Finds the grid or the list of cells in delimited text, whatever its title, labels and decimal mark."""

import dataclasses
import re
import warnings
from collections.abc import Sequence

from ..cells import Grid, Line, Source
from ..states import Notation, fold, parse_unit, parse_word
from .dead_lines import dead_lines
from .delimited import DELIMITERS, LABEL, STATES, are_counting, is_comment
from .header import Heading, find_column, parse_header, title_unit
from .lists import PLAIN_HEADINGS, CellList, Table, cell_list, is_list

_LISTED_CELL = re.compile(r'["\s]*\d+["\s,;|]+\d+["\s,;|]+\w|.*\d["\s]*[\s,;|]["\s]*(on|off)\W*$', re.I)
_LONGEST_TITLE, _SAMPLED_ROWS, _NEARLY_FULL = 3, 50, 0.9


def find_table(
    source: Source,
    texts: Sequence[str],
    delimiter: str | None,
    notation: Notation,
    layout: str | None,
    decimal: str | None,
    column: str | None,
) -> Table:
    """Parses a file's lines, `texts`. `column` names a list's measured values; see `read_defects` too."""
    if layout in (None, "list") and (dead := dead_lines(source, texts, notation)):
        return dead
    lines, delimiter = STATES.lines(source, texts, delimiter, decimal)
    comment_lines = {number for number, _ in lines if is_comment(texts[number - 1])}
    header = None if layout == "grid" else _find_header(lines, texts, delimiter, column)
    if header:
        start, headings = header[0].number + 1, header[1]
    elif not (start := _first_row([line for line in lines if line.number not in comment_lines], notation)):
        raise ValueError(f"{source.name}: found neither a grid of states nor a list headed row, col, state")
    title = [line for line in lines if line.number < start and any(line.cells)]
    body = [line for line in lines if line.number > (title[-1].number if title else 0)]
    comments = [line for line in body if line.number in comment_lines]
    body = [line for line in body if line.number not in comment_lines]
    filled = [line for line in body if any(line.cells)]
    for number, _ in title[: -1 if header else None]:
        with source.at(number):
            notation = notation.marked(title_unit(texts[number - 1]))

    if header:
        if column is not None and find_column(header[0].cells, column) is None:
            message = f"it has no column {column!r}, so variable has no effect"
            warnings.warn(f"{source.name}: {message}", stacklevel=2)
        _reject_hidden_cells(source, comments, headings)
        headings, filled = _with_row_of_units(headings, filled)
        names = [fold(name) for name in header[0].cells]
        filled = [line for line in filled if [fold(text) for text in line.cells] != names]
    elif is_list(source, filled, layout, notation):
        headings = list(PLAIN_HEADINGS)
        if title and layout != "list" and _could_be_header(texts[title[-1].number - 1], delimiter):
            advice = 'head them row, col, state, or confirm that order with layout= / --layout "list"'
            raise source.error(title[-1].number, f"cannot tell the row from the column; {advice}")
    else:
        body = _without_labels(source, title, _without_margins(body, notation), notation)
        body = STATES.with_decimal_points(source, body, delimiter, decimal)
        return Grid(source, body, notation, [line.number for line in title])

    # A row mistaken for a title gives a grid the wrong shape, but would go unnoticed in a list.
    for number, _ in title:
        if _LISTED_CELL.match(texts[number - 1]) and number not in comment_lines:
            raise source.error(number, "this looks like a cell, but does not fit the list below it")
    table = cell_list(source, start - 1 if header else start, headings, filled, notation)
    return _list_with_decimal_points(table, delimiter, decimal)


def _find_header(
    lines: Sequence[Line], texts: Sequence[str], delimiter: str, column: str | None
) -> tuple[Line, list[Heading]] | None:
    """Returns a list's header: the last line before the first cell that names the columns."""
    found = None
    for number, cells in lines:
        text = texts[number - 1]
        if found and not is_comment(text) and any(cell and STATES.is_value(cell) for cell in cells):
            break
        if not re.search(r"[a-df-z]", text, re.I) or all(STATES.is_value(cell) for cell in cells):
            continue
        # A script's header, often a comment, need not have the delimiter of its data.
        for other in (delimiter, *DELIMITERS):
            names = STATES.split(text.lstrip("#%/ ") if other == " " else text, other)
            headings = parse_header(names, column)
            # Split at its spaces, a title such as "128 rows by 64 columns" names both too.
            if not headings or (other == " " and 2 * sum(bool(h.role) for h in headings) <= len(names)):
                continue
            # So does "Cell states" an address and a state, but a header is as wide as what follows.
            below = (line.cells for line in lines if line.number > number and any(map(_is_cell, line.cells)))
            has_rows = any(heading.role == "row" for heading in headings)
            if has_rows or (other == delimiter and len(next(below, ())) == len(names)):
                found = Line(number, names), headings
                break
    return found


def _is_cell(text: str) -> bool:
    return bool(text) and (STATES.is_value(text) or fold(text).startswith("0x"))


def _first_row(lines: Sequence[Line], notation: Notation) -> int:
    """Returns the number of the first line of cells, or 0. A title may hold numbers too, as "25 25"."""
    data = [line for line in lines if _is_data(line.cells, notation)]
    widths = [sum(map(bool, line.cells)) for line in data]
    usual = max(set(widths[:_SAMPLED_ROWS]), key=widths.count, default=0)
    first = widths.index(usual) if data else 0

    def is_title(cells: Sequence[str]) -> bool:
        filled = [text for text in cells if text]
        values = [text for text in filled if STATES.is_value(text) or fold(text) in notation.codes]
        # Numbers among blanks are a row's few stuck cells, unless every cell has a reading.
        is_sparse_row = values == filled and len(cells) >= usual and not notation.readout
        has_no_state = all(parse_word(text) is None for text in values)
        return 2 * len(values) < usual and has_no_state and not is_sparse_row

    # Only where the rows below are full can another line be told from one of them.
    is_full = len(widths) > first + 1 and set(widths[first:]) == {usual} and first <= _LONGEST_TITLE
    skips = is_full and all(is_title(cells) for _, cells in data[:first])
    return data[first if skips else 0].number if data else 0


def _is_data(cells: Sequence[str], notation: Notation) -> bool:
    filled = [text for text in cells if text and not re.fullmatch(r"[-=_*]{2,}", text)]
    values = sum(_is_cell(text) or fold(text) in notation.codes for text in filled)
    return values * 2 > len(filled)


def _could_be_header(text: str, delimiter: str) -> bool:
    return sum(map(bool, STATES.split(text.lstrip("#%/ "), delimiter))) == 3


def _with_row_of_units(headings: list[Heading], lines: list[Line]) -> tuple[list[Heading], list[Line]]:
    """Merges a row of units, which instruments write below the header, into the headings."""
    if not lines or any(character.isdigit() for text in lines[0].cells for character in text):
        return headings, lines
    marked = list(headings)
    for index, (heading, text) in enumerate(zip(headings, lines[0].cells, strict=False)):
        unit = parse_unit(text.strip("()[]"))
        if unit and heading.unit in (None, unit) and heading.ohms in (None, unit.ohms):
            marked[index] = dataclasses.replace(heading, unit=unit)
        elif heading.role and text.strip("()[]-"):
            return headings, lines
    return marked, lines[1:]


def _reject_hidden_cells(source: Source, comments: Sequence[Line], headings: Sequence[Heading]) -> None:
    """Raises if a comment could be a cell, whose first column is a note or number such as "#3"."""
    for number, cells in comments:
        if not headings[0].role and len(cells) == len(headings) and any(map(str.isdigit, cells)):
            cause = f"this could be a comment or a cell; remove it or its {cells[0][:1]!r}"
            raise source.error(number, cause)


def _list_with_decimal_points(table: CellList, delimiter: str, decimal: str | None) -> CellList:
    """Applies `STATES.with_decimal_points` to all but the layer column, where "1.0" is a name."""
    named = [role == "layer" for role in table.roles]
    numbers = [
        Line(number, ["" if name else text for text, name in zip(cells, named, strict=True)])
        for number, cells in table.lines
    ]
    plain = STATES.with_decimal_points(table.source, numbers, delimiter, decimal)
    lines = [
        Line(old.number, [old.cells[i] if name else new.cells[i] for i, name in enumerate(named)])
        for old, new in zip(table.lines, plain, strict=True)
    ]
    return dataclasses.replace(table, lines=lines)


def _without_margins(lines: Sequence[Line], notation: Notation) -> list[Line]:
    """Drops empty rows and outer columns, unless the grid leaves its healthy cells blank."""
    filled = [line for line in lines if any(line.cells)]
    used = {index for _, cells in filled for index, text in enumerate(cells) if text}
    trimmed = [Line(number, cells[min(used) : max(used) + 1]) for number, cells in filled]
    # The corner between row and column labels is blank in any grid.
    inner = [text for _, cells in trimmed for text in cells][1:]
    only_stuck = all((parse_word(text) or 0) < 0 for text in inner)
    is_full = notation.readout or sum(map(bool, inner)) >= _NEARLY_FULL * len(inner)
    return trimmed if is_full and not only_stuck else list(lines)


def _without_labels(
    source: Source, title: Sequence[Line], lines: list[Line], notation: Notation
) -> list[Line]:
    """Drops labels that count the rows or the columns, as data frames and instruments write them."""
    top = lines[0].cells
    if len(lines) > 2 and (not top[0] or not STATES.is_value(top[0])) and are_counting(top[1:]):
        if are_counting([cells[0] for _, cells in lines[1:]]):
            return [Line(number, cells[1:]) for number, cells in lines[1:]]
    elif len(top) > max(3, len(notation.codes)) and are_counting(top):
        lines = lines[1:]
    names = [text for text in title[-1].cells if LABEL.fullmatch(text)] if title else []
    if len(names) >= max(2, len(top) - 1) and not are_counting(names):
        raise source.error(title[-1].number, "the columns must be in rising order, with none left out")
    left = [cells[0] for _, cells in lines]
    words = [text for text in left if not STATES.is_value(text) and fold(text) not in notation.codes]
    named = words == left and all(map(LABEL.fullmatch, left))
    if left and named and not are_counting(left):
        raise source.error(lines[0].number, "the rows must be in rising order, with none left out")
    if named or (len(names) == len(top) - 1 > 1 and are_counting(left)):
        return [Line(number, cells[1:]) for number, cells in lines]
    return lines
