"""The files of the `device` command: what each one holds, in which columns and units."""

import argparse
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._util.checks import unknown
from ...defects.files.limits import without_gz
from ...defects.files.number_tables import NumberTable, read_numbers
from ...defects.files.quantities import ROLES, Scale, parse_scale, parse_value, role_in, unit_in, words_in
from ...defects.states import fold
from ..arguments.values import path

# The columns of each kind of table, in the order that its builder takes them.
TABLES = {
    "relaxation": ("seconds", "initial", "conductance"),
    "write errors": ("target", "conductance"),
    "I-V sweep": ("volts", "amperes"),
}
PRODUCTS = ("conductance", "volts", "amperes")
_LARGEST = {"V": 20, "A": 0.5, "S": 0.5, "s": np.inf}


class Column(NamedTuple):
    place: int
    scale: Scale | None = None


class Measurements:
    """All the files, read and sorted.

    Attributes:
        tables: By kind, the [columns of `TABLES`, readings] SI values of all such files.
        products: The matrices of `PRODUCTS`, if they were given.
        sources: For each file, what it was taken to hold.
    """

    def __init__(self, args: argparse.Namespace) -> None:
        self._units, self._unused = _units(args.unit), list(args.columns or ())
        self._specs, self._matrices = list(self._unused), dict[str, np.ndarray]()
        self._parts: dict[str, list[np.ndarray]] = {}
        self.sources: dict[str, str] = {}
        for text in args.files:
            label, file = _split(text)
            if file in self.sources:
                raise ValueError(f"{file} is given twice")
            table = read_numbers(path(file), args.variable, args.decimal)
            self.sources[file] = self._add(table, label, without_gz(path(file)).stem)
        for spec in self._unused:
            raise ValueError(f"--columns {spec} fits no file; name every column, or give ROLE=HEADING")
        matrices = self._matrices
        if "target" in matrices:
            if matrices["target"].shape != np.shape(matrices.get("conductance", 0)):
                raise ValueError("a matrix of targets needs one of the same size, as conductance=FILE")
            self._keep("write errors", [matrices.pop("target"), matrices["conductance"]])
            matrices = {} if len(matrices) == 1 else matrices
        if matrices and (missing := [role for role in PRODUCTS if role not in matrices]):
            advice = "for cells that were written to one target, put that first, as in 133uS=FILE"
            raise ValueError(
                f"measured products also need {' and '.join(f'{r}=FILE' for r in missing)}; {advice}"
            )
        self.products = [matrices[role] for role in PRODUCTS] if matrices else None
        self.tables = {kind: np.concatenate(parts, 1) for kind, parts in self._parts.items()}

    def _keep(self, kind: str, columns: list[np.ndarray]) -> None:
        self._parts.setdefault(kind, []).append(np.stack([column.ravel() for column in columns]))

    def _add(self, table: NumberTable, label: str, stem: str) -> str:
        if target := parse_value(label):
            return self._add_level(table, *target)
        if label:
            return self._add_matrix(table, *_role(label))
        columns, how = self._columns(table), ""
        if not columns and not any(table.names) and len(table.names) == 2 and _is_a_sweep(table):
            columns, how = {"volts": Column(0), "amperes": Column(1)}, " (volts, then amperes, by their look)"
        for kind, roles in TABLES.items():
            if columns.keys() >= set(roles):
                scales = {columns[role].place: self._scale(table, role, columns[role]) for role in roles}
                self._keep(kind, list(_in_range(table, table.values(scales), roles).T))
                return f"{kind}, {len(table.lines):,} readings{how}"
        headed = {role_in(name) for name in table.names if name}
        headed = headed if headed <= set(PRODUCTS) else set()
        named = {role_in(word) for word in words_in(stem) if word[1:]} & set(PRODUCTS)
        if len(table.names) > 2 and len(headed or named) == 1:
            return self._add_matrix(table, str((headed or named).pop()), None)
        found = f"it has only {' and '.join(columns)}" if columns else "cannot tell what its columns hold"
        advice = "name them with --columns, or put a role or a target first, as in volts=FILE or 133uS=FILE"
        raise ValueError(f"{table.source.name}: {found}; {advice}")

    def _add_level(self, table: NumberTable, value: float, unit: str) -> str:
        """Cells that were all written to one target, whose unit serves for the readings too."""
        if (own := parse_scale(unit or "S", "S")) is None:
            raise ValueError(f"a target must be a conductance or a resistance, not {value:g} {unit}")
        column = self._columns(table).get("conductance")
        if column is None:
            table = table.without_labels()
        columns = [column] if column else list(map(Column, range(len(table.names))))
        scales = {each.place: self._scale(table, "conductance", each, own) for each in columns}
        readings = _in_range(table, table.values(scales), ["conductance"] * len(scales))
        self._keep("write errors", [np.full_like(readings, own.si(value)), readings])
        return f"write errors, {readings.size:,} cells at {own.si(value) * 1e6:g} µS"

    def _add_matrix(self, table: NumberTable, role: str, scale: Scale | None) -> str:
        if role not in (*PRODUCTS, "target") or role in self._matrices:
            raise ValueError(
                f"{table.source.name}: give one matrix each of {', '.join(PRODUCTS)}, not this {role}"
            )
        table = table.without_labels()
        scales = {place: self._scale(table, role, Column(place, scale)) for place in range(len(table.names))}
        self._matrices[role] = values = _in_range(table, table.values(scales), [role] * len(scales))
        return "{}, {}×{}".format(role, *values.shape)

    def _columns(self, table: NumberTable) -> dict[str, Column]:
        """Each role's column, by the first --columns that fits the table and else by its headings."""
        chosen: dict[str, Column] = {}
        for spec in self._specs:
            if chosen := _by_option(spec, table):
                self._unused = [other for other in self._unused if other != spec]
                if "=" not in spec:
                    return chosen
                break
        taken, found = {column.place for column in chosen.values()}, dict[str, list[int]]()
        for place, name in enumerate(table.names):
            if (role := role_in(name)) and role not in chosen and place not in taken:
                found.setdefault(role, []).append(place)
        for roles in TABLES.values():
            if found.keys() | chosen >= set(roles):
                for role in (role for role in roles if len(found.get(role, ())) > 1):
                    names = [table.names[place] for place in found[role]]
                    advice = f"choose, as in --columns '{role}={names[0]}'"
                    raise ValueError(
                        f"{table.source.name}: {' and '.join(names)} could be the {role}; {advice}"
                    )
                break
        return {role: Column(places[0]) for role, places in found.items() if len(places) == 1} | chosen

    def _scale(self, table: NumberTable, role: str, column: Column, usual: Scale | None = None) -> Scale:
        quantity = ROLES[role]
        own = table.unit_of(column.place, quantity)
        if own and column.scale and own != column.scale:
            raise ValueError(f"{table.source.name}: the file gives {role} another unit than the command does")
        if scale := column.scale or own:
            return scale
        scale = self._units.get(quantity) or usual or Scale(quantity, 1)
        return Scale("S", 1, True) if table.holds_ohms(column.place) and not scale.inverse else scale


