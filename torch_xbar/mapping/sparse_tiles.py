"""Tiles of values that are mostly zero, in a fraction of the memory."""

from typing import Any

import torch
from torch import Tensor


class SparseTiles:
    """Keeps [tiles, rows, width] float64 values on the CPU, as each tile's entries that are not zero."""

    def __init__(self, count: int, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._tiles: list[Any] = [None] * count

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_tiles" not in state:  # release 0.2 kept them all in one run
            runs = map(slice, state["_starts"], state["_ends"])
            state["_tiles"] = [(state["_places"][run], state["_values"][run]) for run in runs]
        self._shape, self._tiles = state["_shape"], state["_tiles"]

    def __setitem__(self, numbers: Tensor, tiles: Tensor) -> None:
        flat = tiles.flatten(1)
        which, places = flat.nonzero().T
        counts = which.bincount(minlength=len(tiles)).tolist()
        runs = zip(places.int().split(counts), flat[which, places].split(counts), strict=True)
        for number, run in zip(numbers.tolist(), runs, strict=True):
            self._tiles[number] = run

    def dense(self, part: slice = slice(None)) -> Tensor:
        runs = self._tiles[part]
        tiles = torch.zeros(len(runs), *self._shape, dtype=torch.float64, device="cpu")
        for tile, (places, values) in zip(tiles.flatten(1), runs, strict=True):
            tile[places.cpu()] = values.cpu()
        return tiles
