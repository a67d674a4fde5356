"""The time that `tune` and `trainable` take on ResNet-20, and what the latter gains on unseen chips."""

import copy
import itertools
import statistics
from functools import partial
from pathlib import Path

import torch
from measure import best_times, report
from networks import BATCH, Setting
from torch import nn
from torch.utils.data import DataLoader, Subset
from torchvision.transforms import v2

import torch_xbar as xb

TRAINING_IMAGES, STEPS, CHIPS = 10_000, 240, 5
DEVICE = xb.Hardware.preset("rram-wan", encoding="differential", weight_scale="tile")
UNKNOWN = {"defects": xb.Defects(0.005, undetected=1), "mitigation": "pm"}


def tuning(data: Path | None) -> None:
    model, test, convert = Setting.of(data)
    chip = convert(hardware=xb.Hardware(encoding="differential"), defects=0.5, mitigation="rs+fit")
    (float_pass,) = best_times(lambda: xb.evaluate(model, test, progress=False))
    (seconds,) = best_times(lambda: xb.tune(chip, training_images(data), progress=False), rounds=1)
    note = f"{seconds:.0f} s against {float_pass:.1f} s"
    report("A default tune / float pass of the test set", seconds / float_pass, note, most=30)


def steps(data: Path | None) -> None:
    model, (images, labels) = Setting.of(data).model, next(iter(DataLoader(training_images(data), BATCH)))
    converters = DEVICE.replace(dac_bits=8, adc_bits=8)
    for label, hardware, mitigation, most in (
        ("rram-wan, pm", DEVICE, "pm", 3),
        ("rram-wan, none", DEVICE, "none", 3),
        ("rram-wan, pm, 8-bit converters", converters, "pm", None),
        ("rram-wan, rs+fit", DEVICE, "rs+fit", None),
        ("default hardware, rs+oc+pm", xb.Hardware(), "rs+oc+pm", None),
    ):
        defects = UNKNOWN["defects"] if mitigation in ("none", "pm") else 0.1
        nets = (
            copy.deepcopy(model).train(),
            xb.trainable(model, hardware, defects=defects, mitigation=mitigation),
        )
        works = [partial(step, net, sgd(net, 1e-4), images, labels) for net in nets]
        plain, ours = best_times(*works, rounds=2 if "fit" in mitigation else 6)
        report(f"Training step, {label} / float", ours / plain, f"{ours:.2f} s", most=most)


def unseen_chips(data: Path | None) -> None:
    """The same fine-tuning without crossbars shows what they add."""
    model, test, _ = Setting.of(data)
    nets = {
        "as published": model,
        "fine-tuned in float": fine_tuned(copy.deepcopy(model).train(), data),
        "fine-tuned with trainable": fine_tuned(xb.trainable(model, DEVICE, **UNKNOWN), data),
    }
    means = {}
    for label, net in nets.items():
        results = xb.sweep(
            net,
            test,
            {"defects": UNKNOWN["defects"].rate, "undetected": 1, "mitigation": "pm", "seed": range(CHIPS)},
            hardware=DEVICE,
            batch_size=50,
            progress=False,
        )
        scores = [100 * row["accuracy"] for row in results]
        means[label] = statistics.fmean(scores)
        note = (
            f"{min(scores):.1f} to {max(scores):.1f}; {100 * results.rows[0]['float_accuracy']:.2f} in float"
        )
        report(f"Accuracy on {CHIPS} unseen chips, {label}, %", means[label], note)
    report("  points gained", means["fine-tuned with trainable"] - means["as published"], least=1)


def fine_tuned(net: nn.Module, data: Path | None) -> nn.Module:
    torch.manual_seed(0)
    vary = v2.Compose([v2.RandomCrop(32, padding=4, padding_mode="reflect"), v2.RandomHorizontalFlip()])
    loader = DataLoader(training_images(data), BATCH, shuffle=True, drop_last=True)
    optimiser = sgd(net, 0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.1, total_steps=STEPS, pct_start=0.1, cycle_momentum=False
    )
    for images, labels in itertools.islice(itertools.chain.from_iterable(itertools.repeat(loader)), STEPS):
        step(net, optimiser, torch.stack([vary(image) for image in images]), labels)
        schedule.step()
    return net.eval()


def sgd(net: nn.Module, rate: float) -> torch.optim.Optimizer:
    return torch.optim.SGD(net.parameters(), rate, momentum=0.9)


def step(
    net: nn.Module, optimiser: torch.optim.Optimizer, images: torch.Tensor, labels: torch.Tensor
) -> None:
    optimiser.zero_grad()
    nn.functional.cross_entropy(net(images), labels).backward()
    nn.utils.clip_grad_norm_(net.parameters(), 1)
    optimiser.step()


def training_images(data: Path | None) -> Subset:
    return Subset(xb.data.cifar10(data, train=True), range(TRAINING_IMAGES))