def _split(text: str) -> tuple[str, str]:
    """Splits `[LABEL=]FILE`. A file's own name may hold an equals sign."""
    label, equals, file = text.partition("=")
    return (label.strip(), file) if equals and not os.path.exists(os.path.expanduser(text)) else ("", text)


def _units(option: str | None) -> dict[str, Scale]:
    units: dict[str, Scale] = {}
    for text in option.split(",") if option else ():
        if (scale := parse_scale(text.strip())) is None or scale.quantity in units:
            raise ValueError(f"cannot use {text!r} in --unit: give one for each quantity, as in uS,mV,uA,ms")
        units[scale.quantity] = scale
    return units


def _role(text: str) -> tuple[str, Scale | None]:
    """Parses a role and any unit after it, as in "amperes(uA)"."""
    role = role_in(name := re.split(r"[(\[]", text)[0].strip())
    if role is None:
        raise unknown("role", name, ROLES)
    scale = unit_in(text, ROLES[role]) if name != text.strip() else None
    return role, scale or (Scale("S", 1, True) if fold(name) in ("resistance", "ohms") else None)


def _by_option(spec: str, table: NumberTable) -> dict[str, Column]:
    """The columns that one --columns gives, or none if it does not fit the table."""
    items, columns = [item.partition("=") for item in spec.split(",")], dict[str, Column]()
    if len({equals for _, equals, _ in items}) > 1:
        raise ValueError(f"--columns {spec}: name every column in order, or write each as ROLE=HEADING")
    if "=" not in spec and len(items) != len(table.names):
        return {}
    headings = [(fold(name), re.split(r"\s*[(\[]", fold(name))[0]) for name in table.names]
    for place, (text, equals, name) in enumerate(items):
        if not equals and text.strip() in ("", "_", "-"):
            continue
        if equals:
            places = [at for at, own in enumerate(headings) if name.strip() and fold(name) in own]
            if not places and not (name.strip().isdigit() and 0 < int(name) <= len(headings)):
                return {}
            place = places[0] if places else int(name) - 1
        role, scale = _role(text)
        if role in columns or place in (column.place for column in columns.values()):
            raise ValueError(f"--columns {spec} gives {role}, or its column, twice")
        columns[role] = Column(place, scale)
    return columns


def _is_a_sweep(table: NumberTable) -> bool:
    """Whether the first of two bare columns moves in small steps, and the second is as small as a current."""
    volts, amperes = table.values({0: Scale("V", 1), 1: Scale("A", 1)}).T
    volts, size = volts[np.isfinite(volts)], np.nanmedian(np.abs(amperes))
    in_steps = len(volts) > 3 and np.median(np.abs(np.diff(volts))) < np.ptp(volts) / 8
    return bool(in_steps and 0.01 < np.abs(volts).max() < _LARGEST["V"] and size < np.ptp(volts) / 50)


def _in_range(table: NumberTable, values: np.ndarray, roles: Sequence[str]) -> np.ndarray:
    for column, role in zip(values.T, roles, strict=True):
        finite = np.abs(column[np.isfinite(column)])
        if len(finite) and (typical := np.median(finite)) > _LARGEST[ROLES[role]]:
            cause = f"its {role} are near {typical:.3g} {ROLES[role]}, which no cell has"
            raise ValueError(f"{table.source.name}: {cause}; give the unit with --unit, as in uS,mV,uA")
    return values
