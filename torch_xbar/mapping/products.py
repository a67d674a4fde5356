"""Float32 matrix products on every core, with the same bits at any number of them."""

import torch
from torch import Tensor

from .._threads import idle_threads, slices
from ..circuit import native  # noqa: F401 (it loads the operator)

# Terms that are added in one run. Their factors stay in the cache, and the rounding small.
_TERMS = 2048
_GRAM_ROWS = 64


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """[groups, m, k] times [groups, k, n]."""
    left = left if left.stride(2) == 1 else left.contiguous()
    with idle_threads():
        if left.shape[2] <= _TERMS:
            return torch.ops.torch_xbar.matmul(left, right)
        first, *rest = slices(left.shape[2], _TERMS)
        total = torch.ops.torch_xbar.matmul(left[..., first], right[:, first])
        for terms in rest:
            total += torch.ops.torch_xbar.matmul(left[..., terms], right[:, terms])
    return total


def gram(x: Tensor) -> Tensor:
    """`x @ x.mT`, computing little more than one half of it."""
    whole = x.new_empty(len(x), x.shape[1], x.shape[1])
    for rows in slices(x.shape[1], _GRAM_ROWS):
        part = matmul(x[:, rows.start :], x[:, rows].mT)
        whole[:, rows, rows.start :], whole[:, rows.start :, rows] = part.mT, part
    return whole
