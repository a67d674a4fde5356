"""Checks and interprets the options that several commands share. One that was not given is None."""

import argparse
import contextlib
import functools
import importlib
import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from .._util.checks import unknown
from ..analysis.costs import Costs, refuse_as_setting
from ..circuit.devices.presets import presets
from ..circuit.hardware import Hardware, with_changes
from ..mapping.defaults import DEFAULT_BUDGET
from ..mapping.mitigation import Mitigation
from .console import describe

_PICTURES = (".png", ".pdf", ".svg")
_PRESETS: dict[str, Callable[[], Hardware]] = {"default": Hardware, "paper": Hardware.paper}
_PRESETS |= {name: functools.partial(Hardware.preset, name) for name in presets()}


def refuse(args: argparse.Namespace, flags: Iterable[str], reason: str) -> None:
    """Raises if any of `flags` was given. `reason` ends the sentence "--flag has no effect ..."."""
    for flag in flags:
        if getattr(args, flag.removeprefix("--").replace("-", "_"), None) is not None:
            raise ValueError(f"{flag} has no effect {reason}")


def parse_mitigations(
    args: argparse.Namespace, default: str, budget: float = DEFAULT_BUDGET
) -> list[Mitigation]:
    """Imports each --plugin, and returns the distinct mitigations that --mitigation lists."""
    for plugin in args.plugin or ():
        import_users_module(plugin.removesuffix(".py"), f"--plugin {plugin}")
    text = re.sub(r"\s*\+\s*", "+", " ".join(args.mitigation or [default]))
    names = text.replace(",", " ").split() or [""]
    mitigations = list(dict.fromkeys(Mitigation.parse(name, budget) for name in names))
    if not any(mitigation.compensates or mitigation.is_auto for mitigation in mitigations):
        refuse(args, ["--budget"], "without auto, oc or oc-a in --mitigation")
    return mitigations


def import_users_module(name: str, option: str) -> ModuleType:
    """Imports a module, also looking in the current folder or the one that `name` starts with."""
    folder, name = os.path.split(name)
    # It stays on the path, since the module may import its neighbours when it runs.
    if (folder := os.path.abspath(folder)) not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        with contextlib.redirect_stdout(sys.stderr):  # what it prints is not a result
            return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{option}: cannot import {name} ({describe(error)})") from error


def resolve_hardware(args: argparse.Namespace, varied: Mapping[str, Any] | None = None) -> Hardware:
    """Returns --hardware with --set applied, which may depend on a sweep's `varied` settings."""
    hardware, changes = named_hardware(args), changed_settings(args)
    try:
        return with_changes(hardware, changes)
    except ValueError:
        if not varied:
            raise
    return with_changes(hardware, {**varied, **changes})


def named_hardware(args: argparse.Namespace) -> Hardware:
    name = "default" if args.hardware is None else args.hardware
    file = Path(os.path.expanduser(name))
    if name.lower() in _PRESETS:
        return _PRESETS[name.lower()]()
    if file.suffix or file.is_file():
        return Hardware.load(file)
    raise unknown("hardware", name, (*_PRESETS, "a .toml or .json file"))


def changed_settings(args: argparse.Namespace) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for item in args.set or ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise ValueError(f"--set takes KEY=VALUE, as in r_wire=2.5, not {item!r}")
        refuse_as_setting(key)
        if key in changes:
            raise ValueError(f"--set gives {key} twice")
        changes[key] = parse_setting(value)
    return changes


def excluded(args: argparse.Namespace) -> list[str]:
    return [name for word in args.exclude or () for name in word.split(",") if name]


def resolve_costs(args: argparse.Namespace) -> Costs:
    return Costs() if args.costs is None else Costs.load(args.costs)


def parse_setting(text: str) -> Any:
    """Parses a setting's value as a number or None. Other text is left for the setting to interpret."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return None if text.lower() == "none" else text


def check_picture(file: Path | None) -> None:
    if file is not None and file.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot must end in {', '.join(_PICTURES)}, not {file.name!r}")


def resolve_device(args: argparse.Namespace) -> torch.device:
    name = "cpu" if args.device is None else args.device
    try:
        device = torch.device(name.lower())
    except RuntimeError:
        raise ValueError(f"unknown device {name!r}; use cpu, cuda, cuda:N or mps") from None
    try:
        torch.zeros(1, device=device).item()
    except Exception as error:  # each back end has its own way of being absent
        cause = re.split(r"\.\s|\n", str(error).strip())[0]
        raise ValueError(f"the device {name!r} is not available: {cause}") from error
    return device
