"""Time and memory from ResNet-20 to ResNet-50, and how fast Ctrl-C acts. Each case is its own process."""

import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import torch
import torchvision
from measure import random_circuit, report

import torch_xbar as xb

MODELS = {
    "ResNet-20": (lambda: xb.models.resnet20(pretrained=False), 32),
    "ResNet-56": (lambda: xb.models.resnet56(pretrained=False), 32),
    "ResNet-18": (torchvision.models.resnet18, 224),
    "ResNet-50": (torchvision.models.resnet50, 224),
}


def growth() -> None:
    for name in MODELS:
        child = subprocess.run([sys.executable, __file__, "grow", name], stdout=subprocess.PIPE, check=True)
        weights, seconds, before, peak = json.loads(child.stdout)
        note = f"{seconds / weights * 1e6:.2f} µs and {(peak - before) / weights:.0f} B a weight"
        label = f"{name}, {weights / 1e6:.2f} M weights, {seconds:.1f} s: peak GB"
        report(label, peak / 1e9, note, most=4 if name == "ResNet-50" else None)


def interrupts() -> None:
    for work in ("convert", "solve"):
        with subprocess.Popen([sys.executable, __file__, work], stdout=subprocess.PIPE, text=True) as child:
            child.stdout.readline()
            time.sleep(3)
            started = time.perf_counter()
            child.send_signal(signal.SIGINT)
            heard = child.stdout.readline().strip() == "interrupted"
            report(
                f"Seconds from Ctrl-C to the end of a long {work}",
                time.perf_counter() - started if heard else 1e9,
                most=2,
            )


def peak_bytes() -> int:
    """From Linux's own count. `getrusage` would start at the parent's peak."""
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024


@torch.no_grad()
def grow(name: str) -> None:
    """Converts with rs+oc+pm at 10% defects and runs a batch of 8."""
    build, side = MODELS[name]
    model, images = build().eval(), torch.randn(8, 3, side, side)
    model(images)
    before, started = peak_bytes(), time.perf_counter()
    chip = xb.convert(model, defects=0.1)
    chip(images)
    seconds = time.perf_counter() - started
    print(json.dumps([sum(row.weights for row in xb.summary(chip).rows), seconds, before, peak_bytes()]))


def run_until_interrupted(work: str) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
    model, circuit = torchvision.models.resnet50(), random_circuit(1024, 1024, 256)
    try:
        print("started", flush=True)
        if work == "convert":
            xb.convert(model, defects=0.1, progress=False)
        else:
            xb.solve(*circuit, xb.Hardware.paper(r_wire=25))
    except KeyboardInterrupt:
        print("interrupted", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "grow":
        grow(sys.argv[2])
    else:
        run_until_interrupted(sys.argv[1])
