"""Measured numbers as settings: checking and interpolating tables, and noise that depends on conductance."""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..._util.checks import number
from ..._util.settings import Count, Kind, check_all, setting
from . import readings

Column = tuple[float, ...]
Rows = tuple[Column, ...]

# Typed values are rounded, so a table may stop this share short of a range.
SLACK = 0.01
_MOST_NUMBERS = 1 << 20
_UNITS = {"S": "siemens (40 µS is 40e-6)", "V": "volts (200 mV is 0.2)", "A": "amperes (8 µA is 8e-6)"}


@dataclass(frozen=True, kw_only=True)
class Numbers(Kind):
    """A setting that is a list of numbers, or with `rows` a list of lists. It is typed as 1:2:3 or JSON.

    A magnitude above `largest` is refused as being in the wrong unit.
    """

    rows: bool = False
    signed: bool = False
    rising: bool = False
    fewest: int = 2
    largest: float = math.inf

    def check(self, name: str, value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if not self.rows:
            return self._column(name, value)
        if not is_list(value) or not value or not all(is_list(row) or np.ndim(row) == 1 for row in value):
            raise ValueError(f"{name} must be a table with a list of numbers in each row, not {value!r:.60}")
        return tuple(self._column(f"each row of {name}", row) for row in value)

    def _column(self, name: str, value: Any) -> Column:
        value = value.tolist() if hasattr(value, "tolist") else value
        if not is_list(value):
            raise ValueError(f"{name} must be a list of numbers, not {value!r:.60}")
        if not self.fewest <= len(value) <= _MOST_NUMBERS:
            size = f"short: it needs at least {self.fewest}" if len(value) < self.fewest else "long"
            raise ValueError(f"{name} has {len(value):,} values, which is too {size}")
        values = tuple(number(f"every value of {name}", _scalar(item), low=-math.inf) for item in value)
        if not self.signed and min(values) < 0:
            raise ValueError(f"{name} must not be negative, but has {min(values):g}")
        if (peak := max(map(abs, values))) > self.largest:
            raise ValueError(f"{name} reaches {peak:g}, which is the wrong unit: give {_UNITS[self.unit]}")
        for earlier, later in itertools.pairwise(values if self.rising else ()):
            if later <= earlier:
                raise ValueError(f"{name} must be sorted in rising order, but {later:g} follows {earlier:g}")
        return values

    def from_plain(self, name: str, plain: Any) -> Any:
        if not isinstance(plain, str):
            return plain
        try:
            return json.loads(plain) if plain.lstrip().startswith("[") else list(map(float, plain.split(":")))
        except (ValueError, RecursionError):
            raise ValueError(f"{name} must be numbers, as in 1e-5:2e-5:4e-5, not {plain!r:.60}") from None

    def columns(self, name: str, value: Any) -> dict[str, Any]:
        return {name: json.dumps(value, separators=(",", ":"))}

    def is_one_value(self, given: Any) -> bool:
        rows = given if self.rows and is_list(given) else [given]
        return all(is_list(row) and row and all(isinstance(x, float | int) for x in row) for row in rows)


class ByConductance:
    """The base of frozen dataclasses whose tables have a point for each of some conductances."""

    conductance: Column

    def check_range(self, name: str, span: tuple[float, float], v_read: float) -> None:
        check_covers(f"the table of {name}", self.conductance, span)

    def __repr__(self) -> str:
        points = self.conductance
        return f"{type(self).__name__}({len(points)} points, {points[0]:g} to {points[-1]:g} S)"


def siemens(**options: Any) -> Numbers:
    return Numbers(unit="S", largest=0.5, **options)


def is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _scalar(item: Any) -> Any:
    return item.item() if isinstance(item, Tensor | np.ndarray) and item.ndim == 0 else item


def check_lengths(owner: str, reference: str, length: int, **columns: Column) -> None:
    for name, values in columns.items():
        if len(values) != length:
            raise ValueError(f"{owner} has {length} values of {reference} but {len(values)} of {name}")


def check_covers(name: str, conductance: Sequence[float], span: tuple[float, float], hint: str = "") -> None:
    """Raises unless the rising, measured `conductance` covers the `span` that cells are programmed in."""
    (low, high), first, last = span, conductance[0], conductance[-1]
    programmed = f"cells are programmed from {low:.4g} to {high:.4g} S"
    spans = f"{name} covers {first:.4g} to {last:.4g} S, but {programmed}"
    if last > 300 * high or last < high / 300:
        raise ValueError(f"{spans}; check that its unit is right, and r_on and r_off")
    if first > low * (1 + SLACK) or last < high * (1 - SLACK):
        raise ValueError(f"{spans}; measure the rest of that range, or set r_off and r_on within it{hint}")


def interpolate(x: Tensor, known: Column, values: Sequence[float] | np.ndarray) -> Tensor:
    """Interpolates linearly between the points, and holds the end values beyond them."""
    return torch.from_numpy(np.asarray(np.interp(x.detach().cpu().numpy(), known, values))).to(x)


def check_quantiles(quantiles: Rows | None, rows: int, of: str) -> None:
    if quantiles is None:
        return
    if len(quantiles) != rows or len(set(map(len, quantiles))) > 1:
        raise ValueError(f"quantiles needs {rows} rows of one length, one for each {of}")
    if (np.diff(quantiles) < 0).any():
        raise ValueError("each row of quantiles must be sorted in rising order")
    if 0 < np.abs(quantiles).max() < 0.01:
        raise ValueError("quantiles count in standard deviations from the mean, and not in siemens")


def at_draws(x: Tensor, draws: Tensor, known: Column, quantiles: np.ndarray) -> Tensor:
    """Gives cells of conductance `x` the quantile that their standard normal `draws` have in a normal law.

    `quantiles` is [points, n], at the `known` conductances and at evenly spaced draws. Beyond, it is level.
    """
    table, steps = torch.from_numpy(quantiles).to(x), quantiles.shape[1] - 1
    across = interpolate(x, known, range(len(known)))
    along = ((draws / readings.WIDEST_DRAW + 1) * (steps / 2)).clamp(0, steps)
    row, column = across.long().clamp(max=len(known) - 2), along.long().clamp(max=steps - 1)
    near, far = (table[each, column].lerp(table[each, column + 1], along - column) for each in (row, row + 1))
    return near.lerp(far, across - row)


def threshold(name: str, value: float | None) -> float | None:
    return None if value is None else number(f"{name}, in siemens,", value, above=True, high=0.5)


@dataclass(frozen=True, repr=False)
class Spread(ByConductance):
    """Measured errors, for `write_noise` or `read_noise`. The table is linear between its points.

    A bit line sums many cells' read noise, so only `sigma` counts there.

    Attributes:
        conductance: Siemens, in rising order. They must cover the range that cells are programmed in.
        sigma: The standard deviation at each, in siemens. Beyond the table it stays at its end value.
        shift: The mean error at each, in siemens. None is zero.
        quantiles: [conductances, n], the errors' shape, in standard deviations from their mean. They lie at
            the shares that a normal law has at n evenly spaced points from −4 to 4. None is that law.
        stuck, failed: How many readings `from_readings` set aside. They are only a record.
    """

    conductance: Column = setting(siemens(rising=True))
    sigma: Column = setting(siemens())
    shift: Column | None = setting(siemens(signed=True, optional=True, quiet=True), None)
    quantiles: Rows | None = setting(Numbers(rows=True, signed=True, optional=True, quiet=True), None)
    stuck: int | None = setting(Count(optional=True, quiet=True), None)
    failed: int | None = setting(Count(optional=True, quiet=True), None)
    kind: ClassVar[str] = "table"

    def __post_init__(self) -> None:
        check_all(self)
        for name, values in (("sigma", self.sigma), ("shift", self.shift or self.sigma)):
            check_lengths("a Spread", "conductance", len(self.conductance), **{name: values})
            if (peak := max(map(abs, values))) > self.conductance[-1]:
                cause = f"{name} reaches {peak:g}, above every conductance in its table"
                raise ValueError(f"{cause}; its unit is siemens too, and not a share")
        check_quantiles(self.quantiles, len(self.conductance), "conductance")

    @classmethod
    def from_readings(
        cls,
        target: Any,
        conductance: Any,
        *,
        stuck_above: float | None = None,
        stuck_below: float | None = None,
    ) -> Self:
        """Builds the table of write errors from cells that were written and then read. It keeps their shape.

        It warns of the readings that it sets aside, and where they are too few or miss part of the range.

        Args:
            target, conductance: The siemens that each cell was asked for, and that it then read.
            stuck_above, stuck_below: A cell that reads beyond these siemens is stuck. By default it is one
                that lies far from its target, at an end of the range or beyond it.
        """
        limits = threshold("stuck_above", stuck_above), threshold("stuck_below", stuck_below)
        return cls(**readings.write_errors(target, conductance, *limits))

    def errors(self, target: Tensor, draws: Tensor) -> Tensor:
        """Returns the siemens by which cells with these standard normal `draws` miss their `target`."""
        if self.quantiles is None:
            errors = self(target) * draws
        else:
            errors = at_draws(target, draws, self.conductance, np.c_[list(self.sigma)] * self.quantiles)
        return errors if self.shift is None else errors + interpolate(target, self.conductance, self.shift)

    def __call__(self, conductance: Tensor) -> Tensor:
        """Returns the standard deviation, in siemens, of cells with this conductance."""
        return interpolate(conductance, self.conductance, self.sigma)
