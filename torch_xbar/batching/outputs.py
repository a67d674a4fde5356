"""Reading and comparing what models answer, whatever its form."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..nn.intercept.operands import map_tensors, tensors_in

_CHUNK = 1 << 17  # values that stay in the cache


def float_outputs(output: Any) -> list[Tensor]:
    """What a model answers: its logits if it names them, or else every real tensor that it returns."""
    return [tensor for tensor in tensors_in(getattr(output, "logits", output)) if tensor.is_floating_point()]


def scores_of(output: Any) -> Any:
    """The class scores, if the model wraps them in a record."""
    if isinstance(output, Mapping):
        return next((output[key] for key in ("logits", "out") if key in output), output)
    return getattr(output, "logits", output)


def arguments_for(measure: Any, output: Any, labels: Any) -> tuple[Any, Any]:
    """The output and the target, on one device, as a metric or a loss takes them."""
    like = next(iter(tensors_in(output)), None)
    target = labels if like is None else map_tensors(labels, lambda x: x.to(like.device))
    # Torch's losses and torchmetrics take tensors, not the records that models wrap them in.
    wants_scores = type(measure).__module__.partition(".")[0] in ("torch", "torchmetrics")
    wants_scores |= getattr(measure, "__module__", "") == "torch.nn.functional"
    return scores_of(output) if wants_scores else output, target


def squared_error(expected: list[Tensor], actual: list[Tensor]) -> tuple[float, float]:
    """The sums of squares of the difference and of `expected`; NaN if their shapes differ."""
    if [tensor.shape for tensor in expected] != [tensor.shape for tensor in actual]:
        return math.nan, math.nan
    error = size = 0.0
    for wanted, found in zip(expected, actual, strict=True):
        for pair in zip(*(each.flatten().split(_CHUNK) for each in (wanted, found)), strict=True):
            own, other = (each.cpu().double() for each in pair)
            if not own.sum().isfinite():  # masked logits are infinite
                own, other = own[own.isfinite()], other[own.isfinite()]
            error, size = error + float((other - own).square_().sum()), size + float(own.square().sum())
    return error, size
