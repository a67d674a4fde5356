"""The variables in NumPy and MATLAB files. Each is read when it is asked for, so that none spoils another."""

import contextlib
import functools
import io
import math
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.files import read_bytes
from . import hdf5
from .limits import MOST_BYTES, check_unpacked, check_values, parsing

Loaders = dict[str, Callable[[], Any]]


class Archive:
    """Each variable is an array, or for a struct a dict of its readable fields. Nothing is unpickled."""

    def __init__(self, path: Path) -> None:
        self._path, data = path, read_bytes(path, MOST_BYTES)
        with parsing(path):
            if path.suffix.lower() != ".mat":
                self._loaders = _numpy(data)
            elif data.startswith(b"MATLAB 7.3") or b"\x89HDF" in (data[:4], data[512:516]):
                self._loaders = hdf5.variables(data, path)
            else:
                self._loaders = _matlab(data)
        self.names = list(self._loaders)
        self._loaded: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._loaded:
            with parsing(self._path, name):
                self._loaded[name] = self._loaders[name]()
        return self._loaded[name]

    def get(self, name: str) -> Any:
        """None if it cannot be read."""
        try:
            return self[name]
        except ValueError:
            return None


def _numpy(data: bytes) -> Loaders:
    def read(file: Any) -> np.ndarray:
        array = np.lib.format.read_array(file, allow_pickle=False)
        check_values(array.size)
        return array

    if data.startswith(b"\x93NUMPY"):
        return {"": lambda: read(io.BytesIO(data))}
    if not data.startswith(b"PK"):
        raise ValueError("this is not a NumPy file")
    archive = zipfile.ZipFile(io.BytesIO(data))

    def unpack(member: zipfile.ZipInfo) -> np.ndarray:
        check_unpacked(member)
        with archive.open(member) as file:
            return read(file)

    return {
        each.filename.removesuffix(".npy"): functools.partial(unpack, each) for each in archive.infolist()
    }


def _matlab(data: bytes) -> Loaders:
    from scipy.io import loadmat, matlab, whosmat

    if data.startswith(b"# Created by Octave"):
        raise ValueError("this is one of Octave's text files; save it again with -v7")
    if matlab.matfile_version(io.BytesIO(data))[0] == 0:
        files = {name: io.BytesIO(data) for name, _, _ in whosmat(io.BytesIO(data))}
    else:
        files = {name: file for name, file in matlab.varmats_from_mat(io.BytesIO(data)) if name}

    def read(name: str) -> Any:
        if name == "None":  # SciPy's name for any variable of a class
            raise ValueError(hdf5.NOT_A_MATRIX)
        check_values(max(math.prod(shape) for own, shape, _ in whosmat(files[name]) if own == name))
        return _from_matlab(loadmat(files[name], variable_names=[name])[name])

    return {name: functools.partial(read, name) for name in files}


def _from_matlab(value: Any) -> Any:
    """Makes a sparse matrix dense, unwraps the items of a cell array, and turns a struct into a dict."""
    from scipy.io import matlab

    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabFunction | matlab.MatlabObject):
        raise ValueError(hdf5.NOT_A_MATRIX)
    if hasattr(value, "toarray"):
        check_values(math.prod(value.shape))
        return value.toarray()
    if value.dtype.names:
        fields = {}
        for name in value.dtype.names:
            with contextlib.suppress(ValueError, AttributeError):
                fields[name] = _from_matlab(value[name].item() if value.size == 1 else value[name])
        return fields
    if value.dtype != object:
        return value
    return hdf5.cell_array(value.flat, value.shape)


def is_table(value: Any) -> bool:
    """Whether a variable could hold cells. A saved workspace also has scalars, such as the read voltage."""
    return isinstance(value, Mapping) or np.size(value) > 1
