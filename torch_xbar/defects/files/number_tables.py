"""Reads a table of measured numbers from any file that a defect map could be in."""

import collections
import functools
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._util.checks import prefixing_errors, unknown
from ..cells import Line, Source
from ..states import as_text, fold
from .arrays import Archive, is_table
from .delimited import DELIMITERS, are_counting, is_comment
from .header import parse_heading, title_unit
from .limits import ARRAYS, SHEETS, suffix_of, text_lines
from .quantities import MEASUREMENTS, Scale, parse_scale, parse_value, role_in, unit_in
from .sheets import Workbook

_SAMPLED_ROWS = 200
# Fewer numbers may count up by chance.
_FEWEST_LABELS = 4


@dataclass(frozen=True)
class NumberTable:
    """Rows of equal length, still as text. `names` are the headings with any units, or blanks."""

    source: Source
    names: list[str]
    lines: Sequence[Line]
    delimiter: str = "\t"
    decimal: str | None = "."
    title: str = ""

    def values(self, scales: Mapping[int, Scale]) -> np.ndarray:
        """Returns the [rows, len(scales)] SI values of some columns, each with the unit of its bare numbers.

        A read that failed is NaN.
        """
        picked = [Line(number, [cells[place] for place in scales]) for number, cells in self.lines]
        plain = MEASUREMENTS.with_decimal_points(self.source, picked, self.delimiter, self.decimal)
        values, parse = np.empty((len(plain), len(scales))), functools.cache(_in_si)
        for row, (number, cells) in enumerate(plain):
            try:
                values[row] = list(map(parse, cells, scales.values()))
            except ValueError as error:
                raise self.source.error(number, error) from None
        return values

    def unit_of(self, place: int, quantity: str) -> Scale | None:
        """The unit that the file gives a column: in its heading, or for conductance in its title."""
        with prefixing_errors(self.source.name):
            scale = unit_in(self.names[place], quantity)
        if scale is None and quantity == "S" and (unit := title_unit(self.title)):
            return Scale("S", unit.scale, unit.ohms)
        return scale

    def holds_ohms(self, place: int) -> bool:
        name = self.names[place]
        return bool(parse_heading(name).ohms or re.search(r"resistance|^r_?0", fold(name)))

    def without_labels(self) -> "NumberTable":
        """For a matrix: drops a first row and a first column that only count, as a data frame's do."""
        names, lines = self.names, self.lines
        top = [text for text in lines[0].cells if text]
        if len(lines) > 1 and len(top) >= _FEWEST_LABELS and are_counting(top):
            names, lines = lines[0].cells, lines[1:]
        if len(names) > 1 and len(lines) >= _FEWEST_LABELS and are_counting([cells[0] for _, cells in lines]):
            names, lines = names[1:], [Line(number, cells[1:]) for number, cells in lines]
        return NumberTable(self.source, names, lines, self.delimiter, self.decimal, self.title)


def _in_si(text: str, scale: Scale) -> float:
    if (value := parse_value(text)) is None:
        if MEASUREMENTS.word(text) is None:
            raise ValueError(f"{text!r} is not a number; write NaN for a read that failed")
        return math.nan
    own = parse_scale(value[1], scale.quantity) if value[1] else scale
    if own is None:
        raise ValueError(f"{text!r} is not in a unit of {scale.quantity}")
    return own.si(value[0])


