"""Finds and reads CIFAR-10 or CIFAR-100 in a folder, in any of its layouts, or downloads it."""

import os
import pickle
import tarfile
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .._util import download
from .._util.files import FilePath, check_size
from .._util.modes import cpu_by_default
from ._images import IMAGENET_MEAN, IMAGENET_STD, Images, MissingSplitError
from ._pictures import SUFFIXES, entries, open_picture, picture_size, pictures_under, some, subfolders

CIFAR10_CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

# The statistics of CIFAR-100's training images.
CIFAR100_MEAN = (0.5071, 0.4865, 0.4409)
CIFAR100_STD = (0.2673, 0.2564, 0.2762)

_LABELS = {key: label for label, name in enumerate(CIFAR10_CLASSES) for key in (name, str(label))}
_PICKLED, _BINARY = "cifar-10-batches-py", "cifar-10-batches-bin"
_PICKLED_100, _BINARY_100 = "cifar-100-python", "cifar-100-binary"
_MOST_BYTES = 4 << 30
_SHAPE, _IMAGE_BYTES = (3, 32, 32), 3 * 32 * 32
_NUMPY_NAMES = ("_reconstruct", "_frombuffer", "ndarray", "dtype", "scalar")
# uint8 [count, 3, 32, 32] pixels and int64 [count] labels
_Batch = tuple[np.ndarray, np.ndarray]


class Variant(NamedTuple):
    """How the files of CIFAR-10 and CIFAR-100 differ."""

    name: str
    classes: int
    label_bytes: int
    label_key: str


CIFAR10 = Variant("CIFAR-10", 10, 1, "labels")
CIFAR100 = Variant("CIFAR-100", 100, 2, "fine_labels")


@cpu_by_default()
def cifar10(root: FilePath | None = None, train: bool = False) -> Images:
    """CIFAR-10 (Krizhevsky, 2009) as (float32 `[3, 32, 32]` image, int label) pairs, normalised for `models`.

    Args:
        root: A folder that holds one of these:

            - `cifar-10-batches-py` or `cifar-10-batches-bin`, or their files. Any of the five training
              batches will do.
            - `train` and `test` folders, each with a folder of 32×32 pictures for each class, named as in
              `CIFAR10_CLASSES` or by its digit. Classes are interleaved, so the first images are a mix.
            - Class folders alone, which count as the test split.

            An empty or new folder receives a download, and so does the user's cache for `None`.
        train: The training split instead of the test split.

    Raises:
        MissingSplitError: The copy lacks this split. The other is never served in its place.
        OSError: There is no copy, and it cannot be downloaded.
        ValueError: A file is damaged or is not CIFAR-10.
    """
    folder = _folder(root, CIFAR10)
    if batches := _batches(folder, train):
        parts = []
        for path in batches:
            is_binary = path.suffix == ".bin"
            parts.append(_read_binary(path, CIFAR10, 10_000) if is_binary else _read_pickle(path, CIFAR10))
        pixels, labels = (np.concatenate(column) for column in zip(*parts, strict=True))
    elif classes := _class_folders(folder, train):
        pixels, labels = _read_classes(classes)
    else:
        raise _not_found(folder, train)
    # ImageNet's statistics, not CIFAR-10's own: the published ResNets were trained with them.
    return Images(torch.from_numpy(pixels), torch.from_numpy(labels), IMAGENET_MEAN, IMAGENET_STD)


@cpu_by_default()
def cifar100(root: FilePath | None = None, train: bool = False) -> Images:
    """CIFAR-100 (Krizhevsky, 2009) as (float32 `[3, 32, 32]` image, fine label from 0 to 99) pairs.

    The images are normalised by the training split's own mean and deviation. `root` holds `cifar-100-python`
    or `cifar-100-binary`, or their files. Downloads and errors are as for `cifar10`.
    """
    folder = _folder(root, CIFAR100)
    if (path := _file_of_100(folder, train)) is None:
        if _file_of_100(folder, not train):
            split, name = ("training", "train") if train else ("test", "test")
            cause = f"no {name} or {name}.bin"
            raise MissingSplitError(f"the CIFAR-100 in {folder} has no {split} split: {cause}")
        raise FileNotFoundError(
            f"there is no CIFAR-100 in {folder}, which holds {some(path.name for path in entries(folder))}. "
            f"Expected {_PICKLED_100} or {_BINARY_100} (unpacked). "
            "To download it, pass an empty or new folder."
        )
    if path.suffix == ".bin":
        pixels, labels = _read_binary(path, CIFAR100, 50_000 if train else 10_000)
    else:
        pixels, labels = _read_pickle(path, CIFAR100)
    return Images(torch.tensor(pixels), torch.from_numpy(labels), CIFAR100_MEAN, CIFAR100_STD)


