"""Finds CIFAR-10 or CIFAR-100 in a folder, in any of its layouts, or downloads it."""

import os
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import torch

from .._util import download
from .._util.modes import cpu_by_default
from . import _formats
from ._images import IMAGENET_MEAN, IMAGENET_STD, Images, MissingSplitError
from ._pictures import SUFFIXES, entries, picture_size, pictures_under, some

CIFAR10_CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

# Of its training images.
CIFAR100_MEAN = (0.5071, 0.4865, 0.4409)
CIFAR100_STD = (0.2673, 0.2564, 0.2762)

_LABELS = {key: label for label, name in enumerate(CIFAR10_CLASSES) for key in (name, str(label))}
_PICKLED = "cifar-10-batches-py"
_BINARY = "cifar-10-batches-bin"
_PICKLED_100 = "cifar-100-python"
_BINARY_100 = "cifar-100-binary"


@cpu_by_default()
def cifar10(root: str | os.PathLike[str] | None = None, train: bool = False) -> Images:
    """CIFAR-10 (Krizhevsky, 2009) as (float32 `[3, 32, 32]` image, int label) pairs, normalised for `models`.

    Args:
        root: A folder that holds one of these:

            - `cifar-10-batches-py` or `cifar-10-batches-bin`, or their files. Any of the five training
              batches will do.
            - `train` and `test` folders, each with a folder of 32×32 pictures for each class, named as in
              `CIFAR10_CLASSES` or by its digit. The classes take turns, so any first few images are a mix.
            - Class folders alone, which count as the test split.

            An empty or new folder receives a download, and so does the user's cache for `None`.
        train: The training split instead of the test split.

    Raises:
        MissingSplitError: The copy lacks this split. The other is never served in its place.
        OSError: There is no copy, and it cannot be downloaded.
        ValueError: A file is damaged or is not CIFAR-10.
    """
    folder = _folder(root, _formats.CIFAR10)
    if batches := _batches(folder, train):
        parts = []
        for path in batches:
            if path.suffix == ".bin":
                parts.append(_formats.read_binary(path, _formats.CIFAR10, 10_000))
            else:
                parts.append(_formats.read_pickle(path, _formats.CIFAR10))
        pixels, labels = (np.concatenate(column) for column in zip(*parts, strict=True))
    elif classes := _class_folders(folder, train):
        pixels, labels = _read_classes(classes)
    else:
        raise _not_found(folder, train)
    # ImageNet's statistics, not CIFAR-10's own: the published ResNets were trained with them.
    return Images(torch.from_numpy(pixels), torch.from_numpy(labels), IMAGENET_MEAN, IMAGENET_STD)


@cpu_by_default()
def cifar100(root: str | os.PathLike[str] | None = None, train: bool = False) -> Images:
    """CIFAR-100 (Krizhevsky, 2009) as (float32 `[3, 32, 32]` image, fine label from 0 to 99) pairs.

    The images are normalised by the training split's own mean and deviation. `root` holds `cifar-100-python`
    or `cifar-100-binary`, or their files. Downloads and errors are as for `cifar10`.
    """
    folder = _folder(root, _formats.CIFAR100)
    if (path := _file_of_100(folder, train)) is None:
        if _file_of_100(folder, not train):
            split, name = ("training", "train") if train else ("test", "test")
            raise MissingSplitError(
                f"the CIFAR-100 in {folder} has no {split} split: no {name} or {name}.bin"
            )
        raise FileNotFoundError(
            f"there is no CIFAR-100 in {folder}, which holds {some(path.name for path in entries(folder))}. "
            f"Expected {_PICKLED_100} or {_BINARY_100} (unpacked). "
            "To download it, pass an empty or new folder."
        )
    if path.suffix == ".bin":
        pixels, labels = _formats.read_binary(path, _formats.CIFAR100, 50_000 if train else 10_000)
    else:
        pixels, labels = _formats.read_pickle(path, _formats.CIFAR100)
    return Images(torch.tensor(pixels), torch.from_numpy(labels), CIFAR100_MEAN, CIFAR100_STD)


def kind_of_files(root: Path) -> _formats.Variant | None:
    """Which CIFAR's own files `root` holds. Of both, it is CIFAR-10."""
    if _batches(root, False) or _batches(root, True):
        return _formats.CIFAR10
    return _formats.CIFAR100 if _file_of_100(root, False) or _file_of_100(root, True) else None


