"""Tiles of values that are mostly zero, in a fraction of the memory."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class SparseTiles(NamedTuple):
    """`entries` has each tile's flat places and their values. `shape` is one tile's."""

    entries: Sequence[tuple[Tensor, Tensor]]
    shape: torch.Size

    @classmethod
    def of(cls, tiles: Tensor) -> "SparseTiles":
        flat = tiles.flatten(1)
        tile, place = flat.nonzero().T
        counts = tile.bincount(minlength=len(tiles)).tolist()
        return cls(
            list(zip(place.int().split(counts), flat[tile, place].split(counts), strict=True)),
            tiles.shape[1:],
        )

    def dense(self, part: slice = slice(None)) -> Tensor:
        entries = self.entries[part]
        tiles = torch.zeros(len(entries), self.shape.numel(), dtype=torch.float64, device="cpu")
        for tile, (places, values) in zip(tiles, entries, strict=True):
            tile[places.to("cpu")] = values.to("cpu")
        return tiles.unflatten(1, self.shape)
