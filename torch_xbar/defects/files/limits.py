"""Clear errors for a defect file that is too large, is damaged, or needs a missing library."""

import contextlib
import importlib
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# A read of the largest crossbar, with all its digits, takes 105 MB.
MOST_BYTES = 128 << 20
MOST_VALUES = 1 << 24


def check_values(count: int, what: str = "it") -> None:
    if count > MOST_VALUES:
        raise ValueError(f"{what} has {count:,} values; the limit is {MOST_VALUES:,}")


def check_unpacked(*members: zipfile.ZipInfo) -> None:
    if (size := sum(member.file_size for member in members)) > 4 * MOST_BYTES:
        raise ValueError(f"it unpacks to {size >> 20:,} MB; the limit is {4 * MOST_BYTES >> 20} MB")


def optional(module: str, path: Path) -> Any:
    """Imports a library of the `lab` extra, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        advice = 'install it with `pip install "torch_xbar[lab]"`, or save the map as .csv'
        raise ImportError(f"{path}: reading this file needs {module}; {advice}") from None


@contextlib.contextmanager
def parsing(path: Path, name: str = "") -> Iterator[None]:
    """Turns any error of a parser into a ValueError that names the file, and the sheet or variable."""
    try:
        yield
    except ImportError:
        raise
    except Exception as error:
        cause: object = error
        if "allow_pickle" in str(error):
            cause = "it holds pickled objects, which are unsafe to load; save numbers or strings"
        raise ValueError(f"{path}{f'[{name}]' if name else ''}: cannot be read: {cause}") from None
