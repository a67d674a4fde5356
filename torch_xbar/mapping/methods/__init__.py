"""The mitigation methods, a file or folder each, and the register that finds them by name."""

import difflib
import itertools
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from ..._util.checks import unknown
from .auto import Automatic
from .compensation import OutputCompensation, ScaledCompensation
from .equalisation import Equalisation, Rotation
from .fit import LeastSquaresFit
from .interface import STAGES, Method, has_stage
from .parasitics import ParasiticAwareMapping
from .row_shuffle import RowShuffling

_KINDS = (
    *(Automatic, Equalisation, Rotation, RowShuffling, LeastSquaresFit),
    *(OutputCompensation, ScaledCompensation, ParasiticAwareMapping),
)
_BUILT_IN = {kind.name: kind() for kind in _KINDS}
_REGISTERED: dict[str, Method] = {}
Registered = TypeVar("Registered", bound=Method | type[Method])


def register_mitigation(method: Registered) -> Registered:
    """Makes a `Method` known by its `name`, wherever a mitigation is asked for.

    It takes an instance, or a class that needs no arguments, and returns it, so it also serves as a
    decorator. A second method of the same name replaces the first.
    """
    own = method() if isinstance(method, type) and issubclass(method, Method) else method
    if not isinstance(own, Method):
        raise TypeError(f"register_mitigation takes a subclass of Method or an instance, not {method!r}")
    name = getattr(own, "name", None)
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_.-]*", name):
        raise ValueError(f"a method needs a name of lowercase letters, digits and -_., not {name!r}")
    if name in (*_BUILT_IN, "none"):
        raise ValueError(f"the name {name!r} is the package's own; choose another")
    if not any(has_stage(own, stage) for stage in STAGES):
        raise ValueError(f"method {name!r} does nothing: define one of {', '.join(STAGES)}")
    if not isinstance(own.excludes, Mapping):
        raise TypeError(f"method {name!r}: excludes must be a dict from names to reasons")
    for stage in (stage for stage in STAGES if not has_stage(own, stage)):
        for typo in difflib.get_close_matches(stage, set(dir(own)) - set(STAGES), cutoff=0.87):
            warnings.warn(
                f"method {name!r} has {typo}(), which is no stage; did you mean {stage}()?", stacklevel=2
            )
    _REGISTERED[name] = own
    return method


def registered_methods(names: Iterable[str]) -> dict[str, Method]:
    """Returns the users' own among these methods, for another process to register too."""
    return {name: _REGISTERED[name] for name in names if name in _REGISTERED}


def method_named(name: str) -> Method:
    if (method := _BUILT_IN.get(name) or _REGISTERED.get(name)) is None:
        error = unknown("mitigation", name, _BUILT_IN | _REGISTERED)
        raise ValueError(
            f"{error} (a method of your own needs register_mitigation, and on the command line --plugin)"
        )
    return method


def in_order(names: Iterable[str]) -> tuple[str, ...]:
    """The order in which methods are spelt and run: the built-in ones, and then the others by name."""
    given = set(names)
    return *(name for name in _BUILT_IN if name in given), *sorted(given - _BUILT_IN.keys(), key=str)


def check_together(methods: Sequence[Method]) -> None:
    for first, second in itertools.combinations(methods, 2):
        reason = first.excludes.get(second.name) or second.excludes.get(first.name)
        if has_stage(first, "compensate") and has_stage(second, "compensate"):
            reason = reason or "a layer has only one compensation"
        if isinstance(first, Automatic):
            reason = "auto chooses all of a layer's methods itself"
        if reason:
            raise ValueError(f"choose one of {first.name} and {second.name}: {reason}")


def for_tuning(names: Sequence[str], compensates: bool) -> tuple[str, ...]:
    """`tune` maps a layer and reads its digital terms back as `fit` does, whatever first mapped it."""
    return ("fit", "oc-a" if "oc-a" in names else "oc") if compensates else ("fit",)
