"""Cuts delimited text into cells, whatever its delimiter and decimal mark."""

import csv
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..cells import Line, Source
from ..states import parse_number, parse_unit, parse_word
from .limits import check_values

LABEL = re.compile(r"[a-z _]*(\d+)", re.I)
# In order of preference; " " is any run of white space.
DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE = 200
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/?[AVD]\b)")
_DIGITS = re.compile(r"([+−-]?)([\d.,](?:[\d.,]|['\u2019\s](?=\d{3}(?!\d)))*)(.*)")
_EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SPELLING = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([,'\u2019\s]\d{3})+)(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([.'\u2019\s]\d{3})+)(,\d+)?"),
}


class Vocabulary(NamedTuple):
    """What a kind of table may hold. Each function gives None for text that is not of its sort.

    `number` parses a number with a decimal point and any unit, `unit` a unit alone, and `word` the rest.
    """

    number: Callable[[str], object]
    unit: Callable[[str], object]
    word: Callable[[str], object]

    def is_value(self, text: str) -> bool:
        """Whether `text` is a word or a number, with either decimal mark."""
        return self.word(text) is not None or any(self.number(_with_point(text, mark)) for mark in ".,")

    def lines(
        self, source: Source, texts: Sequence[str], delimiter: str | None, decimal: str | None
    ) -> tuple[list[Line], str]:
        """Returns the cells of a file's lines, but for the blank ones, and their delimiter."""
        declared = re.fullmatch(r'"?sep=([^"\w])\W*', texts[0], re.I) if texts else None
        delimiter = delimiter or (declared[1] if declared else self._find_delimiter(texts, decimal))
        check_values(sum(text.count(delimiter) + 1 for text in texts if delimiter != " "), source.name)
        lines = [Line(number, self.split(text, delimiter)) for number, text in enumerate(texts, 1)]
        return [line for line in lines[bool(declared) :] if len(line.cells) > 1 or any(line.cells)], delimiter

    def split(self, line: str, delimiter: str) -> list[str]:
        if delimiter != " ":
            if '"' not in line:
                return [cell.strip() for cell in line.split(delimiter)]
            # Line by line, so that a stray quote cannot swallow the rest of the file.
            reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
            return [cell.strip() for cell in next(reader)]
        cells: list[str] = []
        for word in re.findall(r'"[^"]*"|\S+', line):
            if cells and (word[0] in "([" or (self.unit(word) and self.is_value(cells[-1]))):
                cells[-1] += f" {word}"
            else:
                cells.append(word.strip('"').strip())
        return cells

    def _find_delimiter(self, lines: Sequence[str], decimal: str | None) -> str:
        """Returns the delimiter that splits the lines into the largest share of valid values."""
        sample = [line for line in lines if line.strip() and not is_comment(line)][:_SAMPLE]

        def score(delimiter: str) -> tuple[float, bool]:
            rows = [row[:_SAMPLE] for line in sample if len(row := self.split(line, delimiter)) > 1]
            return sum(sum(map(self.is_value, row)) / len(row) for row in rows), bool(rows)

        bare_commas = decimal == "," and not any('"' in line for line in sample)
        return max((each for each in DELIMITERS if each != "," or not bare_commas), key=score)

    def with_decimal_points(
        self, source: Source, lines: Sequence[Line], delimiter: str, decimal: str | None
    ) -> list[Line]:
        """Rewrites every number with a decimal point and no digit grouping."""
        first_line = {text: number for number, cells in reversed(lines) for text in cells}
        mark = decimal or self._find_decimal_mark(source, first_line, delimiter)
        plain = {}
        for text, number in first_line.items():
            plain[text] = _with_point(text, mark)
            if not plain[text] and text:
                if self.number(_with_point(text, "," if mark == "." else ".")):
                    raise source.error(number, f"{text!r} does not have the decimal mark {mark!r}")
                plain[text] = text
        return [Line(number, [plain[text] for text in cells]) for number, cells in lines]

    def _find_decimal_mark(self, source: Source, first_line: dict[str, int], delimiter: str) -> str:
        shown: dict[str, str] = {}
        doubtful = []
        for text in sorted(first_line, key=first_line.__getitem__):
            match = _DIGITS.fullmatch(text)
            marks = [mark for mark in ".," if self.number(_with_point(text, mark))]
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


STATES = Vocabulary(parse_number, parse_unit, parse_word)


def is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(text)


def _with_point(text: str, mark: str) -> str:
    """Rewrites a number whose decimal mark is `mark` as Python spells it. Other text gives ""."""
    match = _DIGITS.fullmatch(text)
    if not match or not _SPELLING[mark].fullmatch(match[2]) or match[2] == ".":
        return ""
    return match[1] + re.sub(rf"[^\d{mark}]", "", match[2]).replace(",", ".") + match[3]


def are_counting(labels: Sequence[str]) -> bool:
    """Whether the labels end in 0, 1, 2, ... or in 1, 2, 3, ..."""
    numbers = [int(match[1]) if (match := LABEL.fullmatch(label)) else -1 for label in labels]
    return bool(labels) and any(numbers == list(range(base, base + len(labels))) for base in (0, 1))
