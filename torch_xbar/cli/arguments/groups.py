"""Options that several commands share.

An option that was not given is None, so that a command can refuse one that would have no effect.
"""

import argparse
from collections.abc import Callable
from typing import Any

from ...defects.defect_map import TOLERANCE
from ...mapping.defaults import DEFAULT_BUDGET, DEFAULT_MITIGATION, TUNING_STEPS
from .values import duration, path, share, siemens, size, whole_number

RESNETS = ("resnet20", "resnet32", "resnet44", "resnet56")
DATASETS = ("cifar10", "cifar100", "digits")
CALIBRATION_IMAGES, TUNING_IMAGES = 256, 10_000
# The fields of `Defects` beside the rate.
FAULTS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "on_fraction": (share, "SHARE", "the share of random defects that are stuck ON (default: 0.5)"),
    "stuck_on": (siemens, "SIEMENS", "what a cell that is stuck ON conducts, as in 400uS (default: 1/r_on)"),
    "stuck_off": (siemens, "SIEMENS", "what a cell that is stuck OFF conducts (default: 1/r_off)"),
    "dead_rows": (share, "SHARE", "the share of word lines that are open"),
    "dead_cols": (share, "SHARE", "the share of bit lines that are open"),
    "cluster": (float, "RADIUS", "stuck cells fill discs of this radius, in cells"),
    "undetected": (share, "SHARE", "the share of stuck cells that the mapping is not told of"),
}


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_model_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """--model and --checkpoint."""
    group = parser.add_argument_group("model")
    group.add_argument(
        "--model",
        metavar="NAME",
        help=f"{', '.join(RESNETS)} for CIFAR, a torchvision classifier such as resnet18, "
        "digits for a tiny network that is trained at once, "
        "or package.module:factory for your own (default: resnet20)",
    )
    group.add_argument(
        "--checkpoint",
        type=path,
        metavar="FILE",
        help="the model's weights (default: the published ones, downloaded once, or a factory's own)",
    )
    return group


def add_data_options(
    parser: argparse.ArgumentParser,
    *,
    default: str = "CIFAR-10, downloaded once",
    limit: bool = True,
    scores: bool = False,
) -> argparse._ArgumentGroup:
    """A command that `scores` the model against the labels also takes --classes."""
    group = parser.add_argument_group("data")
    group.add_argument(
        "--data",
        type=path,
        metavar="FOLDER",
        help=f"a folder that holds CIFAR-10, CIFAR-100 or images by class (default: {default})",
    )
    group.add_argument(
        "--dataset",
        type=lambda text: text.lower().replace("-", ""),
        choices=DATASETS,
        help="which to download, or to read where --data has both",
    )
    if scores:
        group.add_argument(
            "--classes",
            metavar="sorted|numbers|FILE",
            help="class folders' labels: their sorted order, their names, or their lines in a file",
        )
    _add_preparation_options(group)
    group.add_argument(
        "--calibration",
        type=whole_number(0),
        metavar="N",
        help=f"calibrate on the first N training images; 0 for none (default: {CALIBRATION_IMAGES})",
    )
    if limit:
        group.add_argument(
            "--limit",
            type=whole_number(1),
            metavar="N",
            help="use the first N test images, where class folders take turns (default: all)",
        )
    parser.set_defaults(scores=scores, classes=None)
    return group


def _add_preparation_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--image-size",
        type=size,
        metavar="N|HxW",
        help="the size that the model gets (default: a named model's own, or else the data's)",
    )
    group.add_argument(
        "--resize",
        type=size,
        metavar="N|HxW",
        help="scale the shorter side to N, or the image to HxW, before the centre is cut out "
        "(default: --image-size, if given)",
    )
    for flag, text in (
        ("--mean", "subtracted from pixels in [0, 1]"),
        ("--std", "what they are then divided by"),
    ):
        group.add_argument(
            flag, nargs="+", metavar="X", help=f"{text}: one value, or three for red, green and blue"
        )


def add_hardware_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """--hardware and --set."""
    group = parser.add_argument_group("hardware")
    group.add_argument(
        "--hardware",
        metavar="NAME|FILE",
        help="default, paper, a measured device (rram-wan, rram-milo, rram-cmo or pcm), "
        "or a TOML or JSON file (default: default)",
    )
    group.add_argument(
        "--set",
        action="append",
        metavar="KEY=VALUE",
        help="change one setting, as in tile=64x64, tile=none, adc_bits=8, encoding=differential "
        "or memristor.a=4e-7; may be repeated",
    )
    return group


