"""Gives rows and columns to cells that a file lists by address or in sequence, filling `shape` row by row."""

import dataclasses
import itertools
from collections.abc import Sequence

from ..cells import Grid, Line
from ..states import bare_number
from .lists import CellList, Shape, Table

SHAPE_FLAG = "shape= / --shape"
_GIVE_SHAPE = f"give the array's rows and columns with {SHAPE_FLAG}"
# Fewer numbers may rise in step by chance.
_LEAST_ADDRESSES = 4
# A table with no more columns than this may be a list that lacks its header.
_LIST_WIDTH = 4
_IF_NONE = (
    "If the first column holds none, head the columns, as in target, measured; "
    "if its comma is a decimal mark, say so with decimal= / --decimal"
)


def placed(table: Table, shape: Shape | None, layout: str | None, base: int | None) -> Table:
    """Returns the table as a grid without address labels, or as a list with row and column indices."""
    if isinstance(table, Grid):
        table = _without_addresses(table, shape, layout)
    if isinstance(table, Grid):
        return table
    if "row" in table.roles:
        return dataclasses.replace(table, shape=shape)
    if shape is None:
        cause = "its cells have an address or none, and no row and column"
        raise ValueError(f"{table.source.name}: {cause}; {_GIVE_SHAPE}")
    numbers = _cell_numbers(table, shape, base)
    lines = [
        Line(line.number, [*map(str, divmod(number, shape[1])), *line.cells])
        for line, number in zip(table.lines, numbers, strict=True)
    ]
    return dataclasses.replace(table, roles=["row", "col", *table.roles], lines=lines, shape=shape, base=0)


def _without_addresses(grid: Grid, shape: Shape | None, layout: str | None) -> Table:
    lines, source = grid.lines, grid.source
    if not lines or len({len(cells) for _, cells in lines}) > 1:
        return grid  # Grid.states reports the error
    size, left, top = (len(lines), len(lines[0].cells)), [cells[0] for _, cells in lines], lines[0].cells
    if shape is None and layout != "grid" and not grid.notation.codes:
        _refuse_addresses(grid)
    if shape in (None, size):
        return grid
    assert shape is not None
    if size == (shape[0] + 1, shape[1] + 1) and _count_up(left[1:]) and _count_up(top[1:]):
        return dataclasses.replace(grid, lines=[Line(number, cells[1:]) for number, cells in lines[1:]])
    if size == (shape[0], shape[1] + 1) and _count_up(left):
        return dataclasses.replace(grid, lines=[Line(number, cells[1:]) for number, cells in lines])
    if size == (shape[0] + 1, shape[1]) and _count_up(top):
        return dataclasses.replace(grid, lines=lines[1:])
    if size[0] <= 2 and size[1] == shape[0] * shape[1]:
        columns = zip(*(cells for _, cells in lines), strict=True)
        lines = [Line(lines[-1].number, list(cells)) for cells in columns]
    elif size[1] > 2:
        cause = f"it has {size[0]}×{size[1]} values, but {SHAPE_FLAG} says {shape[0]}×{shape[1]}"
        advice = "if they are a list, head its columns, as in address, target, measured"
        raise ValueError(f"{source.name}: {cause}; {advice}")
    if len(lines[0].cells) == 1 and _are_addresses([cells[0] for _, cells in lines], any_rising=False):
        raise ValueError(f"{source.name}: its only column looks like addresses; the readings are missing")
    is_partial = source.part == "line" and size[1] == 2 and len(lines) < shape[0] * shape[1]
    if is_partial and all(text.isdigit() for _, cells in lines for text in cells):
        cause = "these could be addresses and values, or numbers with a decimal comma"
        advice = "head the columns address, value, or give the mark with decimal= / --decimal"
        raise ValueError(f"{source.name}: {cause}; {advice}")
    return CellList(source, ["address", "measure"][-len(lines[0].cells) :], lines, {"measure": grid.notation})


def _address(text: str) -> int | None:
    try:
        value = int(text, 16) if text.lower().startswith("0x") else bare_number(text)
    except ValueError:
        return None
    return int(value) if value is not None and 0 <= value < 2**53 and value == int(value) else None


