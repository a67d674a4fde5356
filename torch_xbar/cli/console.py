"""Prints errors and warnings as one line each, in whatever encoding the terminal has."""

import codecs
import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator

from ..circuit.errors import ConvergenceError

PROGRAM = "torch-xbar"
_ASCII = {"×": "x", "Ω": "ohm", "µ": "u", "±": "+/-", "−": "-", "–": "-", "′": "'"}


def say(kind: str, message: object) -> None:
    if sys.stderr is not None:  # `print` would fall back on stdout
        print(f"{PROGRAM}: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def describe(error: BaseException) -> str:
    """Returns an exception's type and text, since the text of another library's may say little."""
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def explain(error: Exception) -> str:
    """Returns the message for an error that ends the command."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError | ImportError | ConvergenceError) and str(error):
        return str(error)
    return f"{describe(error)} (--debug shows where)"


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Shows each distinct warning once, without the file and line of source."""
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def tolerate_narrow_encodings() -> None:
    """Spells out the symbols that the streams cannot encode."""
    codecs.register_error(PROGRAM, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=PROGRAM)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    symbols = error.object[error.start : error.end]
    return "".join(_ASCII.get(symbol, ascii(symbol)[1:-1]) for symbol in symbols), error.end


def discard_stdout() -> None:
    """Keeps Python's last flush from complaining again about a stream that cannot be written."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as sink:
        os.dup2(sink.fileno(), sys.stdout.fileno())
