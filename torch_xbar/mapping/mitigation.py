"""The set of methods that rescues a layer, such as "rs+oc+pm"."""

from dataclasses import dataclass

from .._util.checks import number
from .._util.settings import SHARE, Number, check_all, setting
from .defaults import DEFAULT_BUDGET
from .methods import check_together, in_order, method_named
from .methods.auto import Automatic
from .methods.interface import Method, has_stage


@dataclass(frozen=True)
class Mitigation:
    """A set of methods; build one with `Mitigation.parse`.

    Attributes:
        methods: Any of "rs" (row shuffling), "oc" and "oc-a" (output compensation b and a), "pm"
            (parasitic-aware mapping), "fit" (least-squares mapping around the defects), "eq" and "rot"
            (equalising and rotating the inputs), and the names of those given to `register_mitigation`.
            Or "auto" alone, which chooses for each layer.
        budget: The most multiply-adds that compensation may do, as a share of a layer's own.
    """

    methods: tuple[str, ...] = ()
    budget: float = setting(Number(unit=SHARE, high=1), DEFAULT_BUDGET)

    def __post_init__(self) -> None:
        if isinstance(self.methods, str):
            raise ValueError(f"use Mitigation.parse({self.methods!r}) to read a mitigation from text")
        object.__setattr__(self, "methods", in_order(self.methods))
        check_together(self.handlers)
        check_all(self)

    @classmethod
    def parse(cls, text: str, budget: float = DEFAULT_BUDGET) -> "Mitigation":
        """Reads "none", or methods joined by "+" in any order and letter case."""
        return cls(_names_in(text), budget)

    @property
    def handlers(self) -> tuple[Method, ...]:
        """The methods themselves. Raises if one is not registered in this process."""
        return tuple(map(method_named, self.methods))

    @property
    def compensates(self) -> bool:
        """Whether it may add digital terms, within `budget`."""
        return self.any_stage("compensate") or (self.is_auto and self.budget > 0)

    @property
    def is_auto(self) -> bool:
        return Automatic.name in self

    def any_stage(self, stage: str) -> bool:
        return any(has_stage(method, stage) for method in self.handlers)

    def any_method(self, trait: str) -> bool:
        """Whether one of the methods sets this attribute of `Method`."""
        return any(getattr(method, trait) for method in self.handlers)

    def __contains__(self, method: str) -> bool:
        return method in self.methods

    def __str__(self) -> str:
        return "+".join(self.methods) or "none"


def _names_in(text: str) -> tuple[str, ...]:
    if not isinstance(text, str):
        raise ValueError(
            f"a mitigation is text such as 'rs+oc+pm', 'none' or a registered name, not {text!r}"
        )
    words = tuple(word.strip().lower() for word in text.split("+"))
    return () if words == ("none",) else words


def as_mitigation(value: str | Mitigation) -> Mitigation:
    return value if isinstance(value, Mitigation) else Mitigation.parse(value)


def stored_mitigation(text: str, budget: float) -> Mitigation:
    """Reads one from a file. There it is only a label, so its methods need not be registered."""
    mitigation = object.__new__(Mitigation)
    vars(mitigation).update(methods=in_order(_names_in(text)), budget=number("budget", budget, high=1))
    return mitigation
