"""Counting the conversions that pass the end of their range, and telling when that matters."""

import contextlib
import contextvars
import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from ..mapping.converters import Watch

# Clipping matters once its rms error is this many steps, and this share of the range.
_STEPS, _SHARE = 3.0, 0.002
# One rare input among few conversions says little, and a long clean past must not hide a change.
_FEWEST, _MOST = 4096, 1 << 20
# While a chip just runs, it looks at about this many conversions of each call, which costs next to nothing.
_GLANCE = 1 << 14
_REMEDIES = {
    "ADC": "calibrate on data like this, or widen the ranges with adc_margin or adc_range",
    "DAC": "calibrate on data like this",
}


class Tally:
    """One layer's DACs or ADCs. `harm` sums the squared clipping errors, each over what is tolerated."""

    def __init__(self) -> None:
        self.conversions = self.clipped = self.harm = 0.0
        self.allowance = math.inf

    def add(self, codes: Tensor, lowest: Tensor | float, highest: Tensor | float) -> None:
        if not codes.numel():
            return
        if codes.numel() > self.allowance:
            codes, lowest, highest = _glance(codes, lowest, highest, self.allowance)
        excess = (codes - highest).relu_().add_((lowest - codes).relu_())
        self.conversions += excess.numel()
        if clipped := int(excess.count_nonzero()):
            tolerated = (torch.as_tensor(highest - lowest) * _SHARE).clamp(min=_STEPS)
            self.clipped += clipped
            self.harm += float(excess.div_(tolerated.to(excess)).square_().sum())

    def matters(self) -> bool:
        return self.harm > max(self.conversions, _FEWEST)


def _glance(codes: Tensor, lowest: Tensor | float, highest: Tensor | float, count: float) -> tuple:
    """Evenly spaced slices along the longest dimension."""
    axis = max(range(codes.dim()), key=codes.size)
    every = int(codes.numel() / count) | 1

    def thinned(value: Tensor | float) -> Tensor | float:
        if not isinstance(value, Tensor) or not value.dim():
            return value
        return value.expand_as(codes)[(slice(None),) * axis + (slice(None, None, every),)]

    return thinned(codes), thinned(lowest), thinned(highest)


class Meter:
    """A layer's tallies. A `thorough` one looks at every conversion."""

    def __init__(self, *, thorough: bool = False) -> None:
        self.tallies = {kind: Tally() for kind in _REMEDIES}
        self.warned = False
        for tally in self.tallies.values():
            tally.allowance = math.inf if thorough else _GLANCE

    @property
    def clipped(self) -> float:
        """The share of all conversions."""
        tallies = self.tallies.values()
        return sum(tally.clipped for tally in tallies) / max(1, sum(tally.conversions for tally in tallies))

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        token = _meter.set(self)
        try:
            yield
        finally:
            _meter.reset(token)

    def warn_if_it_matters(self, layer: str) -> None:
        for kind, tally in self.tallies.items():
            if tally.matters() and not self.warned:
                self.warned = True
                warnings.warn(
                    f"the {kind}s of layer {layer!r} clip {tally.clipped / tally.conversions:.2%} of their "
                    f"conversions, which costs far more than their rounding; {_REMEDIES[kind]}",
                    stacklevel=2,
                )
            if tally.conversions > _MOST:
                tally.conversions, tally.clipped, tally.harm = (
                    x / 2 for x in (tally.conversions, tally.clipped, tally.harm)
                )


_meter: contextvars.ContextVar[Meter | None] = contextvars.ContextVar("meter", default=None)


def watch(kind: str) -> Watch | None:
    """For the running layer's "DAC"s or "ADC"s."""
    meter = _meter.get()
    return None if meter is None else meter.tallies[kind].add