def _refuse_addresses(grid: Grid) -> None:
    """Raises if the first row or column, or any column of a narrow table, looks like addresses."""
    rows = [cells for _, cells in grid.lines]
    columns, has_corner = list(zip(*rows, strict=True)), _address(rows[0][0]) is None
    suspects = {"first row": (rows[0], len(rows)), "first column": (columns[0], len(columns))}
    if len(columns) <= _LIST_WIDTH:
        suspects |= {f"column {number}": (texts, len(columns)) for number, texts in enumerate(columns[1:], 2)}
    for what, (texts, across) in suspects.items():
        if across > 1 and _are_addresses(texts[has_corner and "first" in what :], any_rising=across == 2):
            cause = f"the {what} looks like addresses, and not cells"
            advice = f'{_GIVE_SHAPE}, or say "grid" with layout= / --layout'
            raise grid.source.error(grid.lines[0].number, f"{cause}; {advice}")
    if len(columns) > 2 and len(rows) >= _LEAST_ADDRESSES:
        first, second = (set(map(_address, texts)) for texts in columns[:2])
        is_complete = len({tuple(cells[:2]) for cells in rows}) == len(rows) == len(first) * len(second)
        if is_complete and None not in first | second and min(len(first), len(second)) > 1:
            cause = "the first two columns look like rows and columns"
            advice = 'head them so, or say "list" or "grid" with layout= / --layout'
            raise grid.source.error(grid.lines[0].number, f"{cause}; {advice}")


def _are_addresses(texts: Sequence[str], *, any_rising: bool) -> bool:
    """Whether the texts are evenly spaced whole numbers that rise, or are too many to be chance."""
    numbers = [number for text in texts if (number := _address(text)) is not None]
    if not _LEAST_ADDRESSES <= len(texts) == len(set(numbers)):
        return False
    rising, is_long = numbers == sorted(numbers), any_rising or len(numbers) >= 2 * _LEAST_ADDRESSES
    return (rising and any_rising) or (_evenly_spaced(numbers) and (rising or is_long))


def _count_up(texts: Sequence[str]) -> bool:
    numbers = [number for text in texts if (number := _address(text)) is not None]
    return len(numbers) == len(texts) and numbers == sorted(set(numbers)) and _evenly_spaced(numbers)


def _evenly_spaced(numbers: Sequence[int]) -> bool:
    return len({later - earlier for earlier, later in itertools.pairwise(sorted(set(numbers)))}) <= 1


def _cell_numbers(table: CellList, shape: Shape, base: int | None) -> Sequence[int]:
    """Returns each line's flat index in the array, counted row by row from 0."""
    source, count = table.source, shape[0] * shape[1]
    if "address" not in table.roles:
        if len(table.lines) != count:
            cause = f"it has {len(table.lines):,} values, but {SHAPE_FLAG} needs {count:,}"
            raise ValueError(f"{source.name}: {cause}; write NA for a cell that has none")
        return range(count)
    column, addresses = table.roles.index("address"), []
    for line in table.lines:
        if (address := _address(line.cells[column])) is None:
            raise source.error(line.number, f"{line.cells[column]!r} is not an address. {_IF_NONE}")
        addresses.append(address)
    distinct = sorted(set(addresses))
    if "layer" not in table.roles and len(distinct) < len(addresses):
        raise ValueError(f"{source.name}: an address is given twice. {_IF_NONE}")
    if len(distinct) == count and _evenly_spaced(distinct):  # a whole array may start anywhere
        rank = {address: number for number, address in enumerate(distinct)}
        return [rank[address] for address in addresses]
    if base is None and distinct and distinct[0]:
        raise ValueError(
            f"{source.name}: its {len(distinct):,} addresses are not a run of all {count:,} cells, and none "
            f"is 0; check {SHAPE_FLAG}, or give the first cell's with index_base= / --index-base"
        )
    for line, address in zip(table.lines, addresses, strict=True):
        if not 0 <= address - (base or 0) < count:
            raise source.error(line.number, f"the address {address} is outside the {count:,} cells")
    return [address - (base or 0) for address in addresses]
