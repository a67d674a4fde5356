"""Finds and opens picture files."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".ppm", ".pgm", ".tif", ".tiff", ".webp")
# What file managers, archivers and notebooks add.
_LITTER = (".", "__MACOSX")


def entries(folder: Path) -> list[Path]:
    """Lists a folder in sorted order, without its hidden files."""
    if not folder.is_dir():
        return []
    return sorted(path for path in folder.iterdir() if not path.name.startswith(_LITTER))


def subfolders(folder: Path) -> list[Path]:
    return [path for path in entries(folder) if path.is_dir()]


def some(names: Iterable[str]) -> str:
    """Joins the first few names, for a message."""
    listed = list(names)
    return ", ".join(listed[:5]) + ", ..." * (len(listed) > 5) or "nothing"


def pictures_under(folder: str | Path) -> Iterator[str]:
    """Yields the pictures at any depth, sorted. Paths are strings, since there may be a million."""
    with os.scandir(folder) as listing:
        found = sorted((entry for entry in listing if not entry.name.startswith(_LITTER)), key=os.fspath)
    for entry in found:
        if entry.is_dir():
            yield from pictures_under(entry.path)
        elif entry.name.lower().endswith(SUFFIXES):
            yield entry.path


@contextlib.contextmanager
def _opened(path: str | Path) -> Iterator[Image.Image]:
    with open(path, "rb") as file:
        try:
            yield Image.open(file)
        except Image.DecompressionBombError as error:
            raise ValueError(f"{path} is too large: {error}") from error
        except Exception as error:  # each of Pillow's decoders has its own exceptions
            raise ValueError(f"{path} is truncated, corrupt or not an image") from error


def picture_size(path: str | Path) -> tuple[int, int]:
    """Returns a picture's height and width, reading only its header."""
    with _opened(path) as image:
        return image.height, image.width


def open_picture(path: str | Path) -> Image.Image:
    with _opened(path) as image:
        image.load()
        return image


def open_rgb(path: str | Path) -> Image.Image:
    """Opens a picture as 8-bit RGB. Pillow alone would clip deeper pixels to white, not scale them."""
    image = open_picture(path)
    # Pillow may widen the 16 bits of these two formats to 32.
    if image.mode.startswith("I;16") or (image.mode == "I" and image.format in ("PNG", "PPM")):
        image = Image.fromarray(np.rint(np.asarray(image) / 257).astype(np.uint8))
    elif image.mode in ("I", "F"):
        raise ValueError(f"{path} has signed or 32-bit pixels, whose range is unknown; save it with 8 or 16")
    return image.convert("RGB")
