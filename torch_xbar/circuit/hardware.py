"""The description of a crossbar technology."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .. import _settings
from .._checks import integer
from .._settings import SHARE, Choice, Count, Interval, Number, Size, setting
from .cell_settings import MemristorKind, TransistorKind
from .cells import Memristor, Ohmic, TaOx, Transistor
from .settings_file import read_settings, write_settings

ENCODINGS = {"offset": (1,), "differential": (1, -1)}
FILE_FORMAT = 1
_KEY = "hardware setting"


@dataclass(frozen=True)
class Hardware:
    """Cells, wires and converters, in SI units. Nothing is noisy or quantised unless asked for.

    Attributes:
        r_on: Ohms of a cell in its most conductive state.
        r_off: Ohms of a cell in its least conductive state.
        r_wire: Ohms between neighbouring cross-points.
        r_in: Ohms of each word line's driver, at column 0.
        r_out: Ohms between each bit line's last row and virtual ground.
        v_read: Volts of a full-scale input, and at which a cell's conductance is defined.
        tile: The largest crossbar, in rows and columns of cells. None is one crossbar a layer.
        encoding: "offset" for one cell a weight, "differential" for two in neighbouring columns.
        memristor: The cell's current-voltage curve.
        transistor: The access transistor in series with each cell, if any.
        dac_bits: Width of the input converters. None is exact.
        adc_bits: Width of the converter on each bit line. None is exact.
        levels: How many evenly spaced conductances a cell can be set to. None is continuous.
        write_noise: Standard deviation of a programmed conductance, as a share of its target.
        read_noise: Standard deviation of each cell's conductance in each read, as a share of it.
        spare_rows: Rows of each crossbar that hold no weights, for row shuffling to use.
            They count toward `tile`.
        subtract: Whether the offset's current, or a pair's second line, is taken off after the ADCs
            ("digital") or before them ("analog").
        adc_range: Amperes of every ADC's lowest and highest code. None takes each one's from calibration.
        adc_margin: By what share a calibrated range is wider than its sampled currents. None suits it to
            `adc_bits`.
    """

    r_on: float = setting(Number(unit="Ω", above=True), 15e3)
    r_off: float = setting(Number(unit="Ω", above=True), 300e3)
    r_wire: float = setting(Number(unit="Ω"), 1.0)
    r_in: float = setting(Number(unit="Ω"), 1.0)
    r_out: float = setting(Number(unit="Ω"), 1.0)
    v_read: float = setting(Number(unit="V", above=True), 0.2)
    tile: tuple[int, int] | None = setting(Size(optional=True), (128, 128))
    encoding: str = setting(Choice(ENCODINGS), "offset")
    memristor: Memristor = setting(MemristorKind(), Ohmic())
    transistor: Transistor | None = setting(TransistorKind(optional=True), None)
    dac_bits: int | None = setting(Count(low=1, high=64, optional=True), None)
    adc_bits: int | None = setting(Count(low=1, high=64, optional=True), None)
    levels: int | None = setting(Count(low=2, high=2**53, optional=True), None)
    write_noise: float = setting(Number(unit=SHARE, high=1), 0.0)
    read_noise: float = setting(Number(unit=SHARE, high=1), 0.0)
    spare_rows: int = setting(Count(), 0)
    subtract: str = setting(Choice(("digital", "analog")), "digital")
    adc_range: tuple[float, float] | None = setting(Interval(unit="A", optional=True), None)
    adc_margin: float | None = setting(Number(unit=SHARE, low=-1, above=True, optional=True), None)

    def __post_init__(self) -> None:
        _settings.check_all(self)
        if self.r_on >= self.r_off:
            raise ValueError(f"r_on ({self.r_on:g} Ω) must be below r_off ({self.r_off:g} Ω)")
        if self.tile is not None:
            self._check_tile(*self.tile)
        self._check_cell()
        if self.adc_range is not None and self.adc_margin is not None:
            raise ValueError("choose one of adc_range and adc_margin: a margin is for calibrated ranges")

    def _check_tile(self, rows: int, cols: int) -> None:
        integer(f"tile columns ({self.encoding} encoding)", cols, low=self.cells_per_weight)
        if self.spare_rows >= rows:
            raise ValueError(f"spare_rows ({self.spare_rows}) must be fewer than the tile's rows ({rows})")

    def _check_cell(self) -> None:
        low, high = self.memristor.conductance_limits(self.v_read)
        if self.g_off < low or self.g_on > high:
            raise ValueError(
                f"{self.memristor} spans {low:.3g} to {high:.3g} S at v_read, but r_off and r_on need "
                f"{self.g_off:.3g} to {self.g_on:.3g} S; change the resistances or the cell's constants"
            )

    @property
    def g_on(self) -> float:
        """The highest conductance, in siemens."""
        return 1 / self.r_on

    @property
    def g_off(self) -> float:
        """The lowest conductance, in siemens."""
        return 1 / self.r_off

    @property
    def significances(self) -> tuple[int, ...]:
        """What each of a weight's bit lines counts for."""
        return ENCODINGS[self.encoding]

    @property
    def cells_per_weight(self) -> int:
        return len(self.significances)

    @property
    def linear(self) -> bool:
        """Whether the currents are proportional to the voltages."""
        return isinstance(self.memristor, Ohmic) and self.transistor is None

    @classmethod
    def paper(cls, **changes: Any) -> "Hardware":
        """The paper's circuit: one crossbar a layer, of TaOx cells with access transistors."""
        return cls(tile=None, memristor=TaOx(), transistor=Transistor()).replace(**changes)

    def replace(self, **changes: Any) -> "Hardware":
        """A copy with some settings changed."""
        return _settings.build(Hardware, _KEY, {**vars(self), **changes})

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain data that `from_dict` reads."""
        return _settings.to_plain(self)

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Hardware":
        """Builds hardware from plain data. Settings that are left out keep their defaults."""
        return _settings.from_plain(Hardware, _KEY, settings)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a `.toml` or `.json` file."""
        write_settings(path, {"format": FILE_FORMAT, **self.to_dict()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Hardware":
        """Reads a `.toml` or `.json` file."""
        settings = read_settings(path)
        try:
            if integer("format", settings.pop("format", FILE_FORMAT), low=1) > FILE_FORMAT:
                raise ValueError("it was written by a newer torch_xbar; upgrade to open it")
            return cls.from_dict(settings)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def with_changes(hardware: Hardware, changes: Mapping[str, Any]) -> Hardware:
    """Applies settings as they are typed or swept. Keys may be dotted, as in `memristor.a`."""
    return _settings.changed(hardware, _KEY, changes)


def or_default(hardware: Hardware | None) -> Hardware:
    """Checks an optional `hardware` argument."""
    if hardware is None:
        return Hardware()
    if not isinstance(hardware, Hardware):
        raise TypeError(f"hardware must be a Hardware or None, not {hardware!r}")
    return hardware
