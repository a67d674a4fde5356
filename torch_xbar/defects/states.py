"""The words, numbers and units in which a cell's state is written.

A state is one float: siemens, `ON`, `OFF`, or NaN for a healthy cell.
"""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

# What ON and OFF conduct depends on the hardware, so they stand as values that no conductance has.
ON, OFF, HEALTHY = -1.0, -2.0, math.nan

UnitOption = str | Mapping[Any, str] | None

UNIT_FLAG = "unit= / --unit"
THRESHOLD_FLAGS = "stuck_above= / --stuck-above or stuck_below= / --stuck-below"
_WORDS = {
    **dict.fromkeys(("on", "stuckon", "stuckaton", "lrs"), ON),
    **dict.fromkeys(("off", "stuckoff", "stuckatoff", "hrs"), OFF),
    **dict.fromkeys(("ok", "healthy", "good", "normal"), HEALTHY),
    **dict.fromkeys(("", "none", "nan", "na", "n/a", "n.a.", "."), HEALTHY),
    "open": 0.0,
}
_SIEMENS = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_SIEMENS |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12, "femto": 1e-15}
_UNIT = re.compile(rf"({'|'.join(_SIEMENS)})(?:s|siemens)|(|k|kilo?|m|meg|mega|g|giga)(?:ω|ohms?)")
_OHMS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_NUMBER = re.compile(r"([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?))\s*(.*)", re.ASCII)


def fold(text: str) -> str:
    """Normalises letter case, padding, and the several forms of µ, Ω and the minus sign."""
    return unicodedata.normalize("NFKC", text).casefold().replace("−", "-").replace("∞", "inf").strip()


@dataclass(frozen=True)
class Unit:
    """A multiple of the ohm or of the siemens."""

    ohms: bool
    scale: float

    def siemens(self, value: float) -> float:
        if not self.ohms:
            return value * self.scale
        return 1 / (value * self.scale) if value else math.inf


def parse_unit(text: str) -> Unit | None:
    """Parses a unit such as "uS" or "kohm", in any case: no cell is in megasiemens or milliohms."""
    match = _UNIT.fullmatch(fold(text).replace(" ", "").replace("-", ""))
    if not match:
        return None
    return Unit(False, _SIEMENS[match[1]]) if match[2] is None else Unit(True, _OHMS[match[2][:1]])


def parse_word(text: str) -> float | None:
    return _WORDS.get(re.sub(r"[\s_@-]", "", fold(text)))


def parse_number(text: str) -> tuple[float, Unit | None] | None:
    """Parses a number with a decimal point, and the unit after it, if any. Other text gives None."""
    match = _NUMBER.fullmatch(fold(text))
    if not match:
        return None
    unit = parse_unit(match[2])
    return None if match[2] and not unit else (float(match[1]), unit)


def parse_siemens(name: str, text: str) -> float:
    """Parses an option into siemens: a conductance or resistance with its unit, or bare siemens."""
    if (number := parse_number(text)) is None:
        raise ValueError(f'{name} must be siemens, or a value such as "300 uS", not {text!r}')
    return number[0] if number[1] is None else number[1].siemens(number[0])


def bare_number(text: str) -> float | None:
    number = parse_number(text)
    return number[0] if number and not number[1] else None


def as_text(value: Any) -> str:
    """Returns an array's element as the text that a file would hold."""
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if hasattr(value, "tolist"):
        value = value.tolist()
    return str(int(value) if isinstance(value, bool) else value).strip()


def _code(text: str) -> float | str:
    number = bare_number(text)
    return fold(text) if number is None else number


@dataclass(frozen=True)
class Notation:
    """How to read bare values: the codes that stand for states, and the unit of all other numbers.

    `readout` marks a read of every cell, where a negative whole number is noise and not an unlisted code.
    """

    unit: Unit | None = None
    codes: Mapping[float | str, float] = field(default_factory=dict)
    readout: bool = False

    @classmethod
    def parse(cls, option: UnitOption, *, readout: bool = False) -> "Notation":
        """Reads the `unit` option: "kohm", "0=ok,1=on,2=off", "uS,0=ok" or {0: "ok", 1: "on"}."""
        if option is None:
            return cls(readout=readout)
        if isinstance(option, Mapping):
            option = ",".join(f"{as_text(code)}={word}" for code, word in option.items())
        unit, codes = None, {}
        for part in str(option).split(","):
            code, equals, word = part.partition("=")
            state = parse_word(word) if word.strip() else None
            if state is not None and _code(code) not in codes:
                codes[_code(code)] = state
            elif not equals and not unit and parse_unit(part):
                unit = parse_unit(part)
            else:
                raise ValueError(
                    f"cannot use {part.strip()!r} in {UNIT_FLAG}: give one of S, mS, uS, nS, pS, fS, ohm, "
                    'kohm, Mohm and Gohm, or each state code once, as in "0=ok,1=on,2=off"'
                )
        return cls(unit, codes, readout)

    def marked(self, unit: Unit | None, ohms: bool | None = None) -> "Notation":
        """Returns a copy with a heading's `unit`. That and `ohms` must agree with the `unit` option."""
        if self.unit and (unit not in (None, self.unit) or ohms not in (None, self.unit.ohms)):
            raise ValueError(f"the unit of this heading contradicts {UNIT_FLAG}")
        return Notation(unit or self.unit, self.codes, self.readout)

    def is_reading(self, text: str) -> bool:
        """Whether a state is a measured value, and not a word or a code."""
        return _code(text) not in self.codes and parse_word(text) is None

    def state(self, text: str, *, signed: bool = False) -> float:
        """Parses one cell's state. With `signed`, it must be a measured value, and may be negative.

        Otherwise a measured value may be only slightly negative, and not if it could be a code.
        """
        if not signed and (known := self.codes.get(_code(text), parse_word(text))) is not None:
            return known
        number = parse_number(text)
        if number is None and signed:
            raise ValueError(f"{text!r} is not a measured conductance or resistance")
        if number is None:
            advice = "write ON, OFF, OK, or a conductance or resistance such as 12.5 uS"
            raise ValueError(f"{text!r} is not a state: {advice}")
        unit = number[1] or self.unit
        if unit is None and self.codes:
            raise ValueError(f"{text!r} is not among the state codes in {UNIT_FLAG}")
        if unit is None:
            advice = f'say which with {UNIT_FLAG}, as in "kohm", "uS" or "0=ok,1=on,2=off"'
            raise ValueError(f"{text!r} could be ohms, siemens or a state code; {advice}")
        siemens, could_be_code = unit.siemens(number[0]), number[0].is_integer() and not self.readout
        if siemens < 0 and not signed and (could_be_code or siemens < ON / 2):
            raise ValueError(
                f"a conductance or resistance cannot be negative, as {text!r} is; "
                f"name a code with {UNIT_FLAG}, and for a noisy read of every cell give {THRESHOLD_FLAGS}"
            )
        if math.isinf(siemens):
            advice = f'if it marks a healthy cell, say so with {UNIT_FLAG}, as in "ohm,0=ok"'
            raise ValueError(f"{text!r} is a perfect short, which no cell is; {advice}")
        return siemens
