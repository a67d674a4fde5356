"""The command that writes a chip, or the files to program a real one with."""

import argparse
import os
import warnings
from pathlib import Path

from ...analysis.summary import summary
from ...chip.export import export, fitted_to_simulated_cells
from ...chip.storage import save
from ...nn.base import crossbar_layers
from ..inputs.chips import one_chip
from ..options import refuse, resolve_costs
from ..report import Report, reporting


@reporting
def run_convert(args: argparse.Namespace) -> Report:
    if args.export is None:
        refuse(args, ["--export-format"], "without --export")
        if args.save is None:
            raise ValueError("there is nothing to write: give --save FILE, --export FOLDER or both")
    else:
        _check_export(args.export)
    if args.save is not None:
        _check_save(args)
    if (args.chip is not None or args.calibration == 0) and args.tune is None:
        refuse(
            args,
            ["--data", "--dataset"],
            "with --chip or --calibration 0, since convert only calibrates on it",
        )

    costs = resolve_costs(args)
    recipe, chip = one_chip(args, test_images=False)
    written = []
    if args.export is not None:
        if not (args.defects or args.scan or args.chip):
            warnings.warn(
                "these files are for random defects; give a real chip's with --defects", stacklevel=1
            )
        if any(map(fitted_to_simulated_cells, crossbar_layers(chip).values())):
            warnings.warn(
                "these files' digital terms make up for simulated write errors; a real chip's will differ",
                stacklevel=1,
            )
        export(chip, args.export, format=args.export_format or "npz")
        written.append(f"Exported the programming files to {args.export}")
    if args.save is not None:
        save(chip, args.save)
        written.append(f"Saved the chip as {args.save}")
    table = summary(chip, costs=costs)
    data = {"settings": recipe.settings(), "saved": args.save, "exported": args.export, **table.to_dict()}
    return Report([recipe.heading(), table, "\n".join(written)], data)


def _check_export(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"--export: {folder} exists and is not an empty folder")
    full = folder.resolve()
    _check_writable(folder, next(place for place in (full, *full.parents) if place.exists()))


def _check_save(args: argparse.Namespace) -> None:
    file = args.save.resolve()
    exported = () if args.export is None else (args.export.resolve(), *args.export.resolve().parents)
    if file.is_dir() or file in exported:
        raise IsADirectoryError(f"cannot write {args.save}: it is a folder")
    if any(source is not None and source.resolve() == file for source in (args.checkpoint, args.weights)):
        raise ValueError(f"--save would overwrite the weights in {args.save}")
    if file.parent not in exported:  # else the export makes it
        _check_writable(args.save, file.parent)


def _check_writable(target: Path, folder: Path) -> None:
    if not folder.is_dir():
        raise NotADirectoryError(f"cannot write {target}: there is no folder {folder}")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {target}: {folder} is read-only")
