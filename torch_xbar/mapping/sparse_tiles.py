"""Tiles of values that are mostly zero, in a fraction of the memory."""

import torch
from torch import Tensor


class SparseTiles:
    """[tiles, rows, width] float64 on the CPU. Tile t has room for `room[t]` values that are not zero."""

    def __init__(self, room: Tensor, shape: tuple[int, ...]) -> None:
        self._shape, self._starts = shape, (room.cumsum(0) - room).tolist()
        self._ends = list(self._starts)
        self._places = torch.zeros(int(room.sum()), dtype=torch.int32)
        self._values = torch.zeros(len(self._places), dtype=torch.float64)

    def __setitem__(self, numbers: Tensor, tiles: Tensor) -> None:
        flat = tiles.flatten(1)
        which, places = flat.nonzero().T
        counts, starts = which.bincount(minlength=len(tiles)), torch.tensor(self._starts)[numbers]
        slots = torch.arange(len(which)) + (starts - counts.cumsum(0) + counts)[which]
        self._places[slots], self._values[slots] = places.int(), flat[which, places]
        for number, end in zip(numbers.tolist(), (starts + counts).tolist(), strict=True):
            self._ends[number] = end

    def dense(self, part: slice = slice(None)) -> Tensor:
        runs = list(map(slice, self._starts[part], self._ends[part]))
        tiles = torch.zeros(len(runs), *self._shape, dtype=torch.float64, device="cpu")
        for tile, run in zip(tiles.flatten(1), runs, strict=True):
            tile[self._places[run].cpu()] = self._values[run].cpu()
        return tiles
