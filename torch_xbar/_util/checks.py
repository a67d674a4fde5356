"""Validation of settings, with messages that name the setting and the cause."""

import contextlib
import decimal
import difflib
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping


def number(
    name: str, value: object, *, low: float = 0.0, high: float = math.inf, above: bool = False
) -> float:
    """Returns `value` as a finite float in [low, high], or in (low, high] with `above`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, not {result}")
    if result < low or result > high or (above and result == low):
        lower = f"above {low:g}" if above else f"at least {low:g}"
        upper = f" and at most {high:g}" if high < math.inf else ""
        raise ValueError(f"{name} must be {lower}{upper}, not {result:g}")
    return result


def integer(name: str, value: object, *, low: int = 0, high: float = math.inf) -> int:
    """Returns `value` as an int in [low, high]."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    number(name, value, low=low, high=high)
    return int(value)  # type: ignore[call-overload]


def is_by_layer(setting: object) -> bool:
    """Whether it is a dict by layers' names, and not one value, such as maps by tile number."""
    return isinstance(setting, Mapping) and all(isinstance(key, str) for key in setting)


def unknown(kind: str, word: object, choices: Iterable[str]) -> ValueError:
    """The error for a name that is not one of `choices`, with the likeliest one."""
    names = list(choices)
    close = difflib.get_close_matches(str(word), names) or difflib.get_close_matches(str(word).lower(), names)
    if close:
        return ValueError(f"unknown {kind} {word!r}; did you mean {close[0]!r}?")
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return ValueError(f"unknown {kind} {word!r}; choose from {listed}")


def listed(names: Iterable[str], most: int = 3) -> str:
    """Layers' names for a message."""
    names = [repr(name) if name else "the model" for name in names]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def parse_share(text: str) -> float | None:
    """A share from 0 to 1, written as 0.1 or as 10%; None for any other text."""
    with contextlib.suppress(decimal.DecimalException):
        # In decimal, so that 0.7% is the very same float as 0.007.
        value = decimal.Decimal(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        if 0 <= value <= 1:
            return float(value)
    return None


def share(name: str, text: str) -> float:
    if (value := parse_share(text.strip())) is None:
        raise ValueError(f"{name} must be a share from 0 to 1, or from 0% to 100%, not {text!r}")
    return value


@contextlib.contextmanager
def prefixing_errors(culprit: str) -> Iterator[None]:
    """Puts `culprit`, unless it is empty, in front of the block's errors."""
    try:
        yield
    except (ValueError, RuntimeError, TypeError, AttributeError, IndexError) as error:
        if culprit and error.args:
            error.args = (f"{culprit}: {error.args[0]}", *error.args[1:])
        raise
