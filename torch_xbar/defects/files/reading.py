"""Reading the defect maps of a crossbar or a chip from files."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ..._util.files import FilePath
from ..cells import Grid
from ..defect_map import TOLERANCE, DefectMap, grid_map, measured_map
from ..readout import Threshold, Thresholds
from ..scan import stuck_in_scan
from ..states import Notation, UnitOption
from .addresses import Shape
from .lists import CellList, ChipMaps
from .reader import SUFFIXES, Reader
from .tile_names import layer_and_tile

if TYPE_CHECKING:
    from ...circuit.hardware import Hardware


def read_defects(
    path: FilePath,
    *,
    index_base: int | None = None,
    unit: UnitOption = None,
    layout: str | None = None,
    decimal: str | None = None,
    variable: str | None = None,
    stuck_above: Threshold = None,
    stuck_below: Threshold = None,
    shape: Shape | None = None,
) -> DefectMap | ChipMaps:
    """Reads a grid or a list of cells from a text, `.xlsx`, `.npy`, `.npz` or `.mat` file.

    An option is needed only where the file leaves its question open; a ValueError then names it.

    Args:
        path: A file, or a folder of files named `<layer>.tile<k>.<ext>` (`<layer>.<ext>` for tile 0).
        index_base: What a list calls its first row and column, or address: 0 or 1. Tiles always count from 0.
        unit: What bare numbers are: a unit such as "kohm" or "uS", or codes such as "0=ok,1=on,2=off".
        layout: "grid" or "list", for three columns with no header.
        decimal: "." or ",", for text with numbers such as 15,000.
        variable: Which array of a `.mat` or `.npz` file, sheet of a workbook or column of a list to read.
        stuck_above, stuck_below: For one read of every cell: siemens, or text such as "300 uS". A cell
            beyond either is stuck at its reading, and the others are healthy.
        shape: The array's (rows, columns), for a column of values or of addresses. They fill it row by row.

    Returns:
        One crossbar's map. A folder, an `.npz` or a workbook keyed like a folder, or a list with a `layer`
        column gives a chip's maps as {layer name: {tile number: map}}.
    """
    thresholds, file = Thresholds.parse(stuck_above, stuck_below), Path(path)
    reader = Reader(
        Notation.parse(unit, readout=bool(thresholds)), layout, decimal, variable, shape, index_base
    )

    def maps(table: Grid | CellList) -> DefectMap | ChipMaps:
        return (
            measured_map(table, thresholds) if isinstance(table, Grid) else table.maps(index_base, thresholds)
        )

    if file.is_dir():
        return _chip(
            (each.stem, table, maps(table)) for each in _map_files(file) for table in [reader.table(each)]
        )
    found = reader.tables(file)
    if isinstance(found, dict):
        return _chip((name, table, maps(table)) for name, table in found.items())
    return maps(found)


def read_scan(
    low_path: FilePath,
    high_path: FilePath,
    hardware: "Hardware",
    *,
    unit: UnitOption = None,
    tolerance: float = TOLERANCE,
    decimal: str | None = None,
    variable: str | tuple[str, str] | None = None,
    index_base: int | None = None,
    layout: str | None = None,
    shape: Shape | None = None,
) -> DefectMap:
    """`DefectMap.from_scan` for two files, each a reading of every cell in any form of `read_defects`.

    `variable` may be a pair of names, for two readings that are kept in one file.
    """
    names = (variable, variable) if variable is None or isinstance(variable, str) else variable
    grids = []
    for path, name in zip((low_path, high_path), names, strict=True):
        table = Reader(Notation.parse(unit), layout, decimal, name, shape, index_base, scan=True).table(
            Path(path)
        )
        grids.append(table if isinstance(table, Grid) else table.as_grid(index_base))
    low, high = grids
    return grid_map(low, stuck_in_scan(low, high, hardware.g_off, hardware.g_on, tolerance))


def _map_files(folder: Path) -> list[Path]:
    visible = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    files = [path for path in visible if path.is_file() and path.suffix.lower() in SUFFIXES]
    if not files:
        raise ValueError(f"{folder}: the folder has no defect maps named like <layer>.tile<k>.csv")
    if skipped := [path.name for path in visible if path not in files]:
        warnings.warn(f"{folder}: skipped what is not a defect map: {', '.join(skipped)}", stacklevel=3)
    return files


def _chip(tables: Iterable[tuple[str, Grid | CellList, DefectMap | ChipMaps]]) -> ChipMaps:
    chip: ChipMaps = {}
    origins: dict[tuple[str, int], str] = {}
    for name, table, found in tables:
        place = layer_and_tile(name)
        if isinstance(found, DefectMap):
            if not place and isinstance(table, CellList) and "tile" in table.roles:
                raise ValueError(f"{table.source.name}: a tile column needs a layer column beside it")
            found = {place[0]: {place[1]: found}} if place else {name: {0: found}}
        for layer, tiles in found.items():
            for tile, defect_map in tiles.items():
                if (layer, tile) in origins:
                    both = f"{origins[layer, tile]} and {table.source.name}"
                    raise ValueError(f"{both} both describe tile {tile} of the layer {layer!r}")
                origins[layer, tile] = table.source.name
                chip.setdefault(layer, {})[tile] = defect_map
    return chip
