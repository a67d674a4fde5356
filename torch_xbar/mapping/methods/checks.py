"""Checking the tensors that a method gives."""

import numpy as np
import torch
from torch import Tensor


def checked(name: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Returns a float64 copy of what a method gave."""
    values = torch.tensor(values.copy()) if isinstance(values, np.ndarray) else values
    if not isinstance(values, Tensor) or values.shape != shape:
        found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"{name} must be a tensor of shape {list(shape)}, not {found}")
    if not values.isfinite().all():
        raise ValueError(f"its {name} contains NaN or infinity")
    return values.detach().to("cpu", torch.float64, copy=True, memory_format=torch.contiguous_format)


def permutations(name: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    values = checked(name, values, shape)
    if (values.sort().values != torch.arange(shape[1])).any():
        raise ValueError(f"{name} must hold each number from 0 to {shape[1] - 1} once for every tile")
    return values.long()


def refuse(wrong: Tensor, cells: Tensor, what: str) -> None:
    if wrong.any():
        first = tuple(wrong.nonzero()[0].tolist())
        raise ValueError(f"it {what}: {cells[first]:.4g} S at (tile, row, column) {first}")
