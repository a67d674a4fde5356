"""Readers for CIFAR's files. Pixels are uint8 `[count, 3, 32, 32]` and labels int64 `[count]`."""

import pickle
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._util.files import check_size
from ._pictures import open_picture

_MOST_BYTES = 4 << 30

SHAPE = (3, 32, 32)
_IMAGE_BYTES = 3 * 32 * 32
_NUMPY_NAMES = ("_reconstruct", "_frombuffer", "ndarray", "dtype", "scalar")


class Variant(NamedTuple):
    """How the files of CIFAR-10 and CIFAR-100 differ."""

    name: str
    classes: int
    label_bytes: int
    label_key: str


CIFAR10 = Variant("CIFAR-10", 10, 1, "labels")
CIFAR100 = Variant("CIFAR-100", 100, 2, "fine_labels")


def read_binary(path: Path, kind: Variant, expected: int) -> tuple[np.ndarray, np.ndarray]:
    """Pixels and labels from records of label bytes, the finest last, and 3,072 pixel bytes."""
    check_size(path, _MOST_BYTES)
    content = np.fromfile(path, dtype=np.uint8)
    record = kind.label_bytes + _IMAGE_BYTES
    if content.size % record:
        raise ValueError(
            f"{path} is truncated or not a {kind.name} batch: "
            f"its {content.size:,} bytes are not a whole number of {record:,}-byte records"
        )
    records = content.reshape(-1, record)
    batch = _checked(path, kind, records[:, kind.label_bytes :], records[:, kind.label_bytes - 1])
    if len(records) < expected:
        # A file cut between two records cannot be told from an excerpt made on purpose.
        warnings.warn(
            f"{path} holds {len(records):,} images where a {kind.name} batch has {expected:,}; "
            "unless it is an excerpt, it was cut short",
            stacklevel=4,
        )
    return batch


def read_pickle(path: Path, kind: Variant) -> tuple[np.ndarray, np.ndarray]:
    """Pixels and labels from a batch of the Python layout. No code in the file is run."""
    check_size(path, _MOST_BYTES)
    with path.open("rb") as file:
        try:
            batch = {_text(key): value for key, value in _Unpickler(file, encoding="bytes").load().items()}
            pixels, labels = _array(batch["data"]), _array(batch[kind.label_key])
        except _Refused as error:
            raise ValueError(
                f"{path} holds more than data ({error}), and loading it could run code"
            ) from None
        except Exception as error:  # damaged bytes surface as almost any exception
            raise ValueError(f"{path} is truncated, corrupt or not a {kind.name} batch: {error!r}") from error
    return _checked(path, kind, pixels, labels)


def read_image(path: Path) -> np.ndarray:
    """The uint8 `[3, 32, 32]` pixels of one picture file."""
    image = open_picture(path)
    size, mode = image.size, image.mode
    if size != SHAPE[1:]:
        raise ValueError(f"{path} is {size[0]}×{size[1]} pixels; CIFAR-10 images are 32×32")
    if mode.startswith(("I", "F")):  # Pillow clips these to white instead of scaling them
        raise ValueError(f"{path} has more than 8 bits a pixel; save it as 8-bit RGB")
    return np.asarray(image.convert("RGB")).transpose(2, 0, 1)


def _checked(
    path: Path, kind: Variant, pixels: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if labels.size == 0:
        raise ValueError(f"{path} is empty")
    if labels.ndim != 1 or labels.dtype.kind not in "iu":
        raise ValueError(f"the labels in {path} are not a list of whole numbers")
    if pixels.dtype != np.uint8 or pixels.shape != (len(labels), _IMAGE_BYTES):
        raise ValueError(
            f"{path} holds {pixels.dtype} pixels of shape {list(pixels.shape)}; "
            f"its labels call for uint8 of shape {[len(labels), _IMAGE_BYTES]}"
        )
    if (wrong := np.flatnonzero((labels < 0) | (labels >= kind.classes))).size:
        raise ValueError(
            f"{path} is corrupt or not {kind.name}: "
            f"image {wrong[0]} has label {labels[wrong[0]]}, not 0 to {kind.classes - 1}"
        )
    return pixels.reshape(-1, *SHAPE), labels.astype(np.int64)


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
