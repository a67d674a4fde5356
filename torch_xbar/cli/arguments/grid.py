"""The options that span a sweep's grid."""

import argparse
from collections.abc import Callable
from typing import Any

from ...mapping.defaults import DEFAULT_MITIGATION, TUNING_STEPS
from .groups import FAULTS, add_plugin_option, flag_of
from .values import between_commas, duration, seeds, share, whole_number


def add_grid_options(parser: argparse.ArgumentParser, *, sized: bool) -> None:
    group = parser.add_argument_group("grid", "Each takes several values, and every combination is run.")

    def axis(flag: str, kind: Callable[[str], Any], metavar: str, help: str) -> None:
        group.add_argument(flag, type=kind, action="extend", nargs="+", metavar=metavar, help=help)

    shares = between_commas(share)
    if sized:
        axis("--size", between_commas(whole_number(1)), "N", "the matrix is N×N (default: 128)")
    axis("--defects", shares, "RATE", "the share of stuck cells, as 0.1 or 10%% (the default)")
    for name, (kind, metavar, text) in FAULTS.items():
        axis(flag_of(name), between_commas(kind), metavar, text)
    axis("--mitigation", str, "METHODS", f"none, or methods joined by + (default: none {DEFAULT_MITIGATION})")
    add_plugin_option(group)
    axis("--budget", shares, "SHARE", "the most of a layer's multiply-adds that oc may do (default: 0.1)")
    axis("--seed", seeds, "N", "a seed, or a range such as 0-4 (default: 0)")
    axis(
        "--seconds", between_commas(duration), "TIME", "time since programming, as in 0 60 1d 1y (default: 0)"
    )
    group.add_argument(
        "--tune",
        type=between_commas(whole_number(0)),
        nargs="*",
        metavar="STEPS",
        help=f"tune each chip, for {TUNING_STEPS} steps unless given; `--tune 0 {TUNING_STEPS}` compares",
    )
    group.add_argument(
        "--rescale",
        nargs="*",
        choices=("true", "false"),
        metavar="BOOL",
        help="refit the columns' gains after that time; `--rescale false true` compares",
    )
    group.add_argument(
        "--vary",
        action="append",
        metavar="KEY=V1,V2",
        help="a hardware setting, as in tile=64x64,none or memristor.a=1e-7,4e-7; may be repeated",
    )
