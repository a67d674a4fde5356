"""Declares each command: its help, its options and the function that runs it."""

import argparse
import importlib
from collections.abc import Callable

from ...mapping.defaults import DEFAULT_MITIGATION
from ...studies.titles import TITLES
from . import groups
from .groups import Options
from .values import path, siemens, whole_number

# How many test and calibration images the paper's ResNet experiments use.
PAPER_IMAGES, QUICK_IMAGES = (500, 128), (50, 32)


def add_commands(subparsers: argparse._SubParsersAction) -> None:
    for add in (_add_demo, _add_measures, _add_convert, _add_defects, _add_device, _add_sweeps, _add_paper):
        add(subparsers)


def _later(module: str, function: str) -> Callable[[argparse.Namespace], int]:
    """Returns a function of `commands/` that is imported only when its command runs."""
    return lambda args: getattr(importlib.import_module(f"..commands.{module}", __package__), function)(args)


def _add_demo(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="a short tour on handwritten digits, with no network or files",
        description="Trains ResNet-20 on scikit-learn's handwritten digits (not CIFAR-10),\n"
        "then shows its accuracy on defective crossbars under each of the paper's mitigations.",
    )
    groups.add_json_option(Options(parser))
    parser.set_defaults(run=_later("demo", "run_demo"))


def _add_measures(subparsers: argparse._SubParsersAction) -> None:
    batch_help = "images or sequences that run at once (default: {} images)"
    parser = subparsers.add_parser(
        "evaluate",
        help="accuracy or perplexity under each mitigation, beside the float model's",
        description="Accuracy under each mitigation, beside the float model's.\n"
        "Give several mitigations by spaces, commas or repeating; all of them meet the same defects.",
        epilog="""examples:
  torch-xbar evaluate
  torch-xbar evaluate --data cifar10 --checkpoint resnet20.th --limit 1000
  torch-xbar evaluate --defects 30% --set encoding=differential --mitigation rs+oc+pm rs+fit
  torch-xbar evaluate --defects 50% --set encoding=differential --mitigation rs+fit --tune
  torch-xbar evaluate --model resnet18 --data imagenet --limit 500
  torch-xbar evaluate --model google/vit-base-patch16-224 --data imagenet --mitigation auto
  torch-xbar evaluate --model distilbert/distilgpt2 --data test.txt --train-text valid.txt
  torch-xbar evaluate --model my_nets:build --checkpoint mine.pt --json""",
    )
    group = groups.add_chip_options(
        parser, needs_data=True, mitigations=f"none {DEFAULT_MITIGATION}", scores=True
    )
    group.add("--batch-size N", batch_help.format(groups.EVALUATION_BATCH), whole_number(1))
    parser.set_defaults(run=_later("chip", "run_evaluate"))

    parser = subparsers.add_parser(
        "profile",
        help="bit accuracy, layer by layer",
        description="Each layer's bit accuracy, on its own input and accumulated against the float network.",
        epilog="""examples:
  torch-xbar profile --limit 256
  torch-xbar profile --hardware paper --mitigation rs+pm --defects 1% --limit 32""",
    )
    group = groups.add_chip_options(parser, needs_data=True)
    group.add("--batch-size N", batch_help.format(groups.PROFILE_BATCH), whole_number(1))
    parser.set_defaults(run=_later("chip", "run_profile"))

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
    groups.add_costs_option(groups.add_chip_options(parser, needs_data=False))
    parser.set_defaults(run=_later("chip", "run_summary"))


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
    group = Options(parser, "output")
    group.add("--save FILE", "write the chip, for --chip or torch_xbar.load", path)
    group.add("--export FOLDER", "write programming files into a new or empty folder", path)
    group.add("--export-format", "each tile's file (default: npz)", str.lower, choices=("npz", "mat"))
    groups.add_costs_option(groups.add_chip_options(parser, needs_data=False, limit=False))
    parser.set_defaults(run=_later("chip", "run_convert"))


def _add_defects(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "defects",
        help="count and draw the stuck cells in measured files",
        description="Reads measured maps as the other commands would, so that you can check them.",
        epilog="""examples:
  torch-xbar defects --defects read.txt --unit S --stuck-above 300uS --plot map.png
  torch-xbar defects --scan low.csv high.csv --unit kohm --shape 32x32 --hardware lab.toml""",
    )
    groups.add_defect_options(parser, random=False)
    groups.add_hardware_options(parser)
    Options(parser).add("--plot FILE", "draw the maps in a .png, .pdf or .svg", path)
    groups.add_json_option(Options(parser))
    parser.set_defaults(run=_later("defects", "run_defects"))


