"""The options for the size and the normalisation of images."""

import argparse
import dataclasses
from typing import Any

from ...data._images import Preparation

FLAGS = ("--image-size", "--resize", "--mean", "--std")


def _pair(size: int | tuple[int, int]) -> tuple[int, int]:
    return (size, size) if isinstance(size, int) else size


def _channels(flag: str, words: list[str]) -> tuple[float, ...]:
    text = " ".join(words)
    try:
        values = tuple(map(float, text.replace(",", " ").split()))
    except ValueError:
        values = ()
    if len(values) not in (1, 3):
        raise ValueError(f"{flag} takes one number, or three for red, green and blue, not {text!r}")
    if not all(0 <= value <= 1 for value in values):
        raise ValueError(f"{flag} must be from 0 to 1, not {text!r}; divide pixel values by 255")
    if flag == "--std" and 0 in values:
        raise ValueError("--std must be above 0")
    return values * (3 // len(values))


def given(args: argparse.Namespace) -> dict[str, Any]:
    """The fields of a `Preparation` that the options set."""
    fields: dict[str, Any] = {}
    if args.image_size is not None:
        fields = {"size": _pair(args.image_size), "resize": args.image_size}
    if args.resize is not None:
        fields["resize"] = args.resize
    for name in ("mean", "std"):
        if (words := getattr(args, name)) is not None:
            fields[name] = _channels(f"--{name}", words)
    return fields


def resolve(args: argparse.Namespace, default: Preparation) -> Preparation:
    preparation = dataclasses.replace(default, **given(args))
    if any(side < wanted for side, wanted in zip(_pair(preparation.resize), preparation.size, strict=True)):
        raise ValueError(
            f"--resize {_spelt(preparation.resize)} is too small to cut {_spelt(preparation.size)} from; "
            "raise it, or lower --image-size"
        )
    return preparation


def _spelt(size: int | tuple[int, int]) -> str:
    return str(size) if isinstance(size, int) else f"{size[0]}×{size[1]}"


def text(preparation: Preparation) -> str:
    size = _spelt(preparation.size)
    if _pair(preparation.resize) != preparation.size:
        size += f" cut from {_spelt(preparation.resize)}"
    mean, std = (" ".join(f"{value:g}" for value in one) for one in (preparation.mean, preparation.std))
    return f"{size}, mean {mean}, std {std}"