def kind_of_files(root: Path) -> Variant | None:
    """Returns which CIFAR's batch files `root` holds, if any. With both, it is CIFAR-10."""
    if _batches(root, False) or _batches(root, True):
        return CIFAR10
    return CIFAR100 if _file_of_100(root, False) or _file_of_100(root, True) else None


def pictures_are_cifar10(root: Path) -> bool:
    """Whether `root` has CIFAR-10's class folders, judged by image size too: "cat" is common."""
    test, training = _class_folders(root, False), _class_folders(root, True)
    folders = [*test, *training]
    if not folders or any(folder.name.lower() not in _LABELS for folder in folders):
        return False
    return all(picture_size(file) == _SHAPE[1:] for one in folders for file in pictures_under(one))


def _folder(root: FilePath | None, kind: Variant) -> Path:
    """Returns the folder to read, after downloading into it if it is empty."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "torch_xbar", f"cifar{kind.classes}")
    folder = Path(os.path.expanduser(cache if root is None else root))
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; pass the folder that holds {kind.name}, unpacked")
    if not entries(folder):
        _fetch(folder, kind)
    return folder


def _fetch(folder: Path, kind: Variant) -> None:
    from torchvision import datasets

    source = datasets.CIFAR10 if kind == CIFAR10 else datasets.CIFAR100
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
    folders = subfolders(root)
    if splits := {path.name.lower(): path for path in folders if path.name.lower() in ("train", "test")}:
        split = splits.get("train" if train else "test")
        return subfolders(split) if split else []
    return folders if not train and any(path.name.lower() in _LABELS for path in folders) else []


def _read_classes(folders: list[Path]) -> _Batch:
    files = []
    for folder in folders:
        label = _LABELS.get(folder.name.lower())
        if label is None:
            raise ValueError(f"{folder} is not a CIFAR-10 class; use 0 to 9 or {', '.join(CIFAR10_CLASSES)}")
        files += [(turn, label, Path(file)) for turn, file in enumerate(pictures_under(folder))]
    if not files:
        raise ValueError(f"the class folders in {folders[0].parent} hold no images ({', '.join(SUFFIXES)})")
    files.sort()
    pixels = np.empty((len(files), *_SHAPE), dtype=np.uint8)
    for row, (_, _, path) in enumerate(files):
        pixels[row] = _read_image(path)
    return pixels, np.array([label for _, label, _ in files], dtype=np.int64)


def _not_found(root: Path, train: bool) -> FileNotFoundError:
    if _batches(root, not train) or _class_folders(root, not train):
        split, folder = ("training", "train") if train else ("test", "test")
        batch = "data_batch_1" if train else "test_batch"
        cause = f"no {batch}, no {batch}.bin and no {folder} folder with class folders in it"
        return MissingSplitError(f"the CIFAR-10 in {root} has no {split} split: {cause}")
    return FileNotFoundError(
        f"there is no CIFAR-10 in {root}, which holds {some(path.name for path in entries(root))}. "
        f"Expected {_PICKLED} or {_BINARY} (unpacked), or folders of images named after the classes "
        f"({', '.join(CIFAR10_CLASSES[:2])}, ... or 0 to 9). To download it, pass an empty or new folder."
    )


def _read_binary(path: Path, kind: Variant, expected: int) -> _Batch:
    """Reads a binary batch. Each record is its label bytes, the finest last, and 3,072 pixel bytes."""
    check_size(path, _MOST_BYTES)
    content = np.fromfile(path, dtype=np.uint8)
    record = kind.label_bytes + _IMAGE_BYTES
    if content.size % record:
        cause = f"its {content.size:,} bytes are not a whole number of {record:,}-byte records"
        raise ValueError(f"{path} is truncated or not a {kind.name} batch: {cause}")
    records = content.reshape(-1, record)
    batch = _checked(path, kind, records[:, kind.label_bytes :], records[:, kind.label_bytes - 1])
    if len(records) < expected:
        # A file cut between two records cannot be told from an excerpt made on purpose.
        message = f"{path} holds {len(records):,} images where a {kind.name} batch has {expected:,}"
        warnings.warn(f"{message}; unless it is an excerpt, it was cut short", stacklevel=4)
    return batch


def _read_pickle(path: Path, kind: Variant) -> _Batch:
    """Reads a batch of the Python layout. No code in the file is run."""
    check_size(path, _MOST_BYTES)
    with path.open("rb") as file:
        try:
            batch = {_text(key): value for key, value in _Unpickler(file, encoding="bytes").load().items()}
            pixels, labels = _array(batch["data"]), _array(batch[kind.label_key])
        except _Refused as error:
            cause = f"holds more than data ({error}), and loading it could run code"
            raise ValueError(f"{path} {cause}") from None
        except Exception as error:  # damaged bytes surface as almost any exception
            raise ValueError(f"{path} is truncated, corrupt or not a {kind.name} batch: {error!r}") from error
    return _checked(path, kind, pixels, labels)


def _read_image(path: Path) -> np.ndarray:
    """Reads one picture file as uint8 `[3, 32, 32]` pixels."""
    image = open_picture(path)
    if image.size != _SHAPE[1:]:
        raise ValueError(f"{path} is {image.width}×{image.height} pixels; CIFAR-10 images are 32×32")
    if image.mode.startswith(("I", "F")):  # Pillow clips these to white instead of scaling them
        raise ValueError(f"{path} has more than 8 bits a pixel; save it as 8-bit RGB")
    return np.asarray(image.convert("RGB")).transpose(2, 0, 1)


def _checked(path: Path, kind: Variant, pixels: np.ndarray, labels: np.ndarray) -> _Batch:
    if labels.size == 0:
        raise ValueError(f"{path} is empty")
    if labels.ndim != 1 or labels.dtype.kind not in "iu":
        raise ValueError(f"the labels in {path} are not a list of whole numbers")
    if pixels.dtype != np.uint8 or pixels.shape != (len(labels), _IMAGE_BYTES):
        cause = f"{path} holds {pixels.dtype} pixels of shape {list(pixels.shape)}"
        raise ValueError(f"{cause}; its labels call for uint8 of shape {[len(labels), _IMAGE_BYTES]}")
    if (wrong := np.flatnonzero((labels < 0) | (labels >= kind.classes))).size:
        cause = f"image {wrong[0]} has label {labels[wrong[0]]}, not 0 to {kind.classes - 1}"
        raise ValueError(f"{path} is corrupt or not {kind.name}: {cause}")
    return pixels.reshape(-1, *_SHAPE), labels.astype(np.int64)


class _Refused(pickle.UnpicklingError):
    """The pickle names something that a batch has no need of."""


class _Record:
    """Stands in for NumPy's constructors, which trust their arguments. It only keeps what it is given."""

    args: tuple[Any, ...]
    state: tuple[Any, ...] | None = None

    def __init__(self, *args: Any) -> None:
        self.args = args

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.split(".")[0] == "numpy" and name in _NUMPY_NAMES:
            return _Record
        if (module, name) == ("_codecs", "encode"):  # how Python 3 spells bytes in protocol 2
            return lambda text, _: text.encode("latin1")
        raise _Refused(f"{module}.{name}")


def _text(value: str | bytes) -> str:
    return value.decode("latin1") if isinstance(value, bytes) else value


def _array(value: Any) -> np.ndarray:
    """Rebuilds an array from a list, or from one of the three ways in which NumPy pickles."""
    if not isinstance(value, _Record):
        return np.array([_array(item) if isinstance(item, _Record) else item for item in value])
    if value.state is not None:
        _, shape, dtype, fortran, buffer = value.state
        order = "F" if fortran else "C"
    elif len(value.args) == 2:  # a scalar
        (dtype, buffer), shape, order = value.args, (), "C"
    else:  # protocol 5
        buffer, dtype, shape, order = value.args
    code = _text(dtype.state[1]) + _text(dtype.args[0])
    return np.frombuffer(buffer, dtype=code).reshape(shape, order=order)  # type: ignore[call-overload]
