"""The sense amplifiers' noise, gain errors and offsets."""

import json

import numpy as np
import pytest
import torch
from helpers import HW, NO_WIRES, assert_near, bits, linear, same_state, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torch_xbar as xb

FIXED = {"gain_error": 0.05, "offset_error": 1e-6}
OTHERS = [
    {},
    {"encoding": "differential"},
    {"dac_bits": 12, "adc_bits": 14},
    {"dac_bits": 12, "adc_bits": 14, "subtract": "analog", "input_slices": 2},
    {"input_scale": "vector"},
    {"levels": 16, "weight_slices": 3},
    {"memristor": xb.Sinh(0.4)},
    {"fixed_tiles": True},
]
pytestmark = pytest.mark.filterwarnings("ignore:on calibration data")


def rms(values):
    return float(values.square().mean().sqrt())


def test_each_line_has_its_own_gain_and_offset_after_the_circuit():
    hardware = HW(**FIXED, tile=(8, 128))
    array = xb.convert(linear(64, 128), hardware, mitigation="none").array
    assert (rms(array.line_gain - 1), rms(array.line_offset)) == pytest.approx((0.05, 1e-6), rel=0.08)
    volts = uniform(8, 5, 8) * 0.2
    expected = xb.solve(array.conductance, volts, hardware) * array.line_gain[:, None]
    assert_near(array(volts), expected + array.line_offset[:, None], 1e-9)


def test_they_are_drawn_once_a_chip_and_move_no_defect():
    layer, hardware = linear(20, 9), HW(**FIXED)
    chip, other = (xb.convert(layer, hardware, defects=0.1, seed=seed) for seed in (0, 1))
    assert not torch.equal(chip.array.line_gain, other.array.line_gain)
    assert torch.equal(chip.array.stuck, xb.convert(layer, defects=0.1).array.stuck)
    chip.array.line_gain[0, 0] = 1.3
    x = uniform(64, 20)
    for later in (xb.repair(chip), xb.age(chip, drift=0.1, rescale=True), xb.tune(chip, x, steps=2)):
        assert torch.equal(later.array.line_gain, chip.array.line_gain)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("read_noise", [0, 0.01])
def test_the_noise_has_its_amperes_on_each_line_and_adds_to_the_cells(exact, read_noise):
    hardware = HW(**NO_WIRES, output_noise=2e-7, read_noise=read_noise, encoding="differential")
    chip = xb.convert(linear(16, 3).float(), hardware, mitigation="none")
    with xb.exact(exact):
        y = chip(torch.ones(20_000, 16))
        assert chip.path() == ("chain" if exact else "fused")
    lines = 2e-7**2 + (0.2 * read_noise * chip.array.conductance[0]).square().sum(0)
    expected = lines.view(3, 2).sum(1).sqrt() * chip.periphery.gain[0] / 0.2
    torch.testing.assert_close(y.std(0), expected.float(), rtol=0.03, atol=0)
    assert chip(torch.zeros(4, 16)).abs().max() < 1e-12


@settings(max_examples=40)
@given(
    st.sampled_from(OTHERS),
    st.sampled_from(["none", "rs+oc+pm", "rs+fit"]),
    st.booleans(),
    st.integers(1, 40),
)
def test_the_fast_paths_equal_the_chain(settings, mitigation, calibrated, count):
    torch.manual_seed(0)
    layer, x = nn.Conv1d(7, 9, 3).requires_grad_(False), torch.randn(40, 7, 3)
    hardware = HW(**FIXED, tile=(12, 12), **settings)
    calibration = x if calibrated or hardware.adc_bits else None
    chip = xb.convert(layer, hardware, defects=0.03, mitigation=mitigation, calibration=calibration)
    with xb.exact():
        expected = chip(x[:count])
    assert chip.path() in ("fold", "fused", "expansion")
    assert_near(chip(x[:count]), expected, 3e-3)


@pytest.mark.parametrize("mitigation", ["pm", "rs+oc+pm", "rs+fit", "eq+rs+fit+oc", "auto"])
@pytest.mark.parametrize("settings", OTHERS, ids=str)
def test_calibration_takes_the_fixed_errors_off(settings, mitigation):
    layer, x, hardware = linear(40, 12), uniform(600, 40), HW(tile=(24, 24), r_wire=0.1, **settings)

    def missed(hardware, mitigation=mitigation):
        chip = xb.convert(layer, hardware, mitigation=mitigation, calibration=x[:400])
        return rms(chip(x[400:]) - layer(x[400:]))

    ideal, calibrated, bare = (
        missed(hardware),
        *(missed(hardware.replace(**FIXED), m) for m in (mitigation, "none")),
    )
    # One gain a column cannot match several lines, but `fit` sets the cells for them.
    left = 0.5 if hardware.cells_per_weight > 1 and "pm" in mitigation else 0.03
    assert calibrated < 1.5 * ideal + left * bare and bare > 5 * ideal


