"""Reads the sheets of an Excel workbook as lines of tab-separated text."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .delimited import STATES, Vocabulary
from .limits import check_unpacked, check_values, optional, parsing, unpacked


class Workbook:
    """An open workbook. `names` lists its visible, non-empty sheets, and `every_name` all of them."""

    def __init__(self, path: Path) -> None:
        self._path, openpyxl, data = path, optional("openpyxl", path), unpacked(path)
        with self._parsing(""):
            check_unpacked(*zipfile.ZipFile(io.BytesIO(data)).infolist())
            self._values, self._formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved)
                for saved in (True, False)
            )
            self.every_name = [sheet.title for sheet in self._values.worksheets]
            visible = (sheet for sheet in self._formulas.worksheets if sheet.sheet_state == "visible")
            self.names = [sheet.title for sheet in visible if _has_cells(sheet)]

    def lines(self, name: str, vocabulary: Vocabulary = STATES) -> list[str]:
        with self._parsing(name):
            rows: list[list[Any]] = []
            for saved, written in zip(_rows(self._values[name]), _rows(self._formulas[name]), strict=True):
                for cell, formula in zip(saved, written, strict=True):
                    # A formula that gave no text is saved with the type of text.
                    if cell.value is None and formula.value is not None and cell.data_type == "n":
                        cause = f"the formula in {formula.coordinate} has no saved value"
                        raise ValueError(f"{cause}; open the file in a spreadsheet and save it again")
                rows.append([cell.value for cell in saved])
            return _as_text(rows, vocabulary)

    @contextlib.contextmanager
    def _parsing(self, name: str) -> Iterator[None]:
        with parsing(self._path, name), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it drops
            yield


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some writers record a wrong size
    count = 0
    for row in sheet.iter_rows():
        check_values(count := count + max(1, len(row)))
        yield row


def _has_cells(sheet: Any) -> bool:
    return any(cell.value is not None for row in _rows(sheet) for cell in row)


def _as_text(rows: list[list[Any]], vocabulary: Vocabulary) -> list[str]:
    """Joins each row with tabs. Numbers get a decimal comma if the sheet's text cells use one."""
    typed = (value for row in rows for value in row if isinstance(value, str))
    has_commas = any(re.search(r"\d,\d", value) and vocabulary.is_value(value) for value in typed)

    def text(value: Any) -> str:
        if isinstance(value, float) and has_commas:
            return f"{value:.17e}".replace(".", ",")
        if isinstance(value, bool):
            return str(int(value))
        return "" if value is None else " ".join(str(value).split())

    texts = [[text(value) for value in row] for row in rows]
    height = max((number for number, row in enumerate(texts, 1) if any(row)), default=0)
    width = max((number for row in texts for number, cell in enumerate(row, 1) if cell), default=0)
    check_values(height * width)
    return ["\t".join((row + [""] * width)[:width]) for row in texts[:height]]
