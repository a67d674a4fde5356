"""The points of a sweep, and their flat spelling in a row of results."""

import dataclasses
import itertools
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..._checks import integer, unknown
from ...circuit.cells import MEMRISTORS, Transistor
from ...circuit.hardware import Hardware
from ...circuit.solver import MAX_CELLS
from ...defects.faults import Defects
from ...mapping.mitigation import DEFAULT, Mitigation

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]]

_DEFAULTS: dict[str, Any] = {
    "defects": 0.0,
    "on_fraction": 0.5,
    "mitigation": DEFAULT,
    "budget": 0.1,
    "seed": 0,
}
HARDWARE_SETTINGS = (
    *(field.name for field in dataclasses.fields(Hardware)),
    *(f"memristor.{field.name}" for cell in MEMRISTORS for field in dataclasses.fields(cell)),
    *(f"transistor.{field.name}" for field in dataclasses.fields(Transistor)),
)
SETTINGS = ("size", *_DEFAULTS, *HARDWARE_SETTINGS)
_MOST_POINTS = 1_000_000


@dataclass(frozen=True)
class Point:
    """All that may vary within one results file. Equal points give equal results."""

    defects: Defects
    mitigation: Mitigation
    seed: int
    hardware: Hardware
    size: int | None

    @classmethod
    def parse(cls, settings: Mapping[str, Any], base: Hardware) -> "Point":
        """Reads a grid's values or a row of results, so settings added since then take their defaults."""
        values = _DEFAULTS | dict(settings)
        mitigation = values["mitigation"]
        if not isinstance(mitigation, Mitigation):
            mitigation = Mitigation.parse(mitigation, values["budget"])
        elif "budget" in settings:
            mitigation = dataclasses.replace(mitigation, budget=settings["budget"])
        return cls(
            Defects(values["defects"], values["on_fraction"]),
            mitigation,
            # JSON readers hold numbers as doubles.
            integer("seed", values["seed"], high=2**53),
            _changed(base, {name: values[name] for name in HARDWARE_SETTINGS if name in values}),
            integer("size", values["size"], low=1, high=math.isqrt(MAX_CELLS)) if "size" in values else None,
        )

    def settings(self) -> dict[str, Any]:
        """One plain value for each setting."""
        flat: dict[str, Any] = {} if self.size is None else {"size": self.size}
        flat |= {"defects": self.defects.rate, "on_fraction": self.defects.on_fraction}
        flat |= {"mitigation": str(self.mitigation), "budget": self.mitigation.budget, "seed": self.seed}
        for name, value in self.hardware.to_dict().items():
            if isinstance(value, dict):
                flat[name] = value.pop("kind", "nmos")
                flat |= {f"{name}.{constant}": number for constant, number in value.items()}
            else:
                flat[name] = "{}x{}".format(*value) if isinstance(value, list) else value
        return flat


def expand(grid: Grid, base: Hardware, *, sized: bool) -> list[Point]:
    """Every combination, each once. Seeds change slowest, so an unfinished sweep has whole curves."""
    grids = [grid] if isinstance(grid, Mapping) else grid
    if not isinstance(grids, list | tuple) or not grids or not all(isinstance(g, Mapping) for g in grids):
        raise TypeError(f"a grid is a dict such as {{'defects': [0, 0.1]}}, or a list of them, not {grid!r}")
    points = []
    for one in grids:
        for name in one:
            if name not in SETTINGS:
                raise unknown("setting", name, SETTINGS)
        if "size" in one and not sized:
            raise ValueError("size belongs to the VMM test; for a model's crossbars, sweep tile")
        axes = {"size": [128]} if sized else {}
        axes |= {name: _values(name, value) for name, value in one.items()}
        if (count := math.prod(map(len, axes.values()))) > _MOST_POINTS:
            raise ValueError(f"the grid has {count:,} points; the limit is {_MOST_POINTS:,}")
        for values in itertools.product(*axes.values()):
            points.append(Point.parse(dict(zip(axes, values, strict=True)), base))
    return sorted(dict.fromkeys(points), key=lambda point: point.seed)


def _values(name: str, given: Any) -> list[Any]:
    given = given.tolist() if hasattr(given, "tolist") else given
    one_tile = name == "tile" and isinstance(given, tuple) and [type(side) for side in given] == [int, int]
    if one_tile or isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        return [given]
    if not (values := list(given)):
        raise ValueError(f"the grid gives no values for {name}")
    return values


def _changed(base: Hardware, changes: Mapping[str, Any]) -> Hardware:
    settings = base.to_dict()
    # Whole cells come before their constants in `changes`.
    for name, value in changes.items():
        part, _, constant = name.partition(".")
        if not constant:
            settings[name] = _plain(name, value, settings[name])
        elif value is not None:  # a table of mixed cells has nulls for the constants that one lacks
            if settings[part] is None:
                raise ValueError(f"{name} needs hardware that has a {part}")
            settings[part] = {**settings[part], constant: value}
    return Hardware.from_dict(settings)


def _plain(name: str, value: Any, before: Any) -> Any:
    """A value as `Hardware.to_dict` spells it. Naming the cell that is already there keeps its constants."""
    word = value.strip().lower() if isinstance(value, str) else None
    if value is None or word == "none":
        return None
    if name == "tile":
        if word and (sides := re.fullmatch(r"(\d+)\s*[x×]\s*(\d+)", word)):
            return int(sides[1]), int(sides[2])
        return (value, value) if isinstance(value, numbers.Real) else value
    if name == "memristor" and isinstance(value, MEMRISTORS):
        return {"kind": value.kind, **dataclasses.asdict(value)}
    if name == "memristor" and word:
        return before if before["kind"] == word else {"kind": word}
    if name == "transistor" and isinstance(value, Transistor):
        return dataclasses.asdict(value)
    if name == "transistor" and word:
        if word not in ("nmos", "default"):
            raise unknown("transistor", value, ("nmos", "default", "none"))
        return (before or {}) if word == "nmos" else {}
    if name in ("memristor", "transistor") and not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a cell model or its name, not {value!r}")
    return value
