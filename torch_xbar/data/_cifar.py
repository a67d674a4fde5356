"""Finds CIFAR-10 in a folder, in any of its layouts, or downloads it."""

import os
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import torch

from .. import _download
from .._devices import cpu_by_default
from . import _formats
from ._images import Images

CIFAR10_CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

# ImageNet's statistics, not CIFAR-10's own: the published ResNets were trained with them.
_MEAN = (0.485, 0.456, 0.406)
_STD = (0.229, 0.224, 0.225)

_LABELS = {key: label for label, name in enumerate(CIFAR10_CLASSES) for key in (name, str(label))}
_PICKLED = "cifar-10-batches-py"
_BINARY = "cifar-10-batches-bin"
_PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".ppm", ".pgm", ".tif", ".tiff", ".webp")


class MissingSplitError(FileNotFoundError):
    """A local copy of a data set lacks the split that was asked for."""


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
    folder = _cache() if root is None else Path(os.path.expanduser(root))
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; pass the folder that holds CIFAR-10, unpacked")
    if not _entries(folder):
        _fetch(folder)

    if batches := _batches(folder, train):
        parts = []
        for path in batches:
            parts.append(_formats.read_binary(path) if path.suffix == ".bin" else _formats.read_pickle(path))
        pixels, labels = (np.concatenate(column) for column in zip(*parts, strict=True))
    elif classes := _class_folders(folder, train):
        pixels, labels = _read_classes(classes)
    else:
        raise _not_found(folder, train)
    return Images(torch.from_numpy(pixels), torch.from_numpy(labels), _MEAN, _STD)


def _cache() -> Path:
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache"), "torch_xbar", "cifar10")


def _fetch(folder: Path) -> None:
    from torchvision.datasets import CIFAR10

    instead = "pass the folder of a local copy as root= (--data on the command line)"
    # torchvision's own transfer has no timeout and does not resume.
    with _download.fetch(CIFAR10.url, folder / _PICKLED, "md5", CIFAR10.tgz_md5, instead=instead) as archive:
        if archive is not None:
            with tempfile.TemporaryDirectory(prefix=".unpacking-", dir=folder) as scratch:
                with tarfile.open(archive) as tar:
                    # Early releases of Python 3.11 have no filter; the hash vouches for the archive.
                    tar.extraction_filter = getattr(tarfile, "data_filter", None)
                    tar.extractall(scratch)
                Path(scratch, _PICKLED).rename(folder / _PICKLED)


def _entries(folder: Path) -> list[Path]:
    """What a folder holds, less the hidden files that file managers, archivers and notebooks add."""
    if not folder.is_dir():
        return []
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))


def _batches(root: Path, train: bool) -> list[Path]:
    names = [f"data_batch_{number}" for number in range(1, 6)] if train else ["test_batch"]
    layouts = ((root, ".bin"), (root, ""), (root / _BINARY, ".bin"), (root / _PICKLED, ""))
    copies = [[folder / f"{name}{suffix}" for name in names] for folder, suffix in layouts]
    return max(([path for path in copy if path.is_file()] for copy in copies), key=len)


def _class_folders(root: Path, train: bool) -> list[Path]:
    folders = [path for path in _entries(root) if path.is_dir()]
    if splits := {path.name.lower(): path for path in folders if path.name.lower() in ("train", "test")}:
        split = splits.get("train" if train else "test")
        return [path for path in _entries(split) if path.is_dir()] if split else []
    return folders if not train and any(path.name.lower() in _LABELS for path in folders) else []


def _read_classes(folders: list[Path]) -> tuple[np.ndarray, np.ndarray]:
    files = []
    for folder in folders:
        label = _LABELS.get(folder.name.lower())
        if label is None:
            raise ValueError(f"{folder} is not a CIFAR-10 class; use 0 to 9 or {', '.join(CIFAR10_CLASSES)}")
        pictures = [
            path
            for path in sorted(folder.rglob("*"))
            if path.suffix.lower() in _PICTURES
            and not any(part.startswith(".") for part in path.parts[len(folder.parts) :])
        ]
        files += [(turn, label, path) for turn, path in enumerate(pictures)]
    if not files:
        raise ValueError(f"the class folders in {folders[0].parent} hold no images ({', '.join(_PICTURES)})")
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
    names = [path.name for path in _entries(root)]
    return FileNotFoundError(
        f"there is no CIFAR-10 in {root}, which holds {', '.join(names[:5])}{', ...' * (len(names) > 5)}. "
        f"Expected {_PICKLED} or {_BINARY} (unpacked), or folders of images named after the classes "
        f"({', '.join(CIFAR10_CLASSES[:2])}, ... or 0 to 9). To download it, pass an empty or new folder."
    )
