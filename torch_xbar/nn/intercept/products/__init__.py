"""Torch's functions that multiply by a weight, each brought down to linear layers and convolutions.

A rewrite calls `F.linear` on parts of the weight, and those calls come back here. So whoever intercepts
torch's functions needs to handle only `Product`.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from . import composites, matrices
from .matrices import PRIMITIVES, Product

__all__ = ["PRODUCT_NAMES", "Product", "is_product", "route"]

_REWRITES: dict[str, Callable[..., Any]] = matrices.REWRITES | composites.REWRITES


def _spellings(name: str) -> list[Any]:
    found = [getattr(home, name, None) for home in (torch, Tensor, F, torch.linalg)]
    if not name.startswith("__") and (operator := getattr(torch.ops.aten, name, None)):
        found += [operator, getattr(operator, "default", None)]  # as in an exported graph
    return [function for function in found if function is not None]


PRODUCT_NAMES = (*PRIMITIVES, *_REWRITES)
_NAMES = {function: name for name in PRODUCT_NAMES for function in _spellings(name)}


def is_product(func: Any) -> bool:
    return func in _NAMES


def route(
    func: Any,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    is_weight: Callable[[Any], bool],
    multiply: Callable[[Product], Tensor],
) -> Any:
    """Computes `func` by way of `multiply`, if it multiplies inputs by weights. Else gives NotImplemented."""
    if (name := _NAMES.get(func)) is None:
        return NotImplemented
    kwargs = dict(kwargs)
    out = kwargs.pop("out", None)
    product = PRIMITIVES[name](*args, **kwargs) if name in PRIMITIVES else None
    # A linear layer's input may be learned too, as a first hidden state is. Two kernels just make a third.
    if product and is_weight(product.weight) and (name == "linear" or not is_weight(product.x)):
        result = multiply(product)
    else:
        result = _REWRITES[name](is_weight, *args, **kwargs) if name in _REWRITES else NotImplemented
    return result if out is None or result is NotImplemented else out.resize_(result.shape).copy_(result)
