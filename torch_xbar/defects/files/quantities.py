"""The quantities that a lab measures on its cells, with their units and the names of their columns."""

import math
import re
from typing import NamedTuple

from ..states import fold, parse_unit
from .delimited import Vocabulary
from .header import parse_heading

# What each role's column holds.
ROLES = {"volts": "V", "amperes": "A", "seconds": "s", "target": "S", "initial": "S", "conductance": "S"}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_PREFIXES |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
_SPELLINGS = {"V": "v|volts?", "A": "a|amps?|amperes?", "s": "s|secs?|seconds?"}
_LONGER = {"min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86_400, "day": 86_400}
_NAMES = {
    "volts": r"v|u|volts?|voltages?|bias|vbias|vforce|vmeas",
    "amperes": r"i|amps?|amperes?|currents?|imeas",
    "seconds": r"t|time|seconds|elapsed|delay",
    "initial": r"initial|first|g0|g_0|r0|r_0|gi",
}
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(.*)", re.I | re.ASCII)
_FAILED = re.compile(r"|-+|[+-]?(?:nan|inf)|n/?a|none|null|err(?:or)?|overflow|ovl|#[a-z/0]+[!?]?")


class Scale(NamedTuple):
    """A unit: so many of the SI `quantity`, or with `inverse`, so many ohms."""

    quantity: str
    size: float
    inverse: bool = False

    def si(self, value: float) -> float:
        return (1 / (value * self.size) if value else math.inf) if self.inverse else value * self.size


def parse_scale(text: str, quantity: str | None = None) -> Scale | None:
    """Parses a unit of `quantity`, or of any. Only in that case does its letter case tell "ms" from "mS"."""
    word = fold(text)
    may_conduct = quantity == "S" or (quantity is None and not re.fullmatch(r"[munµμ]?s", text.strip()))
    if may_conduct and (unit := parse_unit(word)):
        return Scale("S", unit.scale, unit.ohms)
    for own, spelling in _SPELLINGS.items():
        if quantity in (None, own) and (
            match := re.fullmatch(rf"({'|'.join(_PREFIXES)})(?:{spelling})", word)
        ):
            return Scale(own, _PREFIXES[match[1]])
    longer = _LONGER.get(word.removesuffix("s")) if quantity in (None, "s") else None
    return Scale("s", longer) if longer else None


def parse_value(text: str) -> tuple[float, str] | None:
    """Parses a number with a decimal point, and the text of the unit after it, if any."""
    match = _NUMBER.fullmatch(text.replace("−", "-"))
    if match is None or (match[2] and not parse_scale(match[2].strip())):
        return None
    return float(match[1]), match[2].strip()


def _failed_read(text: str) -> float | None:
    return math.nan if _FAILED.fullmatch(text.lower()) else None


MEASUREMENTS = Vocabulary(parse_value, parse_scale, _failed_read)


def words_in(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", name)))


def role_in(name: str) -> str | None:
    """The role that a column's name gives it, if any."""
    stem = re.split(r"[(\[/]", name.lstrip("#%/ "))[0]
    heading, words = parse_heading(name), words_in(stem)
    if heading.role == "target":
        return None if any(re.fullmatch(_NAMES["seconds"], word) for word in words) else "target"
    if any(re.fullmatch(_NAMES["initial"], word) for word in ("_".join(words), *words)):
        return "initial"
    if heading.role in ("measure", "reading") or "siemens" in words:
        return "conductance"
    for role, pattern in _NAMES.items():
        if any(re.fullmatch(rf"(?:{pattern})\d?", word) for word in words[:1] + [w for w in words if w[2:]]):
            return role
    scale = parse_scale(name.strip("#%()[] "))
    return scale and {"V": "volts", "A": "amperes", "s": "seconds"}.get(scale.quantity) if name[1:] else None


def unit_in(name: str, quantity: str) -> Scale | None:
    """The unit anywhere in a name such as "I (mA)", "I/mA" or "I_mA_mean". It must suit `quantity`."""
    marked = re.findall(r"[(\[/]\s*(?:in )?([^()\[\]/]*[^()\[\]/ ])", name.lstrip("#%/ "))
    marked = [text for text in marked if parse_heading(text).role != "reading" or parse_scale(text)]
    first, *others = words_in(name) or [""]
    # "V" or "volts" at the start may only name the quantity.
    words = others + [first] * (parse_scale(first, quantity) != Scale(quantity, 1))
    scales = {parse_scale(text, quantity) for text in marked or words} - {None}
    if marked and not scales:
        raise ValueError(f"{marked[-1]!r} in {name!r} is not a unit of {_QUANTITIES[quantity]}")
    if len(scales) > 1:
        raise ValueError(f"{name!r} has more than one unit of {_QUANTITIES[quantity]}")
    return scales.pop() if scales else None


_QUANTITIES = {"V": "voltage", "A": "current", "s": "time", "S": "conductance or resistance"}
