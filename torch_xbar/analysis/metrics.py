"""Bit accuracy, the paper's measure of precision: the outputs' range over their error, in bits."""

import math
from typing import Any

import torch


class ErrorTally:
    """The range of ideal outputs and the size of their errors, gathered batch by batch."""

    def __init__(self) -> None:
        self._low, self._high = math.inf, -math.inf
        self._total = self._largest = 0.0
        self.count = 0

    def add(self, ideal: Any, actual: Any) -> None:
        ideal, actual = (
            x.detach() if torch.is_tensor(x) else torch.tensor(x, dtype=torch.float64, device="cpu")
            for x in (ideal, actual)
        )
        if ideal.shape != actual.shape:
            raise ValueError(f"ideal is {list(ideal.shape)} but actual is {list(actual.shape)}")
        if ideal.numel() == 0:
            return
        error = (actual.to(ideal.device) - ideal.to(torch.promote_types(ideal.dtype, torch.float32))).abs_()
        total = float(error.sum())
        if not math.isfinite(total):
            raise ValueError("the outputs contain NaN or infinity")
        low, high = ideal.aminmax()
        self._low, self._high = min(self._low, float(low)), max(self._high, float(high))
        self._total, self._largest = self._total + total, max(self._largest, float(error.max()))
        self.count += error.numel()

    def bits(self, *, worst: bool = False) -> float:
        if self.count == 0:
            raise ValueError("bit accuracy needs at least one value")
        error = self._largest if worst else self._total / self.count
        return math.log2((self._high - self._low) / error + 1) if error else math.inf


def bit_accuracy(ideal: Any, actual: Any, *, worst: bool = False) -> float:
    """Returns the bit accuracy, `log2(range of ideal / mean error + 1)`. It is infinite if exact.

    With `worst`, the largest error takes the place of the mean.
    """
    tally = ErrorTally()
    tally.add(ideal, actual)
    return tally.bits(worst=worst)
