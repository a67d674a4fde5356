"""The settings whose values describe a device, with constants or tables of their own."""

import dataclasses
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._util.checks import integer, number, unknown
from ..._util.settings import Kind, as_word, columns, from_plain, kinds_of, to_plain
from .cells import Transistor
from .presets import presets
from .tables import Spread, is_list, siemens


@dataclass(frozen=True)
class Model(Kind):
    """A choice among `models`, typed as a table of `kind` and constants, a kind alone, or a preset's name.

    `spelt` lists the models for a message.
    """

    models: tuple[Any, ...]
    spelt: str

    def check(self, name: str, value: Any) -> Any:
        model = next((model for model in self.models if isinstance(value, model)), None)
        if model is None:
            raise ValueError(f"{name} must be {self.spelt}, not {value!r:.80}")
        if type(value) is model:
            return value
        # The compiled solver and saved files know only the models themselves.
        methods = [key for key, member in vars(model).items() if callable(member) and not key.startswith("_")]
        for method in methods:
            if getattr(type(value), method) is not getattr(model, method):
                cause = f"{type(value).__name__} overrides {method}(), which cannot be simulated or saved"
                raise ValueError(f"{cause}; tabulate it instead, since {name} must be {self.spelt}")
        return model(**{field.name: getattr(value, field.name) for field in dataclasses.fields(model)})

    def to_plain(self, value: Any) -> Any:
        return {"kind": value.kind, **to_plain(value)}

    def from_plain(self, name: str, plain: Any) -> Any:
        if not isinstance(plain, str | Mapping):
            return plain
        published, models = _published(name), {model.kind: model for model in self.models}
        if isinstance(plain, str) and as_word(plain) in published:
            return published[str(as_word(plain))]
        constants = {"kind": plain} if isinstance(plain, str) else dict(plain)
        kind = as_word(str(constants.pop("kind", next(iter(models)) if len(models) == 1 else "")))
        if kind not in models:
            raise unknown(f"{name} kind", kind, [*models, *published])
        try:
            return from_plain(models[kind], f"{kind} constant", constants)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    def changed(self, name: str, before: Any, given: Any) -> Any:
        """Naming the model that is already there keeps its constants."""
        if (word := as_word(given)) is not None:
            if word in _published(name):
                return self.to_plain(_published(name)[word])
            return before if isinstance(before, Mapping) and before["kind"] == word else {"kind": given}
        return given if isinstance(given, Mapping) else self.to_plain(self.check(name, given))

    def columns(self, name: str, value: Any) -> dict[str, Any]:
        for preset, published in _published(name).items():
            if value == published:
                return {name: preset}
        return _with_constants(name, value.kind, value)

    def constants(self) -> dict[str, Kind]:
        return {name: kind for model in self.models for name, kind in kinds_of(model).items()}


@dataclass(frozen=True)
class Noise(Model):
    """A noise setting: a share of each cell's conductance, or a measured `Spread`."""

    models: tuple[Any, ...] = (Spread,)
    spelt: str = "a number or a Spread(conductance, sigma)"

    def check(self, name: str, value: Any) -> Any:
        return number(name, value, high=1) if isinstance(value, numbers.Real) else super().check(name, value)

    def to_plain(self, value: Any) -> Any:
        return super().to_plain(value) if isinstance(value, Spread) else value

    def columns(self, name: str, value: Any) -> dict[str, Any]:
        return super().columns(name, value) if isinstance(value, Spread) else {name: value}


class Levels(Kind):
    """The `levels` setting: a count, or a list of siemens."""

    _listed = siemens(rising=True)

    def check(self, name: str, value: Any) -> Any:
        if is_list(value) or np.ndim(value):
            return self._listed.check(name, value)
        return integer(name, value, low=2, high=2**53)

    def from_plain(self, name: str, plain: Any) -> Any:
        listed = isinstance(plain, str) and any(mark in plain for mark in "[:")
        return self._listed.from_plain(name, plain) if listed else plain

    def columns(self, name: str, value: Any) -> dict[str, Any]:
        return self._listed.columns(name, value) if is_list(value) else {name: value}

    def is_one_value(self, given: Any) -> bool:
        return self._listed.is_one_value(given) and max(given) < 1


class TransistorKind(Kind):
    """The `transistor` setting. Typed, "nmos" keeps the present constants and "default" resets them."""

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
            if not isinstance(given, Mapping | Transistor):
                raise ValueError(f"{name} must be a cell model or its name, not {given!r}")
            return to_plain(given) if isinstance(given, Transistor) else given
        if as_word(given) not in ("nmos", "default"):
            raise unknown(name, given, ("nmos", "default", "none"))
        return (before or {}) if as_word(given) == "nmos" else {}

    def columns(self, name: str, value: Any) -> dict[str, Any]:
        return _with_constants(name, "nmos", value)

    def constants(self) -> dict[str, Kind]:
        return kinds_of(Transistor)


def _published(name: str) -> dict[str, Any]:
    """Returns the value that each preset gives the setting `name`."""
    return {preset: settings[name] for preset, settings in presets().items() if name in settings}


def _with_constants(name: str, word: str, model: Any) -> dict[str, Any]:
    return {name: word} | {f"{name}.{constant}": value for constant, value in columns(model).items()}
