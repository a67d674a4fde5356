"""Finds the grid or the list of cells in delimited text, whatever its title, labels and decimal mark."""

import csv
import dataclasses
import re
import warnings
from collections.abc import Sequence

from ..cells import Grid, Line, Source
from ..states import Notation, fold, parse_number, parse_unit, parse_word
from .header import Heading, find_column, parse_header, title_unit
from .limits import check_values
from .lists import PLAIN_HEADINGS, CellList, Table, cell_list, is_list

_LISTED_CELL = re.compile(r'["\s]*\d+["\s,;|]+\d+["\s,;|]+\w|.*\d["\s]*[\s,;|]["\s]*(on|off)\W*$', re.I)
_LONGEST_TITLE, _SAMPLED_ROWS, _NEARLY_FULL = 3, 50, 0.9
_LABEL = re.compile(r"[a-z _]*(\d+)", re.I)
# In order of preference; " " is any run of white space.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE = 200
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/?[AVD]\b)")
_DIGITS = re.compile(r"([+−-]?)([\d.,](?:[\d.,]|['\u2019\s](?=\d{3}(?!\d)))*)(.*)")
_EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SPELLING = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([,'\u2019\s]\d{3})+)(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([.'\u2019\s]\d{3})+)(,\d+)?"),
}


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
    declared = re.fullmatch(r'"?sep=([^"\w])\W*', texts[0], re.I) if texts else None
    delimiter = delimiter or (declared[1] if declared else _find_delimiter(texts, decimal))
    check_values(sum(text.count(delimiter) + 1 for text in texts if delimiter != " "), source.name)
    lines = [Line(number, _split(text, delimiter)) for number, text in enumerate(texts, 1)]
    lines = [line for line in lines[bool(declared) :] if len(line.cells) > 1 or any(line.cells)]
    comment_lines = {number for number, _ in lines if _is_comment(texts[number - 1])}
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
        body = _with_decimal_points(source, body, delimiter, decimal)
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
        if found and not _is_comment(text) and any(cell and is_value(cell) for cell in cells):
            break
        if not re.search(r"[a-df-z]", text, re.I) or all(is_value(cell) for cell in cells):
            continue
        # A script's header, often a comment, need not have the delimiter of its data.
        for other in (delimiter, *_DELIMITERS):
            names = _split(text.lstrip("#%/ ") if other == " " else text, other)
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
    return bool(text) and (is_value(text) or fold(text).startswith("0x"))


def _first_row(lines: Sequence[Line], notation: Notation) -> int:
    """Returns the number of the first line of cells, or 0. A title may hold numbers too, as "25 25"."""
    data = [line for line in lines if _is_data(line.cells, notation)]
    widths = [sum(map(bool, line.cells)) for line in data]
    usual = max(set(widths[:_SAMPLED_ROWS]), key=widths.count, default=0)
    first = widths.index(usual) if data else 0

    def is_title(cells: Sequence[str]) -> bool:
        filled = [text for text in cells if text]
        values = [text for text in filled if is_value(text) or fold(text) in notation.codes]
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
    return sum(map(bool, _split(text.lstrip("#%/ "), delimiter))) == 3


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
    """Applies `_with_decimal_points` to all but the layer column, where "1.0" is a name."""
    named = [role == "layer" for role in table.roles]
    numbers = [
        Line(number, ["" if name else text for text, name in zip(cells, named, strict=True)])
        for number, cells in table.lines
    ]
    plain = _with_decimal_points(table.source, numbers, delimiter, decimal)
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
    if len(lines) > 2 and (not top[0] or not is_value(top[0])) and _counts(top[1:]):
        if _counts([cells[0] for _, cells in lines[1:]]):
            return [Line(number, cells[1:]) for number, cells in lines[1:]]
    elif len(top) > max(3, len(notation.codes)) and _counts(top):
        lines = lines[1:]
    names = [text for text in title[-1].cells if _LABEL.fullmatch(text)] if title else []
    if len(names) >= max(2, len(top) - 1) and not _counts(names):
        raise source.error(title[-1].number, "the columns must be in rising order, with none left out")
    left = [cells[0] for _, cells in lines]
    words = [text for text in left if not is_value(text) and fold(text) not in notation.codes]
    named = words == left and all(map(_LABEL.fullmatch, left))
    if left and named and not _counts(left):
        raise source.error(lines[0].number, "the rows must be in rising order, with none left out")
    if named or (len(names) == len(top) - 1 > 1 and _counts(left)):
        return [Line(number, cells[1:]) for number, cells in lines]
    return lines


