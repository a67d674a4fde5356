"""The settings whose values are cell models, with constants of their own."""

from collections.abc import Mapping
from typing import Any

from .._checks import unknown
from .._settings import Kind, as_word, columns, from_plain, kinds_of, to_plain
from .cells import MEMRISTORS, Memristor, Transistor


class MemristorKind(Kind):
    """A table with the model's `kind` and its constants, or that name alone."""

    def check(self, name: str, value: Any) -> Memristor:
        if not isinstance(value, MEMRISTORS):
            raise ValueError(f"{name} must be Ohmic(), Sinh(v0) or TaOx(), not {value!r}")
        return value

    def to_plain(self, value: Any) -> Any:
        return {"kind": value.kind, **to_plain(value)}

    def from_plain(self, name: str, plain: Any) -> Any:
        if not isinstance(plain, str | Mapping):
            return plain
        constants = {"kind": plain} if isinstance(plain, str) else dict(plain)
        kind, models = as_word(str(constants.pop("kind", ""))), {model.kind: model for model in MEMRISTORS}
        if kind not in models:
            raise unknown(f"{name} kind", kind, models)
        return from_plain(models[kind], f"{kind} constant", constants)

    def changed(self, name: str, before: Any, given: Any) -> Any:
        """Naming the model that is already there keeps its constants."""
        if isinstance(given, str):
            return before if before["kind"] == as_word(given) else {"kind": given}
        return self.to_plain(given) if isinstance(given, MEMRISTORS) else _table(name, given)

    def columns(self, name: str, value: Any) -> dict[str, Any]:
        return _with_constants(name, value.kind, value)

    def constants(self) -> dict[str, Kind]:
        return {name: kind for model in MEMRISTORS for name, kind in kinds_of(model).items()}


class TransistorKind(Kind):
    """A table of constants. Typed, "nmos" keeps the present ones and "default" starts afresh."""

    def check(self, name: str, value: Any) -> Transistor:
        if not isinstance(value, Transistor):
            raise ValueError(f"{name} must be Transistor() or None, not {value!r}")
        return value

    def to_plain(self, value: Any) -> Any:
        return to_plain(value)

    def from_plain(self, name: str, plain: Any) -> Any:
        return from_plain(Transistor, f"{name} setting", plain) if isinstance(plain, Mapping) else plain

    def changed(self, name: str, before: Any, given: Any) -> Any:
        if not isinstance(given, str):
            return to_plain(given) if isinstance(given, Transistor) else _table(name, given)
        if as_word(given) not in ("nmos", "default"):
            raise unknown(name, given, ("nmos", "default", "none"))
        return (before or {}) if as_word(given) == "nmos" else {}

    def columns(self, name: str, value: Any) -> dict[str, Any]:
        return _with_constants(name, "nmos", value)

    def constants(self) -> dict[str, Kind]:
        return kinds_of(Transistor)


def _table(name: str, given: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise ValueError(f"{name} must be a cell model or its name, not {given!r}")
    return given


def _with_constants(name: str, word: str, model: Any) -> dict[str, Any]:
    return {name: word} | {f"{name}.{constant}": value for constant, value in columns(model).items()}