def read_numbers(path: Path, variable: str | None = None, decimal: str | None = None) -> NumberTable:
    """`variable` names the sheet or the array, where a file has several."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file")
    if suffix_of(path) in SHEETS:
        book = Workbook(path)
        name = variable if variable in book.every_name else _only(path, book.names, variable)
        return _from_text(Source(f"{path}[{name}]"), book.lines(str(name), MEASUREMENTS), "\t", decimal)
    if suffix_of(path) in ARRAYS:
        return _from_archive(path, variable)
    return _from_text(Source(str(path)), text_lines(path), None, decimal)


def _only(path: Path, names: Sequence[str], variable: str | None) -> str:
    if len(names) == 1:
        return names[0]
    if variable is not None:
        raise ValueError(f"{path}: {unknown('variable', variable, names)}")
    raise ValueError(
        f"{path}: it holds {', '.join(names) or 'no table'}; name the one to read with --variable"
    )


def _from_archive(path: Path, variable: str | None) -> NumberTable:
    """A matrix; or vectors of one length, as variables or as fields, which are then its columns."""
    archive, source = Archive(path), Source(str(path), "row")
    tables = {name: archive[name] for name in archive.names if is_table(archive.get(name))}
    are_vectors = all(not isinstance(own, Mapping) and own.size == max(own.shape) for own in tables.values())
    held = tables
    if variable in tables or len(tables) < 2 or not are_vectors:
        held = tables[variable if variable in tables else _only(path, list(tables), variable)]
    if isinstance(held, np.ndarray) and held.dtype.names:
        held = {name: held[name] for name in held.dtype.names}
    if isinstance(held, Mapping):
        held = {name: own for name, own in held.items() if np.size(own) > 1}
        if len(lengths := {np.size(own) for own in held.values()}) != 1:
            raise ValueError(f"{path}: its columns differ in length: {', '.join(map(str, sorted(lengths)))}")
        names, rows = list(held), list(zip(*map(np.ravel, held.values()), strict=True))
    else:
        if held.ndim > 2:
            raise ValueError(f"{path}: a table has two dimensions, not the shape {held.shape}")
        rows = held.reshape(-1, 1) if held.size == max(held.shape) else held
        names = [""] * len(rows[0])
    return NumberTable(
        source, names, [Line(number, list(map(as_text, row))) for number, row in enumerate(rows)]
    )


def _from_text(
    source: Source, texts: Sequence[str], delimiter: str | None, decimal: str | None
) -> NumberTable:
    lines, delimiter = MEASUREMENTS.lines(source, texts, delimiter, decimal)
    lines = [line for line in lines if any(line.cells)]
    rows = [line for line in lines if not is_comment(texts[line.number - 1])]
    sample = [line for line in rows[:: len(rows) // _SAMPLED_ROWS + 1] if _numbers_in(line)]
    if not sample:
        raise ValueError(f"{source.name}: found no table of numbers")
    # The table is what most lines look like. A title may hold numbers too.
    numeric = collections.Counter(map(_numbers_in, sample)).most_common(1)[0][0]
    usual = next(line.cells for line in sample if _numbers_in(line) == numeric)

    def is_row(line: Line) -> bool:
        has_all = len(line.cells) > numeric[-1] and all(
            MEASUREMENTS.is_value(line.cells[at]) for at in numeric
        )
        return (has_all and bool(_numbers_in(line))) or _has_only_failed(line)

    start = next(line.number for line in rows if is_row(line))
    above = [line for line in lines if line.number < start]
    header, names = _headings(above, texts, delimiter, len(usual), numeric)
    for line in rows:
        # A damaged first row must not pass for a title.
        is_like_a_row = _numbers_in(line)[:1] == numeric[:1] and len(line.cells) == len(usual)
        is_below_header = line.number > header > 0 and re.search(r"\d", "".join(line.cells))
        if (
            line.number < start
            and line.number != header
            and (is_below_header or (is_like_a_row and not header))
        ):
            raise source.error(line.number, "this looks like a reading, but does not fit the table below it")
        if line.number >= start:
            break
    width = max(place for cells in (usual, names) for place, text in enumerate(cells, 1) if text)
    repeated = {tuple(line.cells) for line in above}
    body = [line for line in rows if line.number >= start and tuple(line.cells) not in repeated]
    _check_rows(source, body, numeric[-1] + 1, width)
    left = next(
        place for place in range(width) if any(place < len(cells) and cells[place] for _, cells in body)
    )
    padded = [Line(number, (cells + [""] * width)[left:width]) for number, cells in body]
    title = " ".join(texts[line.number - 1] for line in above)
    return NumberTable(source, (names + [""] * width)[left:width], padded, delimiter, decimal, title)


def _numbers_in(line: Line) -> tuple[int, ...]:
    """The places of the cells that hold a number."""
    values = (place for place, text in enumerate(line.cells) if MEASUREMENTS.is_value(text))
    return tuple(place for place in values if MEASUREMENTS.word(line.cells[place]) is None)


def _has_only_failed(line: Line) -> bool:
    """Dashes alone are a rule under the headings."""
    return all(MEASUREMENTS.word(text) is not None for text in line.cells) and "-" not in line.cells[0]


def _check_rows(source: Source, body: list[Line], fewest: int, width: int) -> None:
    """Drops any text at the end, and refuses rows of another length."""
    while not _numbers_in(body[-1]) and not _has_only_failed(body[-1]):
        warnings.warn(
            f"{source.name}, line {body.pop().number}: skipped the text below the table", stacklevel=2
        )
    for number, cells in body:
        if any(cells[width:]) or len(cells) < fewest:
            cause = f"{sum(map(bool, cells))} values, where other rows have {width}"
            raise source.error(
                number, cause + "; is a decimal comma also the delimiter?" * (len(cells) > width)
            )
        if cells[0].lower().rstrip(":") in ("total", "sum", "mean", "average"):
            raise source.error(number, "this is a line of totals, not a reading; remove it")


def _headings(
    above: list[Line], texts: Sequence[str], delimiter: str, width: int, numeric: Sequence[int]
) -> tuple[int, list[str]]:
    """Finds the last line that names the columns, or failing that could. Returns its number or 0, and them.

    A row of units below it is joined to the names.
    """
    units: list[str] = []
    found: list[tuple[int, list[str]]] = []
    for number, _ in reversed(above):
        text = texts[number - 1]
        # A script's header, often a comment, need not have the delimiter of its data.
        for other in (delimiter, *DELIMITERS):
            names = MEASUREMENTS.split(text.lstrip("#%/ ") if is_comment(text) else text, other)
            named = [names[place] for place in numeric if place < len(names) and names[place]]
            if any(names[width:]) or len(names) <= numeric[-1] or not named or any(map(parse_value, named)):
                continue
            bare = [name.strip("()[]") for name in names]
            if not units and number > above[0].number and all(parse_scale(x) or x in ("", "-") for x in bare):
                units = bare
                break
            pairs = zip(names, units + [""] * width, strict=False)
            joined = [f"{name} ({unit})" if unit.strip("-") else name for name, unit in pairs]
            if any(map(role_in, names)):
                return number, joined
            found += [(number, joined)] * (other == delimiter)
    return found[0] if found else (0, units)
