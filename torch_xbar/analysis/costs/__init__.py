"""The table of what each operation and each part of a chip costs."""

import bisect
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..._util import settings
from ..._util.checks import integer
from ..._util.settings import Count, Kind, Number, setting
from ...circuit.settings_file import Saveable

_KEY = "cost"
# The bounds catch a figure that was left in pJ, ns or µm².
_JOULES, _SECONDS, _SQUARE_METRES = (
    Number(unit=unit, high=high) for unit, high in (("J", 1e-6), ("s", 1e-2), ("m²", 1e-4))
)


class _ByWidth(dict[int, float]):
    """Prices by a converter's bits, in rising order."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


@dataclass(frozen=True)
class _Price(Kind):
    """A number; or `by_width`, also a table from a converter's bits to such numbers."""

    each: Number
    by_width: bool = False

    def check(self, name: str, value: Any) -> float | _ByWidth:
        if not self.by_width or not isinstance(value, Mapping):
            return self.each.check(f"{name}, in {self.each.unit},", value)
        table = {}
        for key, price in value.items():
            bits = int(key) if isinstance(key, str) and key.strip().isdecimal() else key
            bits = integer(f"each width in {name}", bits, low=1, high=64)
            table[bits] = self.each.check(f"{name} at {bits} bits, in {self.each.unit},", price)
        if not table or not all(table.values()) or len(table) < len(value):
            raise ValueError(f"{name} needs a price above 0 for each of its widths, and each width once")
        return _ByWidth(sorted(table.items()))

    def to_plain(self, value: Any) -> Any:
        return {str(bits): price for bits, price in value.items()} if isinstance(value, Mapping) else value


def _isaac_adc(*prices: float) -> _ByWidth:
    return _ByWidth(enumerate(prices, 4))


@dataclass(frozen=True)
class Costs(Saveable):
    """Joules, seconds and square metres, to compare designs by. They do not predict silicon.

    The defaults are ISAAC's at 32 nm and Aladdin's at 40 nm; docs/costs.md cites each.

    Attributes:
        read_time: For how long the word lines are driven in each read.
        cell_area: Of one cell.
        driver_energy, driver_area: Of one pulse on a word line, and of its driver, for each bit of the pulse.
        adc_energy, adc_area: Of one conversion, and of one ADC: a number, or a dict by the ADC's bits.
        adc_time: Of one conversion.
        adc_sharing: How many of a crossbar's conversions take turns on one ADC. 1 gives each its own.
        add_energy, add_area: Of one shift and add, and of the adder behind each ADC.
        mac_energy, mac_time, mac_area: Of one digital multiply-add, and of the unit that does it.
        storage_energy, storage_area: Of reading one bit of compensation's memory, and of holding it.
        coefficient_bits: The width at which compensation's coefficients are stored.
    """

    read_time: float = setting(_Price(dataclasses.replace(_SECONDS, above=True)), 100e-9)
    cell_area: float = setting(_Price(_SQUARE_METRES), 1.53e-15)
    driver_energy: float = setting(_Price(_JOULES), 0.417e-12)
    driver_area: float = setting(_Price(_SQUARE_METRES), 0.166e-12)
    adc_energy: float | Mapping[int, float] = setting(
        _Price(_JOULES, True), _isaac_adc(0.79e-12, 0.99e-12, 1.2e-12, 1.42e-12, 1.67e-12, 1.97e-12, 2.38e-12)
    )
    adc_area: float | Mapping[int, float] = setting(
        _Price(_SQUARE_METRES, True),
        _isaac_adc(361e-12, 477e-12, 627e-12, 845e-12, 1200e-12, 1828e-12, 3002e-12),
    )
    adc_time: float = setting(_Price(_SECONDS), 0.833e-9)
    adc_sharing: int = setting(Count(low=1), 128)
    add_energy: float = setting(_Price(_JOULES), 0.021e-12)
    add_area: float = setting(_Price(_SQUARE_METRES), 60e-12)
    mac_energy: float = setting(_Price(_JOULES), 0.9e-12)
    mac_time: float = setting(_Price(_SECONDS), 1e-9)
    mac_area: float = setting(_Price(_SQUARE_METRES), 536e-12)
    storage_energy: float = setting(_Price(_JOULES), 0.08e-12)
    storage_area: float = setting(_Price(_SQUARE_METRES), 0.158e-12)
    coefficient_bits: int = setting(Count(low=1, high=64), 8)
    _FILE_FORMAT = 1

    def __post_init__(self) -> None:
        settings.check_all(self)

    def replace(self, **changes: Any) -> "Costs":
        """A copy with some prices changed."""
        return settings.build(Costs, _KEY, {**vars(self), **changes})

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> "Costs":
        """What is left out keeps its default."""
        return settings.from_plain(Costs, _KEY, table)


def or_default(costs: Costs | None) -> Costs:
    """Checks an optional `costs` argument."""
    if not isinstance(costs, Costs | None):
        raise TypeError(f"costs must be a Costs or None, not {costs!r:.80}; Costs.load reads a file")
    return costs or Costs()


def refuse_as_setting(name: str) -> None:
    if name in settings.kinds_of(Costs):
        raise ValueError(f"{name} is a cost and not a setting; give it in costs=, or in a file for --costs")


def at_width(price: float | Mapping[int, float], bits: int) -> tuple[float, bool]:
    """A converter's price, and whether its table covers these bits.

    Each bit multiplies it by as much as it does between the two nearest entries.
    """
    if not isinstance(price, Mapping):
        return price, True
    widths = list(price)
    if bits in price or len(price) == 1:
        return price.get(bits, price[widths[0]]), bits in price
    upper = min(max(1, bisect.bisect(widths, bits)), len(widths) - 1)
    narrow, wide = widths[upper - 1 : upper + 1]
    place = (bits - narrow) / (wide - narrow)
    return price[narrow] * (price[wide] / price[narrow]) ** place, narrow < bits < wide
