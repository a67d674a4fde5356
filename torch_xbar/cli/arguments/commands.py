"""Each command and its options."""

import argparse
import importlib
from collections.abc import Callable

from ...mapping.defaults import DEFAULT_MITIGATION
from ...studies.titles import TITLES
from .grid import add_grid_options
from .groups import (
    add_costs_option,
    add_data_options,
    add_defect_options,
    add_device_option,
    add_exact_option,
    add_hardware_options,
    add_json_option,
    add_model_options,
    add_recipe_options,
    add_tuning_images_option,
)
from .values import path, whole_number

# The test and calibration images of the ResNet experiments.
PAPER_IMAGES, QUICK_IMAGES = (500, 128), (50, 32)


def add_commands(subparsers: argparse._SubParsersAction) -> None:
    for add in (_add_demo, _add_measures, _add_convert, _add_defects, _add_sweeps, _add_paper):
        add(subparsers)


def _later(module: str, function: str) -> Callable[[argparse.Namespace], int]:
    """A function of `commands/`, which is imported only when its command runs."""
    return lambda args: getattr(importlib.import_module(f"..commands.{module}", __package__), function)(args)


def _add_demo(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="a short tour on handwritten digits, with no network or files",
        description="Trains ResNet-20 on scikit-learn's handwritten digits (not CIFAR-10),\n"
        "then shows its accuracy on defective crossbars under each of the paper's mitigations.",
    )
    add_json_option(parser)
    parser.set_defaults(run=_later("demo", "run_demo"))


def _add_measures(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "evaluate",
        help="accuracy under each mitigation, beside the float model's",
        description="Accuracy under each mitigation, beside the float model's.\n"
        "Give several mitigations by spaces, commas or repeating; all of them meet the same defects.",
        epilog="""examples:
  torch-xbar evaluate
  torch-xbar evaluate --data cifar10 --checkpoint resnet20.th --limit 1000
  torch-xbar evaluate --defects 30% --set encoding=differential --mitigation rs+oc+pm rs+fit
  torch-xbar evaluate --defects 50% --set encoding=differential --mitigation rs+fit --tune
  torch-xbar evaluate --model resnet18 --data imagenet --limit 500
  torch-xbar evaluate --model my_nets:build --checkpoint mine.pt --json""",
    )
    add_recipe_options(parser, needs_data=True, mitigations=f"none {DEFAULT_MITIGATION}", scores=True)
    _add_batch_size(parser, 128)
    parser.set_defaults(run=_later("measure", "run_evaluate"))

    parser = subparsers.add_parser(
        "profile",
        help="bit accuracy, layer by layer",
        description="Each layer's bit accuracy, on its own input and accumulated against the float network.",
        epilog="""examples:
  torch-xbar profile --limit 256
  torch-xbar profile --hardware paper --mitigation rs+pm --defects 1% --limit 32""",
    )
    add_recipe_options(parser, needs_data=True)
    _add_batch_size(parser, 32)
    parser.set_defaults(run=_later("measure", "run_profile"))

    parser = subparsers.add_parser(
        "summary",
        help="what is mapped where, and at what cost",
        description="Crossbars, cells, defects and digital work and area by layer.\n"
        "With --data, also the energy and latency, by layer and by component.",
        epilog="""examples:
  torch-xbar summary --set tile=64x64
  torch-xbar summary --chip chip.safetensors --data cifar10 --limit 64
  torch-xbar summary --data cifar10 --limit 64 --set levels=4 --set weight_slices=4 --costs costs.toml""",
    )
    add_recipe_options(parser, needs_data=False)
    add_costs_option(parser)
    parser.set_defaults(run=_later("measure", "run_summary"))


def _add_batch_size(parser: argparse.ArgumentParser, default: int) -> None:
    parser.add_argument(
        "--batch-size",
        type=whole_number(1),
        default=default,
        metavar="N",
        help="images that run at once (default: %(default)s)",
    )


def _add_convert(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "convert",
        help="save a chip, or export what to program into a real one",
        description="Map a model or one matrix around the defects, and write the result.\n"
        "Without --data the chip is uncalibrated, and no data is downloaded.",
        epilog="""examples:
  torch-xbar convert --data cifar10 --save chip.safetensors
  torch-xbar convert --defects maps --unit kohm --export program --export-format mat
  torch-xbar convert --weights weights.npy --defects map.csv --export program
  torch-xbar convert --weights weights.npy --scan low.csv high.csv --unit uS --export program""",
    )
    group = parser.add_argument_group("output")
    group.add_argument(
        "--save", type=path, metavar="FILE", help="write the chip, for --chip or torch_xbar.load"
    )
    group.add_argument(
        "--export", type=path, metavar="FOLDER", help="write programming files into a new or empty folder"
    )
    group.add_argument(
        "--export-format", type=str.lower, choices=("npz", "mat"), help="each tile's file (default: npz)"
    )
    add_recipe_options(parser, needs_data=False, limit=False)
    add_costs_option(parser)
    parser.set_defaults(run=_later("convert", "run_convert"))