def add_defect_options(parser: argparse.ArgumentParser, *, random: bool = True) -> None:
    group = parser.add_argument_group("defects")
    group.add_argument(
        "--defects",
        action="append",
        metavar="RATE|FILE" if random else "FILE",
        help="the share of stuck cells, as 0.1 or 10%% (the default), or a file or folder of measured maps; "
        "LAYER=RATE, LAYER=FILE and LAYER.tileK=FILE aim at one place and may be repeated"
        if random
        else "a file or folder of measured maps; may be repeated",
    )
    for name, (kind, metavar, text) in FAULTS.items() if random else ():
        group.add_argument(flag_of(name), type=kind, metavar=metavar, help=text)
    group = parser.add_argument_group("measured defects")
    group.add_argument(
        "--scan",
        action="append",
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="one array's readings after writing low and after writing high; aim it as LAYER.tileK=LOW HIGH",
    )
    group.add_argument(
        "--scan-tolerance",
        type=share,
        metavar="SHARE",
        help=f"a cell that rose by no more than this share of the range is stuck (default: {TOLERANCE})",
    )
    for flag, side in (("--stuck-above", "above this, as in 300uS,"), ("--stuck-below", "below this")):
        group.add_argument(
            flag, type=siemens, metavar="SIEMENS", help=f"in one read of every cell, those {side} are stuck"
        )
    group.add_argument(
        "--shape", metavar="RxC", help="the array's size, for a column of values or of addresses"
    )
    group.add_argument("--index-base", type=int, choices=(0, 1), help="a list's first row and column")
    group.add_argument("--unit", help="what bare numbers are: a unit such as kohm or uS, or 0=ok,1=on,2=off")
    group.add_argument(
        "--layout", type=str.lower, choices=("grid", "list"), help="what three columns with no header are"
    )
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    group.add_argument(
        "--variable", metavar="NAME", help="the array, sheet or column to read; LOW,HIGH for a scan"
    )


def add_tuning_images_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--tune-images",
        type=whole_number(1),
        metavar="N",
        help=f"tune on the first N training images (default: {TUNING_IMAGES:,})",
    )


def add_costs_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--costs",
        type=path,
        metavar="FILE",
        help="a TOML or JSON table of what operations and parts cost (default: ISAAC's, at 32 nm)",
    )


def add_device_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--device", help="where to run, such as cpu or cuda:0 (default: cpu)")


def add_json_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")


def add_plugin_option(parser: argparse._ActionsContainer) -> None:
    text = "a Python file or module that registers methods of your own; may be repeated"
    parser.add_argument("--plugin", action="append", metavar="FILE", help=text)


def add_exact_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--exact", action="store_true", help="send every vector through the full solver, with no fast path"
    )


def add_recipe_options(
    parser: argparse.ArgumentParser,
    *,
    needs_data: bool,
    mitigations: str = DEFAULT_MITIGATION,
    limit: bool = True,
    scores: bool = False,
) -> None:
    """All that decides a chip. A command that can do without data also takes a bare matrix."""
    group = add_model_options(parser)
    if not needs_data:
        group.add_argument(
            "--weights",
            type=path,
            metavar="FILE",
            help="instead of a model, one [outputs, inputs] matrix in a .npy file",
        )
    group.add_argument(
        "--chip",
        type=path,
        metavar="FILE",
        help="use a saved chip of this model instead of converting",
    )
    default = "CIFAR-10, downloaded once" if needs_data else "no data"
    add_data_options(parser, default=default, limit=limit, scores=scores)
    add_hardware_options(parser)
    add_defect_options(parser)

    group = parser.add_argument_group("mapping")
    group.add_argument(
        "--mitigation",
        action="extend",
        nargs="+",
        metavar="METHODS",
        help=f"none, or any of rs, oc, oc-a, pm and fit joined by + (default: {mitigations})",
    )
    add_plugin_option(group)
    group.add_argument(
        "--budget",
        type=share,
        metavar="SHARE",
        help=f"the most of a layer's multiply-adds that oc may do digitally (default: {DEFAULT_BUDGET})",
    )
    group.add_argument(
        "--exclude",
        action="extend",
        nargs="+",
        metavar="LAYER",
        help="names or patterns of layers that stay digital, such as conv1 or 'layer3.*'",
    )
    group.add_argument(
        "--seed",
        type=whole_number(0),
        metavar="N",
        help="fixes the defects and the noise (default: 0)",
    )

    group = parser.add_argument_group("tuning")
    group.add_argument(
        "--tune",
        type=whole_number(0),
        nargs="?",
        const=TUNING_STEPS,
        metavar="STEPS",
        help="then train the chip to imitate the float model on training images (default: %(const)s steps)",
    )
    add_tuning_images_option(group)

    group = parser.add_argument_group("ageing")
    group.add_argument(
        "--seconds",
        type=duration,
        metavar="TIME",
        help="let the cells drift by the hardware's law, for seconds or a time such as 10min, 2h, 7d or 1y",
    )
    group.add_argument(
        "--rescale", action="store_true", default=None, help="then refit the columns' gains from probe reads"
    )
    add_device_option(parser)
    add_exact_option(parser)
    add_json_option(parser)
    parser.set_defaults(needs_data=needs_data, default_mitigations=mitigations, weights=None, limit=None)
