"""Choosing layers by name, pattern or type. A name also covers all that lies below it."""

import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from .._torch.modules import COMPILED_CHILD
from .._util.checks import is_by_layer, unknown

Selector = str | type[nn.Module]


def uncompiled_name(path: str) -> str:
    """Drops the steps that `torch.compile` adds to a name, which must not change a layer's defects."""
    return ".".join(step for step in path.split(".") if step != COMPILED_CHILD)


def covers(pattern: str, name: str) -> bool:
    names = {name, uncompiled_name(name)}
    is_below = any(f"{each}.".startswith(f"{pattern}.") for each in names)
    return is_below or any(fnmatchcase(each, own) for each in names for own in (pattern, f"{pattern}.*"))


def as_selectors(exclude: Selector | Iterable[Selector] | None) -> list[Selector]:
    given = [exclude] if isinstance(exclude, str | type | nn.Module) else list(exclude or ())
    for selector in given:
        if not isinstance(selector, str | type):
            raise TypeError(f"exclude takes names, patterns and types, not a {type(selector).__name__}")
    return given


def selected(model: nn.Module, selector: Selector) -> set[nn.Module]:
    """The modules that `selector` covers, under any of their names."""
    if isinstance(selector, str):
        return {
            module for name, module in model.named_modules(remove_duplicate=False) if covers(selector, name)
        }
    return {inner for module in model.modules() if isinstance(module, selector) for inner in module.modules()}


def covers_layer(selector: Selector, name: str) -> bool:
    """Like `covers`. A weight in a module's own code goes by its own name too, which covers a whole stack."""
    spellings = {name, re.sub(r"(xbar_.*?)(_\d+)?(_use\d+)?$", r"\1", name), re.sub(r"_use\d+$", "", name)}
    spellings |= {each.replace("xbar_", "") for each in spellings}
    return isinstance(selector, str) and any(covers(selector, each) for each in spellings)


def unmatched(selector: Selector, names: Iterable[str]) -> ValueError:
    """The error for an entry of `exclude` that matches nothing."""
    if isinstance(selector, str):
        return ValueError(f"exclude: {unknown('layer', selector, names)}")
    return ValueError(f"exclude: the model has no {selector.__name__}")


def per_layer(argument: str, setting: Any, default: Any, names: Mapping[str, list[str]]) -> dict[str, Any]:
    """Gives each layer its value of a setting that is either one value or {name or pattern: value}.

    `names` lists all the names of each layer. The key that spells out the most characters wins.
    """
    if not is_by_layer(setting):
        return dict.fromkeys(names, setting)
    values = dict.fromkeys(names, default)
    for key in sorted(setting, key=lambda key: (key in names, len(key.replace("*", "")))):
        matches = [layer for layer, aliases in names.items() if any(covers(key, alias) for alias in aliases)]
        if not matches:
            raise ValueError(f"{argument}: {unknown('converted layer', key, names)}")
        values.update(dict.fromkeys(matches, setting[key]))
    return values


def only_for(name: str, setting: Any) -> Any:
    """Drops from a setting by layers the keys that do not cover this layer."""
    if not is_by_layer(setting):
        return setting
    return {key: value for key, value in setting.items() if covers(key, name)}