def test_repair_takes_off_the_errors_of_a_real_chips_amplifiers():
    layer, x = linear(40, 12), uniform(200, 40)
    chip = xb.convert(layer, HW(output_noise=1e-12), calibration=x)
    before = xb.bit_accuracy(layer(x), chip(x))
    chip.array.line_gain[0, 3], chip.array.line_offset[0, 5] = 1.3, 1e-5
    assert xb.bit_accuracy(layer(x), chip(x)) < before - 4
    assert xb.bit_accuracy(layer(x), xb.repair(chip, calibration=x)(x)) > before - 0.1


def test_without_calibration_data_they_stay():
    layer, x = linear(40, 12), uniform(200, 40)
    assert bits(layer, x, HW(**FIXED), calibration=x) > bits(layer, x, HW(**FIXED)) + 4


@pytest.mark.parametrize("settings", [{}, {"input_scale": "vector"}, {"dac_bits": 8, "input_slices": 4}])
def test_fit_trades_clipping_against_the_noise(settings):
    layer, x = nn.Linear(96, 24, bias=False).double().requires_grad_(False), uniform(1500, 96) * 50
    layer.weight.normal_().pow_(3)
    hardware = HW(encoding="differential", **settings)
    noisy = hardware.replace(output_noise=8e-6)
    aware, unaware = (
        xb.convert(layer, own, mitigation="fit", calibration=x[:1000]) for own in (noisy, hardware)
    )
    unaware.array.hardware = noisy
    assert rms(aware(x[1000:]) - layer(x[1000:])) < 0.9 * rms(unaware(x[1000:]) - layer(x[1000:]))


def test_rescaling_keeps_them_off():
    layer, x = linear(40, 12), uniform(300, 40)
    chip = xb.convert(layer, HW(gain_error=0.05, offset_error=3e-5, adc_bits=10), calibration=x)
    aged = xb.age(chip, drift=0.3, rescale=True)
    plain = xb.age(xb.convert(layer, HW(adc_bits=10), calibration=x), drift=0.3, rescale=True)
    assert rms(aged(x) - layer(x)) < 1.3 * rms(plain(x) - layer(x))


@pytest.mark.parametrize("large", [False, True])
def test_a_chip_is_saved_exported_and_priced_with_them(large, tmp_path):
    layer = linear(*(600, 500) if large else (30, 7))
    x = uniform(50, layer.in_features)
    chip = xb.convert(layer, HW(**FIXED), defects=0.05, calibration=x)
    xb.save(chip, tmp_path / "chip.safetensors")
    loaded = xb.load(layer, tmp_path / "chip.safetensors")
    assert same_state(chip, loaded) and xb.bit_accuracy(layer(x), loaded(x)) > 8
    xb.export(chip, tmp_path / "program")
    (entry,) = json.loads((tmp_path / "program/manifest.json").read_text())["layers"]
    y, per_volt = np.array(entry["bias"]), entry["full_scale"] / 0.2
    for tile in (np.load(tmp_path / "program" / name) for name in entry["tiles"]):
        volts = x[0].numpy()[tile["inputs"]] / per_volt
        amperes = xb.solve(tile["target"], volts).numpy() * tile["line_gain"] + tile["line_offset"]
        amperes += volts @ tile["coefficients"] + tile["constant"]
        y[tile["outputs"]] += (tile["gain"] * amperes - tile["offset"] * volts.sum()) * per_volt
    assert_near(torch.from_numpy(y), chip(x)[0], 1e-5)
    assert entry["fitted_to_simulated_cells"]
    plain = xb.convert(layer, defects=0.05, calibration=x)
    assert xb.summary(chip).rows[0].additions > xb.summary(plain).rows[0].additions


@pytest.mark.parametrize("mitigation", ["none", "pm"])
def test_a_trainable_model_meets_them(mitigation):
    layer, x, hardware = nn.Linear(20, 6), torch.randn(64, 20), HW(**FIXED)
    net = xb.trainable(layer, hardware, mitigation=mitigation)
    assert_near(net.eval()(x), xb.convert(layer, hardware, mitigation=mitigation)(x).detach(), 1e-4)
    y = net.train()(x)
    y.square().sum().backward()
    assert (rms((y - layer(x)).detach()) < 0.01) == (mitigation == "pm")
    assert all(each.grad.isfinite().all() and each.grad.any() for each in net.parameters())


@pytest.mark.parametrize(
    ("name", "cause"), [("output_noise", "noise"), ("offset_error", "gains and offsets")]
)
def test_the_diagnosis_names_them(name, cause):
    layer, x = linear(40, 12), uniform(300, 40)
    with pytest.warns(UserWarning, match=f"the amplifiers' {cause}"):
        xb.convert(layer, HW(**{name: 5e-5}), mitigation="none", calibration=x)
    with pytest.raises(ValueError, match="give amperes"):
        HW(**{name: 8})
