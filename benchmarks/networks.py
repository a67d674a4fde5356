"""ResNet-20 on crossbars against the float model: inference and conversion."""

import importlib.util
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
from measure import best_times, random_circuit, report
from torch import nn
from torch.utils.data import Subset

import torch_xbar as xb
from torch_xbar.analysis.metrics import ErrorTally
from torch_xbar.circuit.solver.native import instruction_set
from torch_xbar.nn.base import Call, answering

BATCH, CALIBRATION_IMAGES = 128, 512
BITS_IMAGES, ANSWERS_IMAGES = 32, 2000
CONVERTERS, NOISE = {"dac_bits": 8, "adc_bits": 8}, {"read_noise": 0.01}
AMPLIFIERS = {"output_noise": 1e-7, "gain_error": 0.02, "offset_error": 1e-6}
NONLINEAR = {"Sinh(v0=0.25)": xb.Hardware(memristor=xb.Sinh(0.25)), "Hardware.paper()": xb.Hardware.paper()}


class Setting(NamedTuple):
    model: nn.Module
    test: Any
    convert: Any

    @classmethod
    def of(cls, data: Path | None) -> "Setting":
        checkpoint = data and data / "resnet20-12fca82f.th"
        model = xb.models.resnet20(checkpoint if checkpoint and checkpoint.exists() else None)
        calibration = Subset(xb.data.cifar10(data, train=True), range(CALIBRATION_IMAGES))
        convert = partial(xb.convert, model, defects=0.1, calibration=calibration, progress=False)
        return cls(model, xb.data.cifar10(data), convert)

    def images(self, count: int) -> torch.Tensor:
        return torch.stack([self.test[index][0] for index in range(count)])


@torch.no_grad()
def conversion(data: Path | None) -> None:
    model, test, convert = setting = Setting.of(data)
    image, pairs = setting.images(1), xb.Hardware(encoding="differential")
    float_pass, *times, auto = best_times(
        lambda: xb.evaluate(model, test, progress=False),
        lambda: convert()(image),  # the first call folds each layer
        lambda: convert(hardware=pairs, mitigation="rs+fit")(image),
        lambda: convert(hardware=pairs, mitigation="auto")(image),
    )
    for label, seconds, most in zip(("rs+oc+pm", "differential rs+fit"), times, (0.12, 0.3), strict=True):
        note = f"{seconds:.1f} s against {float_pass:.1f} s"
        report(f"Conversion, {label} / float pass of the test set", seconds / float_pass, note, most=most)
    report("Conversion, differential auto / rs+fit", auto / times[-1], f"{auto:.1f} s", most=2)


@torch.no_grad()
def inference(data: Path | None) -> None:
    model, _, convert = setting = Setting.of(data)
    images = setting.images(BATCH)
    for label, hardware, most in (
        ("ohmic", xb.Hardware(), 1.15),
        ("8-bit DAC and ADC", xb.Hardware(**CONVERTERS), 2.5),
        ("read noise", xb.Hardware(**NOISE), 4),
        ("the amplifiers' noise, gains and offsets", xb.Hardware(**AMPLIFIERS), 4),
        ("read noise, 8-bit DAC and ADC", xb.Hardware(**NOISE, **CONVERTERS), 8),
        *((label, hardware, 6) for label, hardware in NONLINEAR.items()),
    ):
        chip = convert(hardware=hardware)
        against_float(f"Inference, {label} / float", chip, model, images, 30 if most < 2 else 10, most)
        if not hardware.linear:
            against_float("  with xb.exact()", xb.exact()(chip.forward), model, images, 1)
    for count in (32, 8, 0):
        calibration = Subset(convert.keywords["calibration"], range(count)) if count else None
        chip = convert(hardware=xb.Hardware.paper(), calibration=calibration)
        against_float(
            f"Inference, Hardware.paper(), {count} calibration images / float", chip, model, images, 10, 6
        )
    chip, one = convert(), images[:1]
    against_float("One image, with the guard against bypassing / without", chip, chip.forward, one, 300, 1.05)
    if importlib.util.find_spec("aihwkit"):
        against_float(
            "Inference, aihwkit's torch tile, 8-bit, no IR drop / float", aihwkit(model), model, images, 2
        )


