"""Options that several commands share: each `add_*` declares some, and the functions after it resolve them.

An option that was not given is None, so that a command can refuse one that would have no effect.
"""

import argparse
import contextlib
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch

from .._checks import parse_share, unknown
from ..circuit.hardware import Hardware, with_changes
from ..mapping.mitigation import Mitigation

_PRESETS: dict[str, Callable[[], Hardware]] = {"default": Hardware, "paper": Hardware.paper}


def whole_number(low: int) -> Callable[[str], int]:
    """An argparse type for whole numbers from `low` up."""

    def parse(text: str) -> int:
        with contextlib.suppress(ValueError):
            if int(text) >= low:
                return int(text)
        raise argparse.ArgumentTypeError(f"expected a whole number of at least {low}, not {text!r}")

    return parse


def share(text: str) -> float:
    """An argparse type for a share from 0 to 1, written as 0.1 or as 10%."""
    if (value := parse_share(text)) is None:
        raise argparse.ArgumentTypeError(f"expected a share from 0 to 1, or from 0% to 100%, not {text!r}")
    return value


def path(text: str) -> Path:
    """An argparse type for paths. An unset shell variable must not stand for the current folder."""
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))


def refuse(args: argparse.Namespace, flags: Iterable[str], reason: str) -> None:
    """Raises if any of `flags` was given. `reason` ends the sentence "--flag has no effect ..."."""
    for flag in flags:
        if getattr(args, flag.removeprefix("--").replace("-", "_"), None) is not None:
            raise ValueError(f"{flag} has no effect {reason}")


def parse_mitigations(words: Iterable[str], budget: float = Mitigation.budget) -> list[Mitigation]:
    """The distinct mitigations in `words`, each of which may hold several between commas or spaces."""
    text = re.sub(r"\s*\+\s*", "+", " ".join(words))
    names = text.replace(",", " ").split() or [""]
    return list(dict.fromkeys(Mitigation.parse(name, budget) for name in names))


def add_hardware_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """--hardware and --set."""
    group = parser.add_argument_group("hardware")
    group.add_argument(
        "--hardware", metavar="NAME|FILE", help="default, paper, or a TOML or JSON file (default: default)"
    )
    group.add_argument(
        "--set",
        action="append",
        metavar="KEY=VALUE",
        help="change one setting, as in tile=64x64, tile=none, adc_bits=8, encoding=differential "
        "or memristor.a=4e-7; may be repeated",
    )
    return group


def resolve_hardware(args: argparse.Namespace) -> Hardware:
    name = "default" if args.hardware is None else args.hardware
    file = Path(os.path.expanduser(name))
    if name.lower() in _PRESETS:
        hardware = _PRESETS[name.lower()]()
    elif file.suffix or file.is_file():
        hardware = Hardware.load(file)
    else:
        raise unknown("hardware", name, (*_PRESETS, "a .toml or .json file"))

    changes: dict[str, Any] = {}
    for item in args.set or ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise ValueError(f"--set takes KEY=VALUE, as in r_wire=2.5, not {item!r}")
        if key in changes:
            raise ValueError(f"--set gives {key} twice")
        changes[key] = parse_setting(value)
    return with_changes(hardware, changes)


def parse_setting(text: str) -> Any:
    """A typed value as a number or None if it is one. Each setting reads its own words."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return None if text.lower() == "none" else text


def add_device_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--device", help="where to run, such as cpu or cuda:0 (default: cpu)")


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


def add_json_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")


def print_json(value: Any) -> None:
    """Prints strict JSON. It has no infinity or NaN, so those become null."""
    print(json.dumps(_finite(value), indent=2, allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
