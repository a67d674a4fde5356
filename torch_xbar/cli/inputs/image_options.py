"""The options that say how images are resized and normalised, and how class folders are labelled."""

import argparse
import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..._util.files import read_bytes
from ...data._folders import NUMBERINGS, Splits, numbers_of
from ...data._images import Preparation
from ...data._pictures import some
from .network import Network

PREPARATION_FLAGS = ("--image-size", "--resize", "--mean", "--std")
_MOST_BYTES = 16 << 20
_LIST = "--classes FILE, with the name of each of the model's classes on a line, in its order"


def check_options(args: argparse.Namespace) -> None:
    """Refuses bad values before a model is downloaded."""
    _given_preparation(args)
    if args.classes is not None:
        _read_classes(args.classes)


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


def _given_preparation(args: argparse.Namespace) -> dict[str, Any]:
    """Returns the fields of a `Preparation` that the options set."""
    fields: dict[str, Any] = {}
    if args.image_size is not None:
        fields = {"size": _pair(args.image_size), "resize": args.image_size}
    if args.resize is not None:
        fields["resize"] = args.resize
    for name in ("mean", "std"):
        if (words := getattr(args, name)) is not None:
            fields[name] = _channels(f"--{name}", words)
    return fields


def resolve_preparation(args: argparse.Namespace, default: Preparation) -> Preparation:
    preparation = dataclasses.replace(default, **_given_preparation(args))
    if any(side < wanted for side, wanted in zip(_pair(preparation.resize), preparation.size, strict=True)):
        raise ValueError(
            f"--resize {_spelt(preparation.resize)} is too small to cut {_spelt(preparation.size)} from; "
            "raise it, or lower --image-size"
        )
    return preparation


def _spelt(size: int | tuple[int, int]) -> str:
    return str(size) if isinstance(size, int) else f"{size[0]}×{size[1]}"


def describe_preparation(preparation: Preparation) -> str:
    size = _spelt(preparation.size)
    if _pair(preparation.resize) != preparation.size:
        size += f" cut from {_spelt(preparation.resize)}"
    mean, std = (" ".join(f"{value:g}" for value in one) for one in (preparation.mean, preparation.std))
    return f"{size}, mean {mean}, std {std}"


def _read_classes(option: str) -> str | list[str]:
    """Parses --classes into the `classes` of `image_folder`: a numbering's name, or a file's lines."""
    if option.lower() in NUMBERINGS:
        return option.lower()
    if not (file := Path(option).expanduser()).is_file():
        raise FileNotFoundError(f"--classes takes {', '.join(NUMBERINGS)} or a file; there is no {option!r}")
    try:
        text = read_bytes(file, _MOST_BYTES).decode("utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError(f"--classes: {file} is not UTF-8 text") from None
    names = [line.strip() for line in text.strip().splitlines()]
    if not names or not all(names):
        raise ValueError(f"--classes: {file} must have one name on every line")
    return names


def choose_classes(option: str | None, splits: Splits, network: Network, outputs: int) -> str | list[str]:
    """Returns the `classes` of `image_folder` that match folders to `outputs`. Ambiguity is an error."""
    names, model = splits.names, f"{network.name} has {outputs:,} outputs"
    classes = _inferred(splits, network, outputs) if option is None else _read_classes(option)
    if classes == "sorted" and len(names) != outputs:
        raise ValueError(
            f"{model}, but {splits.root} has {len(names):,} classes ({some(names)}), so their sorted order "
            f"is not the model's. Name each folder by its class number, or give {_LIST}"
        )
    if classes == "numbers" and (highest := max(numbers_of(names) or [0])) >= outputs:
        raise ValueError(f"{model}, numbered from 0, but {splits.root} has a class folder {highest}")
    if isinstance(classes, list) and len(classes) != outputs:
        raise ValueError(f"{model}, but --classes lists {len(classes):,}")
    return classes


def _inferred(splits: Splits, network: Network, outputs: int) -> str | list[str]:
    names = splits.names
    if (numbers := numbers_of(names)) is None:
        return "sorted" if network.classes is None else _as_published(splits, network.name, network.classes)
    if network.published or numbers == list(range(outputs)):
        return "numbers"
    if len(names) != outputs:
        if max(numbers) < outputs:
            warnings.warn(
                f"taking the names of the {len(names):,} class folders as labels, out of {outputs:,}; "
                "--classes numbers confirms it, and --classes FILE gives another order",
                stacklevel=2,
            )
        return "numbers"
    if numbers == sorted(numbers):  # such as 1 to 5 for five outputs
        return "sorted"
    raise ValueError(
        f"the class folders in {splits.root} are named by number, but sort as {some(names)}. Give --classes "
        "numbers if a name is its label, or --classes sorted if the model was trained with ImageFolder"
    )


def _as_published(splits: Splits, model: str, classes: Sequence[str]) -> str | list[str]:
    def plain(name: str) -> str:
        return name.lower().replace("_", " ")

    names = splits.names
    # ImageNet's classes are numbered in the order of their WordNet ids.
    if len(names) == len(classes) == 1000 and all(name[0] == "n" and name[1:].isdecimal() for name in names):
        return "sorted"
    known = set(map(plain, classes))
    if strangers := [name for name in names if plain(name) not in known]:
        raise ValueError(
            f"the published {model} has {len(classes):,} classes ({some(classes)}), and cannot place these "
            f"folders of {splits.root}: {some(strangers)}. Give a --checkpoint for these classes, name each "
            f"folder by its class number, or give {_LIST}"
        )
    folders = {plain(name): name for name in names}
    return [folders.get(plain(name), name) for name in classes]