@torch.no_grad()
def instructions(data: Path | None) -> None:
    """What AVX-512 gains over AVX2."""
    if instruction_set() != "avx512":
        print("  skipped: this processor has no AVX-512")
        return
    _, _, convert = setting = Setting.of(data)
    images, (cells, volts) = setting.images(BATCH), random_circuit(128, 128, 256)

    def on(name: str, work: Callable[[], object]) -> None:
        with mock.patch.dict(os.environ, TORCH_XBAR_SIMD=name):
            work()

    for label, work in (
        ("8-bit DAC and ADC", partial(convert(hardware=xb.Hardware(**CONVERTERS)), images)),
        ("Hardware.paper()", partial(convert(hardware=xb.Hardware.paper()), images)),
        ("transfer matrices", partial(xb.transfer_matrix, cells.repeat(32, 1, 1))),
        ("the solver, the paper's cells", partial(xb.solve, cells, volts, xb.Hardware.paper())),
    ):
        narrow, wide = best_times(partial(on, "avx2", work), partial(on, "avx512", work), rounds=8)
        report(f"AVX2 / AVX-512, {label}", narrow / wide, least=1.1)


@torch.no_grad()
def slices(data: Path | None) -> None:
    """The time for each conversion, against the unsliced chip's."""
    _, _, convert = setting = Setting.of(data)
    images, plain = setting.images(BATCH), xb.Hardware(**CONVERTERS, levels=256)
    unsliced = convert(hardware=plain)

    def conversions(chip: nn.Module) -> float:
        rows = xb.summary(chip, images[:1], progress=False).rows
        assert {row.path for row in rows} == {"fused"}
        return sum(row.adc_conversions * row.vectors_per_sample for row in rows)

    for cell_bits, reads in ((4, 1), (2, 1), (1, 1), (8, 2), (8, 8), (2, 8)):
        hardware = plain.replace(levels=2**cell_bits, weight_slices=8 // cell_bits, input_slices=reads)
        chip = convert(hardware=hardware, budget=0.6)  # eight cells leave 57% of the weights defective
        sliced, reference = best_times(partial(chip, images), partial(unsliced, images), rounds=10)
        growth = conversions(chip) / conversions(unsliced)
        note = f"{sliced / reference:.1f} times the time, {growth:.1f} times the conversions"
        label = f"{cell_bits}-bit cells, {reads} reads: time for each conversion / unsliced"
        report(label, sliced / reference / growth, note, most=1)


def against_float(
    label: str,
    chip: Any,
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
    note = f"{ours / len(images) * 1e3:.2f} ms an image; same class as float on {agreement:.0%}"
    report(label, ours / (reference / repeats), note, most=most)


@torch.no_grad()
def fidelity(data: Path | None) -> None:
    """The expansion against the full solver."""
    setting = Setting.of(data)
    images = setting.images(ANSWERS_IMAGES)
    for label, hardware in NONLINEAR.items():
        chip = setting.convert(hardware=hardware)
        tallies = errors_by_layer(chip, images[:BITS_IMAGES])
        report(f"{label}: mean bits, lowest layer", min(tally.bits() for tally in tallies), least=14)
        report("  worst bits", min(tally.bits(worst=True) for tally in tallies), least=9)
        rows = xb.summary(chip, images[:BATCH], progress=False).rows
        report(
            "  vectors sent to the solver, highest layer, %",
            100 * max(row.sent_to_solver or 0 for row in rows),
        )
        report("  layers on the expansion", sum(row.path == "expansion" for row in rows), least=len(rows))
        fast, slow = (
            torch.cat([run(batch).argmax(1) for batch in images.split(50)])
            for run in (chip, xb.exact()(chip.forward))
        )
        note = f"{int((fast != slow).sum())} of {len(images):,} differ"
        report("  same answer, %", 100 * float((fast == slow).double().mean()), note, least=99.8)
    torch.manual_seed(0)
    layer, dense = nn.Linear(300, 48), torch.rand(1024, 300)
    for label, x in (("uniform", dense), ("half-normal", torch.randn_like(dense).abs())):
        (tally,) = errors_by_layer(xb.convert(layer, xb.Hardware.paper(), defects=0.1, calibration=x), x)
        report(f"Hardware.paper(), 300×48, {label} positive inputs: bits", tally.bits(), least=14)


def errors_by_layer(chip: nn.Module, images: torch.Tensor) -> list[ErrorTally]:
    """Each layer on its own input, against the solver in float64."""
    tallies = []

    def compare(call: Call) -> torch.Tensor:
        output = call.analog()
        tallies.append(ErrorTally())
        with xb.exact():
            tallies[-1].add(call._replace(x=call.x.double()).analog(), output)
        return output

    with answering(compare):
        chip(images)
    return tallies


def aihwkit(model: nn.Module) -> nn.Module:
    from aihwkit.nn.conversion import convert_to_analog
    from aihwkit.simulator.configs import TorchInferenceRPUConfig

    config = TorchInferenceRPUConfig()
    config.forward.inp_res = config.forward.out_res = 1 / 254
    config.forward.out_noise = 0.0
    config.mapping.max_input_size = config.mapping.max_output_size = 128
    config.mapping.weight_scaling_omega = 1.0
    return convert_to_analog(model, config).eval()
