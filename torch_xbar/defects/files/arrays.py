"""Reads the variables of NumPy and MATLAB files, and finds the grid or the list of cells in one."""

import contextlib
import io
import math
import zipfile
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..cells import Line, Source
from ..defect_map import array_grid
from ..states import Notation, as_text
from .header import parse_header, parse_heading
from .limits import check_unpacked, check_values, optional, parsing, suffix_of, unpacked
from .lists import PLAIN_HEADINGS, Table, cell_list, is_list

Loaders = dict[str, Callable[[], Any]]
_NOT_A_MATRIX = "it is a MATLAB table, string or function; use writetable, or save a matrix or cell array"
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_MATLAB_CLASSES = (*_INTEGERS, "double", "single", "logical", "char", "cell", "struct", "canonical empty")
_DEEPEST = 4


class Archive:
    """A file's variables by name: arrays, or for a struct a dict of its readable fields.

    Each is read on first use, so that a damaged one does not spoil the others. Nothing is unpickled.
    """

    def __init__(self, path: Path) -> None:
        self._path, data = path, unpacked(path)
        with parsing(path):
            if suffix_of(path) != ".mat":
                self._loaders = _numpy(data)
            elif data.startswith(b"MATLAB 7.3") or b"\x89HDF" in (data[:4], data[512:516]):
                self._loaders = _matlab_hdf5(data, path)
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
        """Returns the variable, or None if it cannot be read."""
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

    return {each.filename.removesuffix(".npy"): partial(unpack, each) for each in archive.infolist()}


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
            raise ValueError(_NOT_A_MATRIX)
        check_values(max(math.prod(shape) for own, shape, _ in whosmat(files[name]) if own == name))
        return _from_matlab(loadmat(files[name], variable_names=[name])[name])

    return {name: partial(read, name) for name in files}


def _from_matlab(value: Any) -> Any:
    """Makes a sparse matrix dense, unwraps the items of a cell array, and turns a struct into a dict."""
    from scipy.io import matlab

    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabFunction | matlab.MatlabObject):
        raise ValueError(_NOT_A_MATRIX)
    if hasattr(value, "toarray"):
        check_values(math.prod(value.shape))
        return value.toarray()
    if value.dtype.names:
        fields = {}
        for name in value.dtype.names:
            with contextlib.suppress(ValueError, AttributeError):
                fields[name] = _from_matlab(value[name].item() if value.size == 1 else value[name])
        return fields
    return _cell_array(value.flat, value.shape) if value.dtype == object else value


def is_table(value: Any) -> bool:
    """Whether a variable could hold cells. A saved workspace also has scalars, such as the read voltage."""
    return isinstance(value, Mapping) or np.size(value) > 1


def _matlab_hdf5(data: bytes, path: Path) -> Loaders:
    """MATLAB v7.3 files are HDF5, with every array transposed."""
    h5py = optional("h5py", path)
    file = h5py.File(io.BytesIO(data))

    def members(group: Any) -> list[str]:
        """Lists a group's own members. Links to other files are not followed."""
        keys = (key for key in group if key[0] != "#")
        return [key for key in keys if isinstance(group.get(key, getlink=True), h5py.HardLink)]

    def read(item: Any, depth: int = 0) -> Any:
        kind = as_text(item.attrs.get("MATLAB_class", "struct" if isinstance(item, h5py.Group) else "double"))
        if kind not in _MATLAB_CLASSES or depth > _DEEPEST:
            raise ValueError(_NOT_A_MATRIX)
        if "MATLAB_sparse" in item.attrs:
            return _sparse(item, members(item))
        if isinstance(item, h5py.Group):
            fields = {}
            for key in members(item):
                with contextlib.suppress(ValueError):
                    fields[key] = read(item[key], depth + 1)
            return fields
        if item.attrs.get("MATLAB_empty", 0):
            return np.empty((0, 0))
        values = _values(item).T
        if kind == "char":
            return np.array(["".join(map(chr, line)) for line in np.atleast_2d(values)])
        if h5py.check_ref_dtype(item.dtype):
            return _cell_array((read(file[reference], depth + 1) for reference in values.flat), values.shape)
        return values

    return {name: partial(read, file[name]) for name in members(file)}


