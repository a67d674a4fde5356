"""Results that print well in a terminal and in a notebook."""

import dataclasses
import html
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

Row = TypeVar("Row")


class Table(Generic[Row]):
    """`rows` are dataclass records. Subclasses say how to show them."""

    rows: list[Row]

    def _cells(self) -> list[Sequence[str]]:
        """The headings, then each line. A heading may hold one line break."""
        raise NotImplementedError

    def _lead(self) -> list[str]:
        return []

    def _notes(self) -> list[str]:
        return []

    def to_dict(self) -> dict[str, Any]:
        """Plain data; `pandas.DataFrame(table.rows)` works too."""
        return {"rows": [dataclasses.asdict(row) for row in self.rows]}  # type: ignore[call-overload]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return "\n".join([*self._lead(), format_table(self._cells()), *self._notes()])

    def _repr_html_(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        headings, *body = self._cells()
        lines = "".join(line(cells, "td") for cells in body)
        lead, notes = (
            "".join(f"<p>{html.escape(text)}</p>" for text in part) for part in (self._lead(), self._notes())
        )
        return f"{lead}<table><thead>{line(headings, 'th')}</thead><tbody>{lines}</tbody></table>{notes}"


def format_table(cells: Sequence[Sequence[str]]) -> str:
    """Aligned text from headings and lines. Nothing is wrapped or cut, so no figure is ever lost."""
    headings, *body = cells
    upper, _, lower = zip(*(heading.rpartition("\n") for heading in headings), strict=True)
    widths = [max(map(len, column)) for column in zip(upper, lower, *body, strict=True)]
    lines = [*([upper] if any(upper) else []), lower, ["-" * width for width in widths], *body]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
