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
    "address": ("address", "addresses", "addr", "index", "idx", "cell", "device"),
    "state": ("state", "states"),
    "kind": ("status", "type", "stuck", "stuckat", "defect", "defects", "fault"),
}
_NAME = "(?:cell|stuck|defect|fault)?(?:{})(?:index|idx|id|number|num|no|name|type)?"
_PATTERNS = {role: re.compile(_NAME.format("|".join(names))) for role, names in _ROLES.items()}
_MEASURE = re.compile(r"(conductance|resistance|value|g(?![a-z])|r(?![a-z]))")
_TARGET = re.compile(r"target|desired|intended|expected|requested|setpoint|nominal|ideal")
_MEASURED = re.compile(
    r"(?<![a-z])(?:measured|measurements?|meas|actual|readings?|read(?:[\s_-]?(?:out|back))?|stuck)(?![a-z])"
    r"|^(?:measured|stuck)"
)
_AFTER_NAME = re.compile(r"s?[\s_]*(?:[(\[/](.*?)[)\]]?|(?:in[\s_])?(.*))")
_TITLE_UNIT = re.compile(r"\b(?:conductance|resistance|unit|g|r)s?\b[\s:=(\[/]+(?:in\s+)?(\w+)")


@dataclass(frozen=True)
class Heading:
    """A column's role, its unit, and whether it holds resistances, as far as its name tells."""

    role: str
    unit: Unit | None = None
    ohms: bool | None = None


def parse_heading(name: str) -> Heading:
    """Parses a column's name. Its role is a key of `_ROLES`, "measure", "reading", "target" or "".

    A "kind" column serves as the state, and a "reading" column as the measure, if there is no other.
    """
    text = fold(name).lstrip("#%/ ")
    stem, _, bracket = re.sub(r"[\[/]", "(", text).partition("(")
    unit = parse_unit(bracket.rstrip(")]"))
    for role, pattern in _PATTERNS.items():
        if pattern.fullmatch(re.sub(r"[\W_]", "", stem)):
            return Heading(role, unit)
    if parse_unit(text) and text != "s" and name.strip() not in ("ps", "fs"):
        return Heading("measure", parse_unit(text))
    if _TARGET.search(text):
        return Heading("target", unit)
    text, qualified = _MEASURED.subn("", text)
    text = re.sub(r"\(\s*\)|(?<=_)_", "", text).strip("_ ")
    if qualified and (not text or parse_unit(text.strip("()[]/"))):
        return Heading("reading", parse_unit(text.strip("()[]/")))
    measure = _MEASURE.match(text)
    rest = measure and _AFTER_NAME.fullmatch(text[measure.end() :])
    if measure and rest:
        unit = parse_unit(rest[1] or rest[2] or "")
        if unit or not rest[2]:
            return Heading("measure", unit, {"r": True, "v": None}.get(measure[1][0], False))
    return Heading("")


def parse_header(names: Sequence[str], chosen: str | None = None) -> list[Heading] | None:
    """Parses the header of a list of cells, or returns None. `chosen` names the measured column."""
    headings, picked = _with_one_measure(names, chosen), find_column(names, chosen) is not None
    letters = [fold(name).lstrip("#% ") for name in names]
    if "r" in letters and "c" in letters and not any(heading.role == "row" for heading in headings):
        headings[letters.index("r")], headings[letters.index("c")] = Heading("row"), Heading("col")
    roles = {heading.role for heading in headings}
    if {"row", "col"} <= roles:
        return [Heading("") if heading.role == "address" else heading for heading in headings]
    if roles & {"row", "col"} or not (picked or roles & {"address", "target"}) or len(names) < 2:
        return None
    if "address" not in roles and letters[0] in ("", "id", "no", "n"):  # a data frame's index
        headings[0] = Heading("address")
    return headings if roles & {"state", "kind", "measure"} or {"address", "target"} <= roles else None


def find_column(names: Sequence[str], chosen: str | None) -> int | None:
    """Returns the index of the column named `chosen`, with or without its unit in brackets."""
    spellings = ((fold(name), re.split(r"\s*[(\[]", fold(name).lstrip("#% "))[0]) for name in names)
    return next((place for place, own in enumerate(spellings) if chosen and fold(chosen) in own), None)


def _with_one_measure(names: Sequence[str], chosen: str | None) -> list[Heading]:
    headings = [parse_heading(name) for name in names]
    if (place := find_column(names, chosen)) is not None:
        own, words = headings[place], re.findall(r"[^\W_]+", fold(names[place]))
        unit = own.unit or (parse_unit(words[-1]) if len(words) > 1 else None)
        headings = [Heading("") if heading.role == "measure" else heading for heading in headings]
        headings[place] = Heading("measure", unit, own.ohms)
    roles = {heading.role for heading in headings}

    def settled(reading: Heading) -> Heading:
        is_needed = "measure" not in roles and (reading.unit or not roles & {"state", "kind"})
        return Heading("measure", reading.unit) if is_needed else Heading("")

    return [settled(heading) if heading.role == "reading" else heading for heading in headings]


def title_unit(title: str) -> Unit | None:
    """Returns the unit in a title such as "Conductance (uS)", but not in "Pulse width (us)"."""
    units = {parse_unit(word) for word in _TITLE_UNIT.findall(fold(title))} - {None}
    heading = parse_heading(title.strip(' \t,;"'))
    if not units and heading.role in ("measure", "reading"):
        return heading.unit
    return units.pop() if len(units) == 1 else None
