"""Comparing what two models answer, whatever its form."""

import math
from typing import Any

from torch import Tensor

from ..nn.operands import tensors_in


def float_outputs(output: Any) -> list[Tensor]:
    """What a model answers: its logits if it names them, or else every real tensor that it returns."""
    return [tensor for tensor in tensors_in(getattr(output, "logits", output)) if tensor.is_floating_point()]


def squared_error(expected: list[Tensor], actual: list[Tensor]) -> tuple[float, float]:
    """The sums of squares of the difference and of `expected`; NaN if their shapes differ."""
    if [tensor.shape for tensor in expected] != [tensor.shape for tensor in actual]:
        return math.nan, math.nan
    error = size = 0.0
    for wanted, found in zip(expected, actual, strict=True):
        finite = wanted.isfinite()  # masked logits are infinite
        wanted, found = wanted[finite].cpu().double(), found[finite].cpu().double()
        error, size = error + float((found - wanted).square().sum()), size + float(wanted.square().sum())
    return error, size