def _add_device(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "device",
        help="make a hardware file from your own measurements",
        description="Fits the simulator to a lab's files: I-V sweeps, written cells, their relaxation, and\n"
        "measured products. A file's headings say what it holds; so do --columns, and a label before it.",
        epilog="""examples:
  torch-xbar device sweep.csv --out lab.toml --plot fit.png
  torch-xbar device 133uS=level0.txt 167uS=level1.txt 200uS=level2.txt --out lab.toml
  torch-xbar device relaxation.tsv.gz --columns seconds=2,conductance=4,initial=5 --out lab.toml
  torch-xbar device conductance=G.txt volts=V.txt 'amperes(uA)=I.txt' --hardware lab.toml --out lab.toml""",
    )
    text = "a table; ROLE=FILE for a matrix of products; or TARGET=FILE for cells written to one conductance"
    parser.add_argument("files", nargs="+", metavar="FILE", help=text)
    group = Options(parser, "reading")
    text = (
        "each column's role in order, with _ for none; or ROLE=HEADING or ROLE=NUMBER, counting from 1. "
        "Roles are volts, amperes, target, conductance, seconds and initial, with any unit in brackets. "
        "May be repeated."
    )
    group.add("--columns ROLES", text, action="append")
    group.add("--unit UNITS", "what bare numbers are, as in uS or kohm,mV,uA,ms (default: SI units)")
    group.add("--decimal MARK", "the decimal mark, . or ,", choices=(".", ","))
    group.add("--variable NAME", "the sheet or array to read, where a file has several")
    for side in ("above", "below"):
        text = f"cells that read {side} this are stuck (default: those that are far off)"
        group.add(f"--stuck-{side} SIEMENS", text, siemens)
    groups.add_hardware_options(parser)
    group = Options(parser, "output")
    group.add("--out FILE", "write the hardware, as .toml or .json", path)
    group.add("--plot FILE", "draw the fit over the readings, in a .png, .pdf or .svg", path)
    groups.add_json_option(group)
    parser.set_defaults(run=_later("device", "run_device"))


def _add_sweeps(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "sweep",
        help="accuracy over a grid of defect rates, methods, seeds and hardware",
        description="Accuracy over a grid of settings. With --out, the same command resumes it.",
    )
    groups.add_model_options(parser).add_list("--exclude LAYER", "layers that stay digital")
    group = groups.add_data_options(parser, scores=True)
    groups.add_tuning_images_option(group)
    group.add("--profile N", "also measure each layer's bits, on the first N test images", whole_number(1))
    groups.add_device_option(groups.add_sweep_options(parser, sized=False))
    parser.set_defaults(run=_later("sweep", "run_sweep"))

    parser = subparsers.add_parser(
        "vmm",
        help="the paper's general test: the bits of random matrices over a grid",
        description="The bits of random square matrices on random inputs in [-1, 1], over a grid.",
    )
    groups.add_sweep_options(parser, sized=True)
    parser.set_defaults(run=_later("sweep", "run_vmm"))


def _add_paper(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "paper",
        help="regenerate the paper's experiments",
        description="Regenerates the paper's experiments on its circuit, with data and a plot for each.\n"
        "The same command resumes an unfinished run.",
        epilog="experiments:\n" + "\n".join(f"  {name:14}{title}" for name, title in TITLES.items()),
    )
    parser.add_argument("experiments", nargs="*", metavar="EXPERIMENT", help="which to run (default: all)")
    group = Options(parser)
    group.add("--out FOLDER", "where to write", path, required=True)
    group.add_switch("--quick", "small grids, and without --data the digits in place of CIFAR-10")
    group = Options(parser, "ResNet-20, for resnet and taox")
    group.add("--data FOLDER", "a folder that holds CIFAR-10 (default: downloaded once)", path)
    group.add("--checkpoint FILE", "the weights (default: the published ones, downloaded once)", path)
    test, calibration = (f"{n}; quick: {few}" for n, few in zip(PAPER_IMAGES, QUICK_IMAGES, strict=True))
    group.add("--limit N", f"test images (default: {test})", whole_number(1))
    group.add("--calibration N", f"training images ({calibration})", whole_number(0))
    groups.add_running_options(parser)
    parser.set_defaults(run=_later("paper", "run_paper"))
