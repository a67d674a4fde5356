"""The figures of docs/lab.md: a real array's currents, and what the shape of real errors costs ResNet-20.

The folder `lab/` holds the measurements that the page names.
"""

import argparse
import dataclasses
import warnings
from pathlib import Path

import numpy as np
from accuracy import CALIBRATION_IMAGES, CHECKPOINTS
from torch.utils.data import Subset

import torch_xbar as xb
from torch_xbar.studies import device_plots, drawing

TARGETS = (133e-6, 167e-6, 200e-6, 233e-6)
CHIP = {"encoding": "differential", "mitigation": "rs+fit", "seed": range(3)}


def products(data: Path, out: Path) -> None:
    arrays = [np.loadtxt(data / f"lab/vmm-{name}.txt") for name in ("siemens", "volts", "amperes")]
    print(fit := xb.fit_hardware(*arrays))
    ideal, amperes, missed = arrays[1] @ arrays[0], arrays[2], []
    for fold in range(5):
        held = np.arange(len(ideal)) % 5 == fold
        for x, y in zip(ideal.T, amperes.T, strict=True):
            missed += list(np.polyval(np.polyfit(x[~held], y[~held], 1), x[held]) - y[held])
    print(f"With only a gain and an offset a line: {np.sqrt(np.mean(np.square(missed))) * 1e6:.1f} µA")
    drawing.save(device_plots.readings_and_fit(fit.hardware, {}, (fit, *arrays)), out / "products.png")


def shapes(data: Path, out: Path) -> None:
    """Each table, beside a normal law with its means and deviations."""
    cells = [np.loadtxt(data / f"lab/written-level-{level}-uS.txt") * 1e-6 for level in range(len(TARGETS))]
    spread = xb.Spread.from_readings(np.repeat(TARGETS, list(map(len, cells))), np.concatenate(cells))
    _, seconds, _, conductance, initial, *_ = np.loadtxt(data / "lab/relaxation.tsv.gz").T
    relaxation = xb.Relaxation.from_readings(seconds, initial, conductance)
    # The default wires would leave larger tiles little of the first range.
    written = xb.Hardware(r_on=1 / TARGETS[-1], r_off=1 / TARGETS[0], tile=(25, 24))
    relaxing = xb.Hardware(r_on=1 / 40e-6, r_off=1 / 1e-6)
    model = xb.models.resnet20(data / CHECKPOINTS["resnet20"])
    calibration = Subset(xb.data.cifar10(data, train=True), range(CALIBRATION_IMAGES))
    for setting, table, hardware, times in (
        ("write_noise", spread, written, {}),
        ("drift", relaxation, relaxing, {"seconds": [1, 1e5]}),
    ):
        for law, own in (("measured", table), ("normal", dataclasses.replace(table, quantiles=None))):
            options = {"hardware": hardware.replace(**{setting: own}), "calibration": calibration}
            file = out / f"{setting}.{law}.jsonl"
            results = xb.sweep(model, xb.data.cifar10(data), CHIP | times, **options, batch_size=50, out=file)
            print(f"{setting}, {law}\n{results}\n", flush=True)


def main() -> None:
    studies = {"products": products, "shapes": shapes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--data", type=Path, required=True, help="CIFAR-10, the checkpoint and lab/")
    parser.add_argument("--out", type=Path, default=Path("build/lab"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", ".*are set aside")
    for study in options.studies:
        studies[study](options.data, options.out)


if __name__ == "__main__":
    main()
