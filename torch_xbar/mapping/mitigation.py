"""Which methods rescue a layer."""

from dataclasses import dataclass

from .._util.checks import unknown
from .._util.settings import SHARE, Number, check_all, setting

METHODS = ("rs", "fit", "oc", "oc-a", "pm")
DEFAULT = "rs+oc+pm"
TUNING_STEPS = 1000  # here, where the command's help finds it without torch
_RIVALS = {
    ("oc", "oc-a"): "they are two forms of one compensation",
    ("fit", "pm"): "fit accounts for the wires itself and takes the place of pm",
}


@dataclass(frozen=True)
class Mitigation:
    """A set of methods; build one with `Mitigation.parse`.

    Attributes:
        methods: Any of "rs" (row shuffling), "oc" and "oc-a" (output compensation b and a),
            "pm" (parasitic-aware mapping) and "fit" (least-squares mapping around the defects).
        budget: The most multiply-adds that compensation may do, as a share of a layer's own.
    """

    methods: tuple[str, ...] = ()
    budget: float = setting(Number(unit=SHARE, high=1), 0.1)

    def __post_init__(self) -> None:
        if isinstance(self.methods, str):
            raise ValueError(f"use Mitigation.parse({self.methods!r}) to read a mitigation from text")
        for method in self.methods:
            if method not in METHODS:
                raise unknown("mitigation", method, METHODS)
        for (first, second), reason in _RIVALS.items():
            if first in self.methods and second in self.methods:
                raise ValueError(f"choose one of {first} and {second}: {reason}")
        object.__setattr__(self, "methods", tuple(name for name in METHODS if name in self.methods))
        check_all(self)

    @classmethod
    def parse(cls, text: str, budget: float = 0.1) -> "Mitigation":
        """Reads "none", or methods joined by "+" in any order and letter case."""
        if not isinstance(text, str):
            raise ValueError(f"a mitigation is text such as 'rs+oc+pm' or 'none', not {text!r}")
        words = tuple(word.strip().lower() for word in text.split("+"))
        return cls(() if words == ("none",) else words, budget)

    @property
    def compensates(self) -> bool:
        return "oc" in self or "oc-a" in self

    def __contains__(self, method: str) -> bool:
        return method in self.methods

    def __str__(self) -> str:
        return "+".join(self.methods) or "none"


def as_mitigation(value: "str | Mitigation") -> Mitigation:
    return value if isinstance(value, Mitigation) else Mitigation.parse(value)