def pictures_are_cifar10(root: Path) -> bool:
    """Whether `root` has class folders that `cifar10` reads. Any cats and dogs have two of its names."""
    test, training = _class_folders(root, False), _class_folders(root, True)
    folders = [*test, *training]
    if not folders or any(folder.name.lower() not in _LABELS for folder in folders):
        return False
    return all(picture_size(file) == _formats.SHAPE[1:] for one in folders for file in pictures_under(one))


def _folder(root: str | os.PathLike[str] | None, kind: _formats.Variant) -> Path:
    """The folder to read, after a download if it is empty."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "torch_xbar", f"cifar{kind.classes}")
    folder = Path(os.path.expanduser(cache if root is None else root))
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; pass the folder that holds {kind.name}, unpacked")
    if not entries(folder):
        _fetch(folder, kind)
    return folder


def _fetch(folder: Path, kind: _formats.Variant) -> None:
    from torchvision.datasets import CIFAR10, CIFAR100

    source = CIFAR10 if kind == _formats.CIFAR10 else CIFAR100
    target = folder / source.base_folder
    instead = "pass the folder of a local copy as root= (--data on the command line)"
    # torchvision's own transfer has no timeout and does not resume.
    with download.fetch(source.url, target, "md5", source.tgz_md5, instead=instead) as archive:
        if archive is not None:
            with tempfile.TemporaryDirectory(prefix=".unpacking-", dir=folder) as scratch:
                with tarfile.open(archive) as tar:
                    # Early releases of Python 3.11 have no filter; the hash vouches for the archive.
                    tar.extraction_filter = getattr(tarfile, "data_filter", None)
                    tar.extractall(scratch)
                Path(scratch, target.name).rename(target)


def _file_of_100(root: Path, train: bool) -> Path | None:
    name = "train" if train else "test"
    places = (f"{name}.bin", name, f"{_BINARY_100}/{name}.bin", f"{_PICKLED_100}/{name}")
    return next((root / place for place in places if (root / place).is_file()), None)


def _batches(root: Path, train: bool) -> list[Path]:
    names = [f"data_batch_{number}" for number in range(1, 6)] if train else ["test_batch"]
    layouts = ((root, ".bin"), (root, ""), (root / _BINARY, ".bin"), (root / _PICKLED, ""))
    copies = [[folder / f"{name}{suffix}" for name in names] for folder, suffix in layouts]
    return max(([path for path in copy if path.is_file()] for copy in copies), key=len)


def _class_folders(root: Path, train: bool) -> list[Path]:
    folders = [path for path in entries(root) if path.is_dir()]
    if splits := {path.name.lower(): path for path in folders if path.name.lower() in ("train", "test")}:
        split = splits.get("train" if train else "test")
        return [path for path in entries(split) if path.is_dir()] if split else []
    return folders if not train and any(path.name.lower() in _LABELS for path in folders) else []


def _read_classes(folders: list[Path]) -> tuple[np.ndarray, np.ndarray]:
    files = []
    for folder in folders:
        label = _LABELS.get(folder.name.lower())
        if label is None:
            raise ValueError(f"{folder} is not a CIFAR-10 class; use 0 to 9 or {', '.join(CIFAR10_CLASSES)}")
        files += [(turn, label, Path(file)) for turn, file in enumerate(pictures_under(folder))]
    if not files:
        raise ValueError(f"the class folders in {folders[0].parent} hold no images ({', '.join(SUFFIXES)})")
    files.sort()
    pixels = np.empty((len(files), *_formats.SHAPE), dtype=np.uint8)
    for row, (_, _, path) in enumerate(files):
        pixels[row] = _formats.read_image(path)
    return pixels, np.array([label for _, label, _ in files], dtype=np.int64)


def _not_found(root: Path, train: bool) -> FileNotFoundError:
    if _batches(root, not train) or _class_folders(root, not train):
        split, batch, folder = (
            ("training", "data_batch_1", "train") if train else ("test", "test_batch", "test")
        )
        return MissingSplitError(
            f"the CIFAR-10 in {root} has no {split} split: "
            f"no {batch}, no {batch}.bin and no {folder} folder with class folders in it"
        )
    return FileNotFoundError(
        f"there is no CIFAR-10 in {root}, which holds {some(path.name for path in entries(root))}. "
        f"Expected {_PICKLED} or {_BINARY} (unpacked), or folders of images named after the classes "
        f"({', '.join(CIFAR10_CLASSES[:2])}, ... or 0 to 9). To download it, pass an empty or new folder."
    )