def _add_defects(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "defects",
        help="count and draw the stuck cells in measured files",
        description="Reads measured maps as the other commands would, so that you can check them.",
        epilog="""examples:
  torch-xbar defects --defects read.txt --unit S --stuck-above 300uS --plot map.png
  torch-xbar defects --scan low.csv high.csv --unit kohm --shape 32x32 --hardware lab.toml""",
    )
    add_defect_options(parser, random=False)
    add_hardware_options(parser)
    parser.add_argument("--plot", type=path, metavar="FILE", help="draw the maps in a .png, .pdf or .svg")
    add_json_option(parser)
    parser.set_defaults(run=_later("defects", "run_defects"))


def _add_sweeps(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "sweep",
        help="accuracy over a grid of defect rates, methods, seeds and hardware",
        description="Accuracy over a grid of settings. With --out, the same command resumes it.",
    )
    add_model_options(parser).add_argument(
        "--exclude", action="extend", nargs="+", metavar="LAYER", help="layers that stay digital"
    )
    group = add_data_options(parser, scores=True)
    add_tuning_images_option(group)
    group.add_argument(
        "--profile",
        type=whole_number(1),
        metavar="N",
        help="also measure each layer's bits, on the first N test images",
    )
    add_device_option(_add_sweep_options(parser, sized=False))
    parser.set_defaults(run=_later("sweep", "run_sweep"))

    parser = subparsers.add_parser(
        "vmm",
        help="the paper's general test: the bits of random matrices over a grid",
        description="The bits of random square matrices on random inputs in [-1, 1], over a grid.",
    )
    _add_sweep_options(parser, sized=True)
    parser.set_defaults(run=_later("sweep", "run_vmm"))


def _add_sweep_options(parser: argparse.ArgumentParser, *, sized: bool) -> argparse._ArgumentGroup:
    add_hardware_options(parser)
    add_grid_options(parser, sized=sized)
    group = _add_running_options(parser)
    add_costs_option(group)
    group.add_argument(
        "--out",
        type=path,
        metavar="FILE",
        help="keep the results in a JSON Lines file, and resume it",
    )
    group.add_argument("--plot", type=path, metavar="FILE", help="draw them in a .png, .pdf or .svg")
    group.add_argument(
        "--against",
        metavar="SETTING",
        help="the plot's x axis: a setting, or energy, area or latency for the best trade-offs "
        "(default: the setting with the most values)",
    )
    return group


def _add_running_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("running")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster, as in tcp://HOST:8786")
    group.add_argument(
        "--workers",
        type=whole_number(1),
        metavar="N",
        help="run in N processes here (default: one for each core, if the sweep is long enough)",
    )
    add_exact_option(group)
    add_json_option(group)
    return group


def _add_paper(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "paper",
        help="regenerate the paper's experiments",
        description="Regenerates the paper's experiments on its circuit, with data and a plot for each.\n"
        "The same command resumes an unfinished run.",
        epilog="experiments:\n" + "\n".join(f"  {name:14}{title}" for name, title in TITLES.items()),
    )
    parser.add_argument("experiments", nargs="*", metavar="EXPERIMENT", help="which to run (default: all)")
    parser.add_argument("--out", type=path, required=True, metavar="FOLDER", help="where to write")
    parser.add_argument(
        "--quick", action="store_true", help="small grids, and without --data the digits in place of CIFAR-10"
    )
    group = parser.add_argument_group("ResNet-20, for resnet and taox")
    for flag, metavar, kind, text in (
        ("--data", "FOLDER", path, "a folder that holds CIFAR-10 (default: downloaded once)"),
        ("--checkpoint", "FILE", path, "the weights (default: the published ones, downloaded once)"),
        (
            "--limit",
            "N",
            whole_number(1),
            f"test images (default: {PAPER_IMAGES[0]}; quick: {QUICK_IMAGES[0]})",
        ),
        (
            "--calibration",
            "N",
            whole_number(0),
            f"training images ({PAPER_IMAGES[1]}; quick: {QUICK_IMAGES[1]})",
        ),
    ):
        group.add_argument(flag, type=kind, metavar=metavar, help=text)
    _add_running_options(parser)
    parser.set_defaults(run=_later("paper", "run_paper"))