def _cell_array(items: Iterable[Any], shape: tuple[int, ...]) -> np.ndarray:
    """Converts a MATLAB cell array, where each item is an array of its own, to an array of text."""
    texts = [as_text(x.item() if x.size == 1 else x if x.size else "") for x in map(np.asarray, items)]
    return np.array(texts).reshape(shape)


def _values(dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise ValueError("its values are kept in another file")
    check_values(dataset.size)
    return np.asarray(dataset[()])


def _sparse(group: Any, parts: list[str]) -> np.ndarray:
    from scipy.sparse import csc_matrix

    keys = ("data", "ir", "jc")
    values, rows, starts = (_values(group[key]) if key in parts else np.zeros(0) for key in keys)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    check_values(math.prod(shape))
    matrix = csc_matrix((values, rows.astype(int), starts.astype(int)), shape)
    matrix.check_format(full_check=True)
    return matrix.toarray()


def list_columns(names: Iterable[str], get: Callable[[str], Any], chosen: str | None = None) -> list[str]:
    """Returns the variables that form the columns of a list of cells. `chosen` is the measured one.

    A saved workspace may also have an `idx`, a `device` or a `read` that means something else.
    """
    names = [name for name in names if parse_heading(name).role != "address" or "addr" in name.lower()]
    roles = dict(zip(names, (heading.role for heading in parse_header(names, chosen) or ()), strict=False))
    places = [name for name, role in roles.items() if role in ("row", "col", "address")]
    values = [name for name, role in roles.items() if role in ("state", "kind", "measure")]
    if not places or not values or (chosen and np.size(get(chosen)) != np.size(get(places[0]))):
        return []
    length = np.size(get(places[0]))
    values = [name for name in values if np.size(get(name)) != 1 or length == 1]
    return values and [*places, *values, *(name for name, role in roles.items() if role in ("layer", "tile"))]


def array_table(name: str, array: Any, notation: Notation, layout: str | None, column: str | None) -> Table:
    """Converts a matrix, a structured array or a dict of vectors to a grid or a list of cells."""
    source = Source(name, "row")
    if not isinstance(array, Mapping) and np.asarray(array).dtype.names:
        return _columns_table(source, {field: array[field] for field in array.dtype.names}, notation, column)
    if isinstance(array, Mapping):
        used = list_columns(array, array.get, column)
        return _columns_table(source, {name: array[name] for name in used or array}, notation, column)
    if np.size(array) == 0 and (layout == "list" or np.shape(array) == (0, 3)):
        return cell_list(source, 0, PLAIN_HEADINGS, [], notation)
    grid = array_grid(source, np.reshape(array, (-1, 1)) if np.ndim(array) == 1 else array, notation)
    if grid.lines and (headings := parse_header(grid.lines[0].cells, column)):
        return cell_list(source, 0, headings, grid.lines[1:], notation)
    if is_list(source, grid.lines, layout, notation):
        return cell_list(source, 0, PLAIN_HEADINGS, grid.lines, notation)
    return grid


def _columns_table(
    source: Source, arrays: Mapping[str, Any], notation: Notation, column: str | None
) -> Table:
    headings = parse_header(list(arrays), column)
    if not headings:
        cause = f"expected the fields row, col and state, not {', '.join(arrays)}"
        raise ValueError(f"{source.name}: {cause}; for one field, give variable= / --variable NAME.FIELD")
    used = {name: heading for name, heading in zip(arrays, headings, strict=True) if heading.role}
    columns = [[as_text(value) for value in np.ravel(arrays[name])] for name in used]
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in zip(used, columns, strict=True))
        raise ValueError(f"{source.name}: the columns differ in length: {lengths}")
    lines = [Line(row, list(cells)) for row, cells in enumerate(zip(*columns, strict=True))]
    return cell_list(source, 0, list(used.values()), lines, notation)
