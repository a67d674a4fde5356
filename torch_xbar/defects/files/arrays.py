"""Finding the grid or the list in NumPy and MATLAB files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..cells import Grid, Line, Source
from ..defect_map import array_grid
from ..states import Notation, as_text
from .header import parse_header, parse_heading
from .lists import PLAIN_HEADINGS, CellList, cell_list, is_list


def load_arrays(path: Path) -> dict[str, Any]:
    """The arrays in a `.npy`, `.npz` or `.mat` file, by name. Nothing is unpickled."""
    with path.open("rb") as file:
        start = file.read(128)
        file.seek(0)
        if start.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
            raise ValueError(
                f"{path}: MATLAB v7.3 (HDF5) and Octave text files cannot be read; save it again with -v7"
            )
        is_mat = path.suffix.lower() == ".mat"
        if not is_mat and not start.startswith((b"\x93NUMPY", b"PK")):
            raise ValueError(f"{path}: this is not a NumPy file")
        try:
            if is_mat:
                return _load_mat(file)
            loaded = np.load(file, allow_pickle=False)
            return {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except Exception as error:  # A damaged file raises nearly anything from these parsers.
            if "allow_pickle" in str(error):
                cause = "it holds pickled objects, which are unsafe to load; save numbers or strings"
                raise ValueError(f"{path}: {cause}") from None
            raise ValueError(f"{path}: cannot be read: {error}") from None


def _load_mat(file: Any) -> dict[str, Any]:
    from scipy.io import loadmat, matlab

    variables = loadmat(file)
    if any(isinstance(value, matlab.MatlabOpaque) for value in variables.values()):
        raise ValueError("it holds a MATLAB table or string; use writetable, or save a matrix or cell array")
    return {name: _from_matlab(value) for name, value in variables.items() if not name.startswith("__")}


def _from_matlab(value: Any) -> Any:
    """Makes a sparse matrix dense, unwraps the items of a cell array, and turns a struct into a dict."""
    if hasattr(value, "toarray"):
        return value.toarray()
    if value.dtype.names:
        fields = {name: value[name] for name in value.dtype.names}
        return {
            name: _from_matlab(field.item() if value.size == 1 else field) for name, field in fields.items()
        }
    if value.dtype != object:
        return value
    items = [item.item() if np.size(item) == 1 else item if np.size(item) else "" for item in value.flat]
    return np.array([as_text(item) for item in items]).reshape(value.shape)


def is_columns(arrays: Mapping[str, Any]) -> bool:
    """Whether the arrays are the columns of one list."""
    return parse_header(list(arrays)) is not None and any(
        parse_heading(name).role in ("state", "kind", "measure") for name in arrays
    )


def array_table(name: str, array: Any, notation: Notation, layout: str | None) -> Grid | CellList:
    """A matrix, or named columns: a structured array or a dict of vectors."""
    source = Source(name, "row")
    if not isinstance(array, Mapping) and np.asarray(array).dtype.names:
        array = {field: array[field] for field in array.dtype.names}
    if isinstance(array, Mapping):
        return _columns_table(source, array, notation)
    if np.size(array) == 0 and (layout == "list" or np.shape(array) == (0, 3)):
        return cell_list(source, 0, PLAIN_HEADINGS, [], notation)
    grid = array_grid(source, array, notation)
    headings = parse_header(grid.lines[0].cells) if grid.lines else None
    if headings:
        return cell_list(source, 0, headings, grid.lines[1:], notation)
    if is_list(source, grid.lines, layout, notation):
        return cell_list(source, 0, PLAIN_HEADINGS, grid.lines, notation)
    return grid


def _columns_table(source: Source, arrays: Mapping[str, Any], notation: Notation) -> CellList:
    headings = parse_header(list(arrays))
    if not headings:
        raise ValueError(f"{source.name}: expected the fields row, col and state, not {', '.join(arrays)}")
    used = {name: heading for name, heading in zip(arrays, headings, strict=True) if heading.role}
    columns = [[as_text(value) for value in np.ravel(arrays[name])] for name in used]
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in zip(used, columns, strict=True))
        raise ValueError(f"{source.name}: the columns differ in length: {lengths}")
    lines = [Line(row, list(cells)) for row, cells in enumerate(zip(*columns, strict=True))]
    return cell_list(source, 0, list(used.values()), lines, notation)
