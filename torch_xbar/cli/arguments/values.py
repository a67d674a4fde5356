"""Parsers for the options' values, for use as argparse types."""

import contextlib
import os
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..._util.checks import parse_share
from ...defects.states import parse_siemens

_SECONDS = {"": 1, "s": 1, "min": 60, "h": 3600, "d": 86_400, "y": 365 * 86_400}


def whole_number(low: int) -> Callable[[str], int]:
    """Returns a parser of whole numbers from `low` up."""

    def parse(text: str) -> int:
        with contextlib.suppress(ValueError):
            if int(text) >= low:
                return int(text)
        raise ArgumentTypeError(f"expected a whole number of at least {low}, not {text!r}")

    return parse


def share(text: str) -> float:
    """Parses a share from 0 to 1, written as 0.1 or as 10%."""
    if (value := parse_share(text)) is None:
        raise ArgumentTypeError(f"expected a share from 0 to 1, or from 0% to 100%, not {text!r}")
    return value


def duration(text: str) -> float:
    """Parses seconds, which may also be written as 10min, 2h, 7d or 1y."""
    parts = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d{1,2})?) ?([a-z]*)", text.strip().lower())
    if parts is None or parts[2] not in _SECONDS:
        raise ArgumentTypeError(f"expected seconds, or a time such as 10min, 2h, 7d or 1y, not {text!r}")
    return float(parts[1]) * _SECONDS[parts[2]]


def siemens(text: str) -> float:
    """Parses a conductance, written as 3e-4 or as 300uS."""
    try:
        return parse_siemens("a conductance", text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def path(text: str) -> Path:
    """Parses a path. An empty one, as from an unset shell variable, must not mean the current folder."""
    if not text:
        raise ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))


def size(text: str) -> int | tuple[int, int]:
    sides = [whole_number(1)(side) for side in re.split("[xX×]", text, maxsplit=1)]
    return sides[0] if len(sides) == 1 else (sides[0], sides[1])


def between_commas(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def parse_all(text: str) -> list[Any]:
        # 0,1 could be one rate with a decimal comma, and 2,5% is hardly 200% and 5%.
        if parse is share and re.fullmatch(r"\d+,\d+%?", text):
            raise ArgumentTypeError(
                f"{text!r} is ambiguous: write a decimal point, or put spaces between values"
            )
        return [parse(word) for word in text.strip(",").split(",")]

    return parse_all


def seeds(text: str) -> list[int]:
    found: list[int] = []
    for word in text.strip(",").split(","):
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", word.strip())
        if span is None or not 0 <= int(span[2] or span[1]) - int(span[1]) < 1_000_000:
            raise ArgumentTypeError(f"expected a seed or a range such as 0-4, not {word!r}")
        found += range(int(span[1]), int(span[2] or span[1]) + 1)
    return found
