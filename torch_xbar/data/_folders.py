"""Any folder of images by class."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from .._util.checks import unknown
from .._util.files import FilePath
from .._util.seeds import stream
from ._images import MissingSplitError, Preparation
from ._pictures import SUFFIXES, entries, open_rgb, pictures_under, some, subfolders

NUMBERINGS = ("sorted", "numbers")
_TRAINING = ("train", "training")
_TEST = ("test", "testing", "val", "valid", "validation")

Transform = Callable[[Image.Image], Tensor]


class Pictures(Dataset[tuple[Tensor, int]]):
    """(image, int label) pairs, each read when it is asked for. `samples` lists their files and labels."""

    def __init__(self, samples: list[tuple[str, int]], transform: Transform) -> None:
        self.samples, self.transform = samples, transform

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        if isinstance(index, slice):
            raise TypeError("a data set takes one index; use torch.utils.data.Subset for a range")
        file, label = self.samples[index]
        return self.transform(open_rgb(file)), label


def image_folder(
    root: FilePath,
    train: bool = False,
    *,
    transform: Transform | None = None,
    classes: str | Sequence[str] | None = None,
) -> Pictures:
    """Loads a folder of images by class, lazily, as (float32 `[3, height, width]`, int label) pairs.

    The classes are interleaved, so the first few images are a mix of them.

    Args:
        root: Holds `train`, and `test` or else `val`, each with a folder of pictures for each class. Class
            folders alone count as the test split.
        train: The training split instead of the test split.
        transform: From an RGB Pillow image to a tensor. By default the shorter side is scaled to 256, and
            the central 224×224 is normalised with ImageNet's mean and deviation.
        classes: How folders get their labels: `"sorted"` by name, as in torchvision's `ImageFolder`;
            `"numbers"`, where a name is its label; or all the names, in the order of the model's outputs.
            `None` is `"sorted"`, but refuses folders named by number if `"numbers"` would differ.

    Raises:
        MissingSplitError: The folder lacks this split. The other is never served in its place.
        OSError: There are no class folders.
        ValueError: The numbering is in doubt, or a picture is damaged, which shows when it is read.
    """
    splits = find_splits(Path(os.path.expanduser(root)))
    folders = splits.class_folders(train)
    labels = _labels(splits, classes)
    files = {folder: list(pictures_under(folder)) for folder in folders}
    if not any(files.values()):
        raise ValueError(f"the class folders in {folders[0].parent} hold no images ({', '.join(SUFFIXES)})")
    if empty := [folder.name for folder in folders if not files[folder]]:
        warnings.warn(f"these classes have no images in {folders[0].parent}: {some(empty)}", stacklevel=2)
    # Shuffled, because neighbours are often alike: ImageNet's first 398 classes are all animals.
    places = stream(0, "classes").permutation(len(folders)).tolist()
    turns = sorted(
        (turn, place, file, labels[folder.name])
        for place, folder in zip(places, folders, strict=True)
        for turn, file in enumerate(files[folder])
    )
    return Pictures([(file, label) for _, _, file, label in turns], transform or Preparation().transform())


class Splits(NamedTuple):
    """The class folders of each split."""

    root: Path
    training: list[Path]
    test: list[Path]

    @property
    def names(self) -> list[str]:
        return sorted({folder.name for folder in (*self.training, *self.test)})

    def class_folders(self, train: bool) -> list[Path]:
        if not (folders := self.training if train else self.test):
            split, name = ("training", "train") if train else ("test", "test or val")
            cause = f"no {name} folder with class folders in it"
            raise MissingSplitError(f"{self.root} has no {split} split: {cause}")
        if train and self.test and (parent := folders[0].parent).samefile(self.test[0].parent):
            raise MissingSplitError(f"{self.root} has no training split: {parent} is the test split")
        return folders


def find_splits(root: Path) -> Splits:
    if not root.is_dir():
        raise FileNotFoundError(f"there is no folder {root}")
    folders = subfolders(root)
    # A `train` without folders in it may be a class, beside `bus` and `tram`.
    inside = {one.name.lower(): subfolders(one) for one in folders if one.name.lower() in _TRAINING + _TEST}
    training, test = (next(filter(None, map(inside.get, names)), []) for names in (_TRAINING, _TEST))
    if training or test:
        return Splits(root, training, test)
    if len(inside) == len(folders):
        raise FileNotFoundError(
            f"there are no class folders in {root}, which holds {some(path.name for path in entries(root))}; "
            "expected CLASS/picture.jpg, or the same under train and test or val"
        )
    return Splits(root, [], folders)


def numbers_of(names: Collection[str]) -> list[int] | None:
    """Returns the names as integers, or None unless every one is a number."""
    return [int(name) for name in names] if all(name.isdecimal() for name in names) else None


def _labels(splits: Splits, classes: str | Sequence[str] | None) -> dict[str, int]:
    names, root = splits.names, splits.root
    numbers = numbers_of(names)
    if classes == "numbers":
        if numbers is None:
            words = some(name for name in names if not name.isdecimal())
            raise ValueError(f"these class folders in {root} are not named by a number: {words}")
        return dict(zip(names, numbers, strict=True))
    if classes is None and numbers not in (None, list(range(len(names)))):
        raise ValueError(
            f"the class folders in {root} are named by number, but sort as {some(names)}. Pass "
            'classes="numbers" if a name is its label, or classes="sorted" for ImageFolder\'s numbering'
        )
    if classes is None or classes == "sorted":
        _compare(splits)
        classes = names
    elif isinstance(classes, str):
        raise unknown("numbering", classes, (*NUMBERINGS, "a list of the class names"))
    counts = Counter(classes)
    if absent := [name for name in names if not counts[name]]:
        raise ValueError(f"these class folders in {root} are not in the list of classes: {some(absent)}")
    if repeated := [name for name in names if counts[name] > 1]:
        raise ValueError(f"the list of classes has these more than once: {some(repeated)}")
    return {name: label for label, name in enumerate(classes)}


def _compare(splits: Splits) -> None:
    """Checks that both splits have the same classes: a missing one would shift the later labels."""
    training, test = ({folder.name for folder in split} for split in (splits.training, splits.test))
    if not training or not test or training == test:
        return
    only = {"training": sorted(training - test), "test": sorted(test - training)}
    text = " and ".join(f"only the {split} split has {some(names)}" for split, names in only.items() if names)
    if all(only.values()):
        raise ValueError(f"the splits in {splits.root} have different classes: {text}")
    warnings.warn(f"in {splits.root}, {text}; its classes number both splits", stacklevel=4)
