"""The command that regenerates the paper's experiments."""

import argparse
import sys

from ... import data, models
from ..._util.checks import unknown
from ...studies.drawing import save
from ...studies.paper import EXPERIMENTS, networks
from ...studies.paper.bench import Bench, Classifier
from ...studies.titles import TITLES
from .. import options
from ..arguments.commands import PAPER_IMAGES, QUICK_IMAGES
from ..inputs.images import first, training_images
from ..report import Report, reporting


@reporting
def run_paper(args: argparse.Namespace) -> Report:
    names = list(dict.fromkeys(name.lower() for name in args.experiments)) or list(EXPERIMENTS)
    for name in names:
        if name not in EXPERIMENTS:
            raise unknown("experiment", name, EXPERIMENTS)
    bench, paragraphs = _bench(args, names)
    done = []
    for name in names:
        experiment, before = EXPERIMENTS[name], len(bench.files)
        print(f"{name}: {TITLES[name]}", file=sys.stderr)
        findings = experiment.run(bench)
        save(findings.figure, bench.file(name, ".png"))
        files = bench.files[before:]
        paragraphs.append(f"== {name}: {TITLES[name]} ==")
        paragraphs += [f"{caption}\n{table}" for caption, table in findings.tables.items()]
        paragraphs.append(f"Wrote {', '.join(map(str, files))}")
        tables = [{"caption": caption, **table.to_dict()} for caption, table in findings.tables.items()]
        done.append({"name": name, "title": TITLES[name], "files": files, "tables": tables})
    network = None if bench.resnet is None else bench.resnet.name
    results = {"quick": args.quick, "network": network, "experiments": done, "failed": bench.failed}
    return Report(paragraphs, results)


def _bench(args: argparse.Namespace, names: list[str]) -> tuple[Bench, list[object]]:
    """Returns the bench and any notes. It loads the ResNet now, so a missing file cannot end a long run."""
    bench, notes = Bench(args.out, args.quick, args.scheduler, args.workers), list[object]()
    needed = any(EXPERIMENTS[name].needs_resnet for name in names)
    if not needed:
        options.refuse(args, ["--data", "--checkpoint", "--limit", "--calibration"], "without resnet or taox")
    if args.out.exists() and not args.out.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {args.out} is a file")
    images, calibration = bench.choose(PAPER_IMAGES, QUICK_IMAGES)
    args.limit = args.limit or images
    args.calibration = calibration if args.calibration is None else args.calibration
    if args.quick and args.data is None:
        options.refuse(args, ["--checkpoint"], "with --quick and no --data")
    elif needed:
        test = first(data.cifar10(args.data), args.limit)
        training = training_images(lambda: data.cifar10(args.data, train=True), args.calibration)
        model, tensors = models.resnet20(args.checkpoint), networks.as_tensors(test)
        inputs = None if training is None else networks.as_tensors(training)[0]
        bench.resnet = Classifier("ResNet-20 on CIFAR-10", model, *tensors, inputs)
    args.out.mkdir(parents=True, exist_ok=True)
    if needed and bench.resnet is None:
        bench.resnet = networks.stand_in(bench, args.limit, args.calibration)
        notes.append(f"No --data was given, so a {bench.resnet.name} stands in for ResNet-20 on CIFAR-10.")
    return bench, notes
