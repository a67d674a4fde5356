"""The options that spell out a sweep's grid."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from .._checks import unknown
from ..mapping.mitigation import DEFAULT
from ..studies.sweeps.grid import HARDWARE_SETTINGS
from . import options

_LISTED = ("size", "defects", "on_fraction", "budget", "seed")


def add_grid_options(parser: argparse.ArgumentParser, *, sized: bool) -> None:
    group = parser.add_argument_group("grid", "Each takes several values, and every combination is run.")

    def axis(flag: str, kind: Callable[[str], Any], metavar: str, help: str) -> None:
        group.add_argument(flag, type=kind, action="extend", nargs="+", metavar=metavar, help=help)

    shares = _between_commas(options.share)
    if sized:
        axis("--size", _between_commas(options.whole_number(1)), "N", "the matrix is N×N (default: 128)")
    axis("--defects", shares, "RATE", "the share of stuck cells, as 0.1 or 10%% (the default)")
    axis("--on-fraction", shares, "SHARE", "how many of the defects are stuck ON (default: 0.5)")
    axis("--mitigation", str, "METHODS", f"none, or methods joined by + (default: none {DEFAULT})")
    axis("--budget", shares, "SHARE", "the most of a layer's multiply-adds that oc may do (default: 0.1)")
    axis("--seed", _seeds, "N", "a seed, or a range such as 0-4 (default: 0)")
    group.add_argument(
        "--vary",
        action="append",
        metavar="KEY=V1,V2",
        help="a hardware setting, as in tile=64x64,none or memristor.a=1e-7,4e-7; may be repeated",
    )


def _between_commas(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def parse_all(text: str) -> list[Any]:
        # 0,1 could be one rate with a decimal comma, and 2,5% is hardly 200% and 5%.
        if parse is options.share and re.fullmatch(r"\d+,\d+%?", text):
            raise argparse.ArgumentTypeError(
                f"{text!r} is ambiguous: write a decimal point, or put spaces between values"
            )
        return [parse(word) for word in text.strip(",").split(",")]

    return parse_all


def _seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for word in text.strip(",").split(","):
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", word.strip())
        if span is None or not 0 <= int(span[2] or span[1]) - int(span[1]) < 1_000_000:
            raise argparse.ArgumentTypeError(f"expected a seed or a range such as 0-4, not {word!r}")
        seeds += range(int(span[1]), int(span[2] or span[1]) + 1)
    return seeds


def resolve_grid(args: argparse.Namespace) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for name in _LISTED:
        if words := getattr(args, name, None):
            grid[name] = [value for values in words for value in values]
    grid.setdefault("defects", [0.1])
    mitigations = options.parse_mitigations(args.mitigation or ["none", DEFAULT])
    if not any(mitigation.compensates for mitigation in mitigations):
        options.refuse(args, ["--budget"], "without oc or oc-a in --mitigation")
    grid["mitigation"] = list(map(str, mitigations))

    fixed = {item.partition("=")[0].strip() for item in args.set or ()}
    for item in args.vary or ():
        key, _, text = (part.strip() for part in item.partition("="))
        values = [value.strip() for value in text.split(",")]
        if not (key and all(values)):
            raise ValueError(f"--vary takes KEY=V1,V2, as in r_wire=1,2,5, not {item!r}")
        if key in (*_LISTED, "mitigation"):
            raise ValueError(f"--vary is for hardware settings; use --{key.replace('_', '-')}")
        if key not in HARDWARE_SETTINGS:
            raise unknown("hardware setting", key, HARDWARE_SETTINGS)
        if key in grid or key in fixed:
            raise ValueError(f"{key} is given twice in --vary and --set")
        grid[key] = list(map(options.parse_setting, values))
    return grid
