"""ResNet-20 on crossbars against the float model: inference and conversion."""

import copy
import importlib.util
import time
from functools import partial
from pathlib import Path

import torch
from measure import best_times, difference, report
from torch import nn
from torch.utils.data import Subset

import torch_xbar as xb

BATCH, CALIBRATION_IMAGES = 128, 512


@torch.no_grad()
def resnet20(data: Path | None) -> None:
    checkpoint = data and data / "resnet20-12fca82f.th"
    model = xb.models.resnet20(checkpoint if checkpoint and checkpoint.exists() else None)
    test = xb.data.cifar10(data)
    calibration = Subset(xb.data.cifar10(data, train=True), range(CALIBRATION_IMAGES))
    images = torch.stack([test[index][0] for index in range(BATCH)])
    convert = partial(xb.convert, model, defects=0.1, calibration=calibration, progress=False)

    float_pass = xb.evaluate(model, test, progress=False).seconds
    for label, options, most in (
        ("rs+oc+pm", {}, 0.5),
        (
            "differential rs+fit",
            {"hardware": xb.Hardware(encoding="differential"), "mitigation": "rs+fit"},
            4,
        ),
    ):
        started = time.perf_counter()
        convert(**options)(images[:1])  # the first call folds each layer
        seconds = time.perf_counter() - started
        note = f"{seconds:.1f} s against {float_pass:.1f} s"
        report(f"Conversion, {label} / float pass of the test set", seconds / float_pass, note, most=most)

    for label, hardware, most, rounds in (
        ("ohmic", xb.Hardware(), 1.15, 30),
        ("ohmic, 8-bit DAC and ADC", xb.Hardware(dac_bits=8, adc_bits=8), 6, 10),
        ("Sinh(v0=0.25)", xb.Hardware(memristor=xb.Sinh(0.25)), 60, 2),
        ("Hardware.paper()", xb.Hardware.paper(), 150, 2),
    ):
        chip = convert(hardware=hardware)
        against_float(f"Inference, {label} / float", chip, model, images, rounds, most)
        report(
            "  difference of a 576-input layer from its float64 chain", chain_error(chip, images), most=1e-3
        )
    if importlib.util.find_spec("aihwkit"):
        against_float(
            "Inference, aihwkit's torch tile, 8-bit, no IR drop / float", aihwkit(model), model, images, 2
        )


def against_float(
    label: str,
    chip: nn.Module,
    model: nn.Module,
    images: torch.Tensor,
    rounds: int,
    most: float | None = None,
) -> None:
    agreement = (chip(images).argmax(1) == model(images).argmax(1)).float().mean()
    repeats = 1 if rounds > 5 else 10
    ours, reference = best_times(
        lambda: chip(images), lambda: [model(images) for _ in range(repeats)], rounds=rounds
    )
    note = f"{ours / BATCH * 1e3:.2f} ms an image; same class as float on {agreement:.0%}"
    report(label, ours / (reference / repeats), note, most=most)


def chain_error(chip: nn.Module, images: torch.Tensor) -> float:
    """The timed path of one large layer against its unfolded chain in float64."""
    layer, seen = chip.get_submodule("layer3.1.conv1"), []
    handle = layer.register_forward_hook(lambda _, args, output: seen.append((args[0], output.clone())))
    chip(images[:2])
    handle.remove()
    ((x, output),), exact = seen, copy.deepcopy(layer).double()
    exact.array.register_forward_hook(lambda *_: None)  # any hook on the array turns folding off
    expected = exact(x.double())
    if layer.hardware.adc_bits:  # rounding may tip a few values into the next code
        return float((output - expected).abs().mean() / expected.abs().max())
    return difference(output, expected)


def aihwkit(model: nn.Module) -> nn.Module:
    from aihwkit.nn.conversion import convert_to_analog
    from aihwkit.simulator.configs import TorchInferenceRPUConfig

    config = TorchInferenceRPUConfig()
    config.forward.inp_res = config.forward.out_res = 1 / 254
    config.forward.out_noise = 0.0
    config.mapping.max_input_size = config.mapping.max_output_size = 128
    config.mapping.weight_scaling_omega = 1.0
    return convert_to_analog(model, config).eval()
