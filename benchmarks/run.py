"""Measures the speed and memory targets as ratios within one run, and costs. Exits with 1 on a miss."""

import argparse
import platform
import sys
from pathlib import Path

import circuits
import costs
import devices
import gpu
import growth
import hub
import measure
import networks
import pretrained
import torch
import training

from torch_xbar.circuit.solver.native import instruction_set

PARTS = {
    "peers": lambda data: circuits.peers(),
    "devices": lambda data: devices.against_aihwkit(),
    "scaling": lambda data: circuits.scaling(),
    "gradients": lambda data: circuits.gradients(),
    "inference": networks.inference,
    "slices": networks.slices,
    "fidelity": networks.fidelity,
    "conversion": networks.conversion,
    "resnet18": hub.resnet18,
    "resnet18-seeds": hub.resnet18_seeds,
    "distilgpt2": hub.distilgpt2,
    "instructions": networks.instructions,
    "tuning": training.tuning,
    "steps": training.steps,
    "unseen-chips": training.unseen_chips,
    "efficientnet": pretrained.efficientnet,
    "minilm": pretrained.minilm,
    "growth": lambda data: growth.growth(),
    "llama": lambda data: growth.llama(),
    "interrupts": lambda data: growth.interrupts(),
    "kernels": lambda data: gpu.kernels(),
    "costs": costs.designs,
    "isaac": lambda data: costs.isaac(),
}

FOLDERS = pretrained.FOLDERS | hub.FOLDERS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--data", type=Path, help="CIFAR-10, and the checkpoint if you have it; else downloaded"
    )
    parser.add_argument(
        "--device", help="instead of all that, check and time one such as cuda against the CPU"
    )
    options = parser.parse_args()
    print(
        platform.machine(),
        f"{instruction_set()}, {torch.get_num_threads()} threads, torch {torch.__version__}",
    )
    if options.device is not None:
        try:
            torch.zeros(1, device=options.device).cpu()
        except (AssertionError, RuntimeError) as error:
            parser.error(f"cannot use the device {options.device}: {str(error).splitlines()[0]}")
        gpu.against_the_cpu(options.device)
    for part in options.only if options.device is None else ():
        print(part, flush=True)
        if part in FOLDERS and not (options.data and (options.data / FOLDERS[part]).is_dir()):
            print(f"  skipped: --data has no {FOLDERS[part]} folder")
        else:
            PARTS[part](options.data)
    return 1 if measure.missed else 0


if __name__ == "__main__":
    sys.exit(main())
