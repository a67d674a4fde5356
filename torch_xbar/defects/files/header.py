"""What the headings of a defect table mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..states import Unit, fold, parse_unit

_ROLES = {
    "row": ("row", "rows", "wl", "wordline"),
    "col": ("col", "cols", "column", "columns", "bl", "bitline"),
    "layer": ("layer",),
    "tile": ("tile",),
    "state": ("state", "states"),
    "kind": ("status", "type", "stuck", "stuckat", "defect", "defects", "fault"),
}
_NAME = "(?:cell|stuck|defect|fault)?(?:{})(?:index|idx|id|number|num|no|name|type)?"
_PATTERNS = {role: re.compile(_NAME.format("|".join(names))) for role, names in _ROLES.items()}
_MEASURE = re.compile(r"(?:(?:measured|stuck)[\s_]*)?(conductance|resistance|value|g(?![a-z])|r(?![a-z]))")
_AFTER_NAME = re.compile(r"s?[\s_]*(?:[(\[/](.*?)[)\]]?|(?:in[\s_])?(.*))")
_TITLE_UNIT = re.compile(r"\b(?:conductance|resistance|unit|g|r)s?\b[\s:=(\[/]+(?:in\s+)?(\w+)")


@dataclass(frozen=True)
class Heading:
    """A column's role, its unit, and whether it holds resistances, as far as its name tells."""

    role: str
    unit: Unit | None = None
    ohms: bool | None = None


def parse_heading(name: str) -> Heading:
    """The role is row, col, layer, tile, state, kind (a lesser name for state), measure, or ""."""
    text = fold(name).lstrip("#%/ ")
    stem, _, bracket = re.sub(r"[\[/]", "(", text).partition("(")
    unit = parse_unit(bracket.rstrip(")]"))
    for role, pattern in _PATTERNS.items():
        if pattern.fullmatch(re.sub(r"[\W_]", "", stem)):
            return Heading(role, unit)
    if text != "s" and parse_unit(text):
        return Heading("measure", parse_unit(text))
    measure = _MEASURE.match(text)
    rest = measure and _AFTER_NAME.fullmatch(text[measure.end() :])
    if measure and rest:
        unit = parse_unit(rest[1] or rest[2] or "")
        if unit or not rest[2]:
            return Heading("measure", unit, {"r": True, "v": None}.get(measure[1][0], False))
    return Heading("")


def parse_header(names: Sequence[str]) -> list[Heading] | None:
    """The headings of a list of cells, or None if `names` lack a row or a column."""
    headings = [parse_heading(name) for name in names]
    letters = [fold(name).lstrip("#% ") for name in names]
    if "r" in letters and "c" in letters and not any(heading.role == "row" for heading in headings):
        headings[letters.index("r")], headings[letters.index("c")] = Heading("row"), Heading("col")
    return headings if {"row", "col"} <= {heading.role for heading in headings} else None


def title_unit(title: str) -> Unit | None:
    """The unit in a title such as "Conductance (uS)". That of "Pulse width (us)" does not count."""
    units = {parse_unit(word) for word in _TITLE_UNIT.findall(fold(title))} - {None}
    return units.pop() if len(units) == 1 else None