def _counts(labels: Sequence[str]) -> bool:
    """Whether the labels end in 0, 1, 2, ... or in 1, 2, 3, ..."""
    numbers = [int(match[1]) if (match := _LABEL.fullmatch(label)) else -1 for label in labels]
    return bool(labels) and any(numbers == list(range(base, base + len(labels))) for base in (0, 1))


def _is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(text)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        if '"' not in line:
            return [cell.strip() for cell in line.split(delimiter)]
        # Line by line, so that a stray quote cannot swallow the rest of the file.
        reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        return [cell.strip() for cell in next(reader)]
    cells: list[str] = []
    for word in re.findall(r'"[^"]*"|\S+', line):
        if cells and (word[0] in "([" or (parse_unit(word) and is_value(cells[-1]))):
            cells[-1] += f" {word}"
        else:
            cells.append(word.strip('"').strip())
    return cells


def is_value(text: str) -> bool:
    """Whether `text` is a state or a number, with either decimal mark."""
    return parse_word(text) is not None or any(parse_number(_with_point(text, mark)) for mark in ".,")


def _find_delimiter(lines: Sequence[str], decimal: str | None) -> str:
    """Returns the delimiter that splits the lines into the largest share of valid values."""
    sample = [line for line in lines if line.strip() and not _is_comment(line)][:_SAMPLE]

    def score(delimiter: str) -> tuple[float, bool]:
        rows = [row[:_SAMPLE] for line in sample if len(row := _split(line, delimiter)) > 1]
        return sum(sum(map(is_value, row)) / len(row) for row in rows), bool(rows)

    bare_commas = decimal == "," and not any('"' in line for line in sample)
    return max((each for each in _DELIMITERS if each != "," or not bare_commas), key=score)


def _with_decimal_points(
    source: Source, lines: Sequence[Line], delimiter: str, decimal: str | None
) -> list[Line]:
    """Rewrites every number with a decimal point and no digit grouping."""
    first_line = {text: number for number, cells in reversed(lines) for text in cells}
    mark = decimal or _find_decimal_mark(source, first_line, delimiter)
    plain = {}
    for text, number in first_line.items():
        plain[text] = _with_point(text, mark)
        if not plain[text] and text:
            if parse_number(_with_point(text, "," if mark == "." else ".")):
                raise source.error(number, f"{text!r} does not have the decimal mark {mark!r}")
            plain[text] = text
    return [Line(number, [plain[text] for text in cells]) for number, cells in lines]


def _with_point(text: str, mark: str) -> str:
    """Rewrites a number whose decimal mark is `mark` as Python spells it. Other text gives ""."""
    match = _DIGITS.fullmatch(text)
    if not match or not _SPELLING[mark].fullmatch(match[2]) or match[2] == ".":
        return ""
    return match[1] + re.sub(rf"[^\d{mark}]", "", match[2]).replace(",", ".") + match[3]


def _find_decimal_mark(source: Source, first_line: dict[str, int], delimiter: str) -> str:
    shown: dict[str, str] = {}
    doubtful = []
    for text in sorted(first_line, key=first_line.__getitem__):
        match = _DIGITS.fullmatch(text)
        marks = [mark for mark in ".," if parse_number(_with_point(text, mark))]
        if len(marks) == 1:
            shown.setdefault(marks[0], text)
        elif match and marks and _EITHER_MARK.fullmatch(match[2]):
            doubtful.append(text)
    if len(shown) == 2:
        first, second = shown.values()
        cause = f"{second!r} has another decimal mark than {first!r} on line {first_line[first]}"
        raise source.error(first_line[second], cause)
    if shown:
        return next(iter(shown))
    # Spreadsheets write semicolons exactly where the comma is the decimal mark.
    usual = "," if delimiter == ";" else "."
    for text in doubtful:
        if usual not in text:
            cause = f"{text!r} could have a decimal mark or a thousands separator"
            advice = 'give the decimal mark, "." or ",", with decimal= / --decimal'
            raise source.error(first_line[text], f"{cause}; {advice}")
    return usual
