"""`fit` on cells that are noisy or have levels."""

import itertools

import pytest
import torch
from helpers import HW, NO_WIRES, correlated, linear

import torch_xbar as xb
from torch_xbar.mapping.encoding import nearest_digits
from torch_xbar.mapping.methods.fit.states import Choices, States

ENCODINGS = pytest.mark.parametrize("encoding", ["offset", "differential"])


def error(layer, x, hardware, **options):
    return float((xb.convert(layer, hardware, **options)(x) - layer(x)).norm() / layer(x).norm())


def gaussian(inputs, outputs):
    layer = linear(inputs, outputs)
    layer.weight.normal_()
    return layer


@ENCODINGS
@pytest.mark.parametrize("calibrated", [True, False])
def test_binary_cells_are_not_harmed(encoding, calibrated):
    layer, (sample, x) = gaussian(128, 32), torch.randn(2, 1000, 128, dtype=float).sign()
    layer.weight.sign_()
    hardware, options = HW(levels=2, encoding=encoding), {"calibration": sample if calibrated else None}
    none, fit = (error(layer, x, hardware, mitigation=each, **options) for each in ("none", "rs+fit"))
    assert fit < 0.6 * none


@ENCODINGS
def test_weights_that_lie_on_the_levels_stay_exact(encoding):
    layer, x = gaussian(40, 12), correlated(600, 40)
    layer.weight.mul_(2).round_().clamp_(-7, 7)[0, :2] = torch.tensor([-7, 7])
    hardware = HW(levels=15 if encoding == "offset" else 8, encoding=encoding, **NO_WIRES)
    assert error(layer, x, hardware, mitigation="fit", calibration=x) < 1e-5


@ENCODINGS
@pytest.mark.parametrize(
    ("hardware", "gain"),
    [
        (HW.preset("rram-wan"), 0.9),
        (HW(read_noise=0.2), 0.85),
        (HW(levels=4), 0.6),
        (HW(levels=[4e-6, 6e-6, 2e-5, 6e-5], write_noise=0.03), 0.6),
        (HW.paper(levels=4), 0.6),
    ],
)
def test_knowing_the_cells_beats_ignoring_them(hardware, gain, encoding, monkeypatch):
    layer, (sample, x) = gaussian(96, 24), correlated(2000, 96).split(1500)
    options = {"mitigation": "rs+fit", "calibration": sample, "defects": 0.03}
    knowing = error(layer, x, hardware.replace(encoding=encoding), **options)
    monkeypatch.setattr(States, "of", lambda substrate: None)
    assert knowing < gain * error(layer, x, hardware.replace(encoding=encoding), **options)


def test_defects_no_longer_help():
    layer, x = gaussian(96, 48), correlated(2000, 96)
    hardware = HW.preset("rram-wan", encoding="differential")
    errors = [
        error(layer, x, hardware, mitigation="rs+fit", calibration=x, defects=rate) for rate in (0, 0.3)
    ]
    assert errors[0] < errors[1]


def test_a_noisy_level_is_avoided():
    levels = (4e-6, 2.4e-5, 4.4e-5, 6.4e-5)
    hardware = HW(levels=levels, write_noise=xb.Spread(levels, [1e-7, 3e-5, 1e-7, 1e-7]))
    target = xb.convert(gaussian(64, 16), hardware, mitigation="fit").array.target
    assert set(target.unique().tolist()) == set(levels) - {2.4e-5}


def test_the_noise_that_will_be_drawn_is_not_used():
    layer, hardware = gaussian(64, 16), HW.preset("pcm")
    defects = xb.DefectMap.from_cells([(0, 1, "ON"), (9, 2, "OFF")])
    first, second = (
        xb.convert(layer, hardware, defects=defects, mitigation="rs+fit", seed=n).array for n in (0, 1)
    )
    assert torch.equal(first.target, second.target) and not torch.equal(first.conductance, second.conductance)


def test_the_rounding_kernel_against_brute_force():
    wanted, before = torch.randn(2, 2, 6, 5, dtype=float)
    coupling, stiffness, choices = (
        torch.rand(*shape, dtype=float) for shape in ((2, 6, 6), (2, 6), (2, 6, 5, 6))
    )
    choices[..., 3] = choices[..., 3] < 0.2
    states = torch.rand(7, 3, dtype=float) / 20
    states[:, 0] = torch.linspace(0, 1, 7)
    tensors = (
        wanted,
        before,
        coupling,
        stiffness,
        choices[..., [0, 3, 4, 5]],
        choices[..., None, 1:3],
        states.T,
    )
    result = torch.ops.torch_xbar.round_rows(*(each.contiguous() for each in tensors), [*range(-7, 8)])
    for group, row, output in itertools.product(*map(range, wanted.shape)):
        moved = (result - before)[group, :row, output]
        aim = wanted[group, row, output] - coupling[group, row, :row] @ moved
        rest, up, down, compensated, *costs = choices[group, row, output]
        options = [
            (stiffness[group, row] * (rest + reach * place - aim) ** 2 + noise, rest + reach * place)
            for reach in ([up] if aim > rest else [-down])
            for place, writing, reading in states
            for noise in [reach**2 * (costs[0] * writing + costs[1] * reading)]
        ]
        assert float(result[group, row, output]) == pytest.approx(
            float(aim if compensated else min(options)[1])
        )


def test_inputs_in_several_blocks_and_tiles(monkeypatch):
    layer, (sample, x) = gaussian(100, 12), correlated(2000, 100).split(1500)
    options = {"mitigation": "fit", "calibration": sample}
    hardware = HW(levels=4, tile=(30, 8), weight_scale="tile")
    whole = error(layer, x, hardware, **options)
    monkeypatch.setattr("torch_xbar.mapping.least_squares._BLOCK", 40)
    assert whole < error(layer, x, hardware, **options) < 0.5 * error(layer, x, hardware, mitigation="pm")


@pytest.mark.parametrize(("slices", "count"), [(1, 2), (1, 7), (3, 3)])
def test_the_expected_errors_against_each_weights_digits(slices, count):
    def rand(*shape):
        return torch.rand(shape, dtype=torch.float64)

    table, shape = rand(3, count), (2, 9, 5)
    table[0] = table[0].cumsum(0) - table[0, 0]
    table[0] /= table[0, -1].item()
    reach = rand(*shape, slices, 2) * (rand(*shape, slices, 2) > 0.2)
    choices = Choices(rand(*shape) - 0.5, rand(*shape) < 0, rand(*shape), rand(*shape), reach)
    goal, sensitivity, gains = 4 * rand(*shape) - 2, rand(*shape), rand(4, 2, 5) + 0.3
    steps, noise = torch.ops.torch_xbar.expected_errors(goal, sensitivity, *choices.packed(), table, gains)
    for trial, gain in enumerate(gains[:, :, None]):
        missed = choices.missed(goal / gain, States(*table, [0], True))
        torch.testing.assert_close(steps[trial], (missed.square() * sensitivity).sum(1))
        digits = nearest_digits(goal / gain - choices.rest, reach, table[0])
        added = (table[1:] - table[1:, :1])[:, digits.abs()] * torch.where(digits > 0, *reach.unbind(-1)) ** 2
        costs = torch.stack([choices.write_cost, choices.read_cost])
        torch.testing.assert_close(noise[trial], (added.sum(-1) * costs).sum((0, 2)))
