"""Results that print well in a terminal and in a notebook."""

import dataclasses
import html
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

Row = TypeVar("Row")


class Table(Generic[Row]):
    """A printable table of dataclass records, `rows`. Subclasses give its cells and the text around them."""

    rows: list[Row]

    def _cells(self) -> list[Sequence[str]]:
        """Returns the headings, then each line's cells. A heading may hold one line break."""
        raise NotImplementedError

    def _lead(self) -> list[str]:
        return []

    def _notes(self) -> list[str]:
        return []

    def _appendix(self) -> list["Table[Any]"]:
        return []

    def to_dict(self) -> dict[str, Any]:
        """Returns the table as plain data. `pandas.DataFrame(table.rows)` works too."""
        return {"rows": [dataclasses.asdict(row) for row in self.rows]}  # type: ignore[call-overload]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        tables = "\n\n".join(format_table(table._cells()) for table in (self, *self._appendix()))
        return "\n".join([*self._lead(), tables, *self._notes()])

    def _repr_html_(self) -> str:
        lead, notes = (
            "".join(f"<p>{html.escape(text)}</p>" for text in part) for part in (self._lead(), self._notes())
        )
        return lead + "".join(_as_html(table._cells()) for table in (self, *self._appendix())) + notes


def _as_html(cells: Sequence[Sequence[str]]) -> str:
    def line(texts: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

    headings, *body = cells
    lines = "".join(line(texts, "td") for texts in body)
    return f"<table><thead>{line(headings, 'th')}</thead><tbody>{lines}</tbody></table>"


def format_table(cells: Sequence[Sequence[str]]) -> str:
    """Formats headings and lines as aligned text. Nothing is wrapped or cut, so no figure is lost."""
    headings, *body = cells
    upper, _, lower = zip(*(heading.rpartition("\n") for heading in headings), strict=True)
    widths = [max(map(len, column)) for column in zip(upper, lower, *body, strict=True)]
    lines = [*([upper] if any(upper) else []), lower, ["-" * width for width in widths], *body]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
