"""The description of a crossbar technology."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._checks import integer, number, unknown
from .cells import MEMRISTORS, Memristor, Ohmic, TaOx, Transistor
from .settings_file import read_settings, write_settings

ENCODINGS = {"offset": (1,), "differential": (1, -1)}
FILE_FORMAT = 1
_OPTIONAL = ("tile", "transistor", "dac_bits", "adc_bits", "levels")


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
    """

    r_on: float = 15e3
    r_off: float = 300e3
    r_wire: float = 1.0
    r_in: float = 1.0
    r_out: float = 1.0
    v_read: float = 0.2
    tile: tuple[int, int] | None = (128, 128)
    encoding: str = "offset"
    memristor: Memristor = dataclasses.field(default_factory=Ohmic)
    transistor: Transistor | None = None
    dac_bits: int | None = None
    adc_bits: int | None = None
    levels: int | None = None
    write_noise: float = 0.0
    read_noise: float = 0.0
    spare_rows: int = 0

    def __post_init__(self) -> None:
        for name, value in self._checked_numbers().items():
            object.__setattr__(self, name, value)
        if self.r_on >= self.r_off:
            raise ValueError(f"r_on ({self.r_on:g} Ω) must be below r_off ({self.r_off:g} Ω)")
        if isinstance(self.encoding, str):
            object.__setattr__(self, "encoding", self.encoding.strip().lower())
        if self.encoding not in list(ENCODINGS):
            raise unknown("encoding", self.encoding, ENCODINGS)
        self._check_tile()
        self._check_cell()

    def _checked_numbers(self) -> dict[str, float]:
        checked: dict[str, float] = {"spare_rows": integer("spare_rows", self.spare_rows)}
        for name in ("r_on", "r_off", "v_read"):
            checked[name] = number(name, getattr(self, name), above=True)
        for name in ("r_wire", "r_in", "r_out"):
            checked[name] = number(name, getattr(self, name))
        for name in ("write_noise", "read_noise"):
            checked[name] = number(name, getattr(self, name), high=1)
        for name, low, high in (("dac_bits", 1, 64), ("adc_bits", 1, 64), ("levels", 2, 2**53)):
            if getattr(self, name) is not None:
                checked[name] = integer(name, getattr(self, name), low=low, high=high)
        return checked

    def _check_tile(self) -> None:
        if self.tile is None:
            return
        if isinstance(self.tile, str) or not isinstance(self.tile, Sequence) or len(self.tile) != 2:
            raise ValueError(f"tile must be (rows, columns) or None, not {self.tile!r}")
        rows = integer("tile rows", self.tile[0], low=1)
        cols = integer(f"tile columns ({self.encoding} encoding)", self.tile[1], low=self.cells_per_weight)
        object.__setattr__(self, "tile", (rows, cols))
        if self.spare_rows >= rows:
            raise ValueError(f"spare_rows ({self.spare_rows}) must be fewer than the tile's rows ({rows})")

    def _check_cell(self) -> None:
        if not isinstance(self.memristor, MEMRISTORS):
            raise ValueError(f"memristor must be Ohmic(), Sinh(v0) or TaOx(), not {self.memristor!r}")
        if self.transistor is not None and not isinstance(self.transistor, Transistor):
            raise ValueError(f"transistor must be Transistor() or None, not {self.transistor!r}")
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
        return _build(Hardware, "hardware setting", {**vars(self), **changes})

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain data that `from_dict` reads."""
        settings = dataclasses.asdict(self)
        settings["tile"] = self.tile and list(self.tile)
        settings["memristor"] = {"kind": self.memristor.kind, **settings["memristor"]}
        return settings

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Hardware":
        """Builds hardware from plain data. Settings that are left out keep their defaults."""
        values = dict(settings)
        for name in _OPTIONAL:
            if isinstance(values.get(name), str) and values[name].strip().lower() == "none":
                values[name] = None
        if isinstance(values.get("memristor"), str):
            values["memristor"] = {"kind": values["memristor"]}
        if isinstance(values.get("memristor"), Mapping):
            constants = dict(values["memristor"])
            models = {model.kind: model for model in MEMRISTORS}
            kind = str(constants.pop("kind", "")).strip().lower()
            if kind not in models:
                raise unknown("memristor kind", kind, models)
            values["memristor"] = _build(models[kind], f"{kind} constant", constants)
        if isinstance(values.get("transistor"), Mapping):
            values["transistor"] = _build(Transistor, "transistor setting", values["transistor"])
        return _build(Hardware, "hardware setting", values)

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


def _build(settings_class: Any, kind: str, values: Mapping[str, Any]) -> Any:
    """Constructs a dataclass, and names the key at fault if that cannot be done."""
    fields = {field.name: field for field in dataclasses.fields(settings_class)}
    for key in values:
        if key not in fields:
            raise unknown(kind, key, fields) if fields else ValueError(f"there is no {kind} {key!r}")
    for name, field in fields.items():
        if name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"the {kind} {name!r} is missing")
    return settings_class(**values)


def or_default(hardware: Hardware | None) -> Hardware:
    """Checks an optional `hardware` argument."""
    if hardware is None:
        return Hardware()
    if not isinstance(hardware, Hardware):
        raise TypeError(f"hardware must be a Hardware or None, not {hardware!r}")
    return hardware
