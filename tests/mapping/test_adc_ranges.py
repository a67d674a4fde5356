"""What the ADCs are given, the ranges that they get, and how clipping is told."""

import json
import warnings

import numpy as np
import pytest
import torch
from helpers import ALL_METHODS, HW, IDEAL_WIRES, assert_near, linear, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from references import error, lu_currents
from torch import nn

import torch_xbar as xb
from torch_xbar.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def relative(actual, expected):
    return float((actual - expected).detach().norm() / expected.detach().norm())


@pytest.mark.parametrize("encoding", ["offset", "differential"])
@pytest.mark.parametrize("subtract", ["digital", "analog"])
@pytest.mark.parametrize("rare", ["sum", "quiet input", "peak"])
def test_wide_converters_are_accurate_on_rare_inputs(rare, subtract, encoding):
    layer, calibration, x = nn.Conv1d(32, 32, 9, groups=32), torch.randn(40, 32, 50), torch.randn(9, 32, 50)
    if rare == "sum":
        layer, x = nn.Conv1d(32, 8, 4), 0.7 * x + 0.6
    elif rare == "quiet input":
        calibration[:, :4] *= 0.01
    else:
        x[:, :, 20] = 1.5 * calibration.abs().max()
    hardware = IDEAL_WIRES.replace(dac_bits=16, adc_bits=16, encoding=encoding, subtract=subtract)
    chip = xb.convert(layer, hardware, calibration=calibration)
    assert relative(chip(x), layer(x)) < 0.005


def test_narrow_adcs_give_up_the_extremes_for_finer_steps():
    layer, (calibration, x) = linear(32, 8), torch.randn(2, 4000, 32).double()
    hardware = IDEAL_WIRES.replace(adc_bits=3, subtract="analog")
    chosen, whole = (
        xb.convert(layer, hardware.replace(adc_margin=m), calibration=calibration) for m in (None, 0)
    )
    assert relative(chosen(x), layer(x)) < 0.75 * relative(whole(x), layer(x))


def test_ranges_cover_read_noise():
    layer, x = linear(64, 4), uniform(500, 64)
    layer.weight[0] *= 0.01
    chip = xb.convert(layer, HW(adc_bits=8, read_noise=0.1, subtract="analog"), calibration=x)
    assert xb.profile(chip, x).rows[0].clipped < 0.002


def test_the_user_sets_the_ranges(tmp_path):
    layer, x = linear(12, 3), uniform(300, 12)
    fixed = xb.convert(layer, HW(adc_bits=8, adc_range=(-1e-4, 2e-4)))
    assert (fixed.array.adc_low.unique().item(), fixed.array.adc_high.unique().item()) == (-1e-4, 2e-4)
    exact, wide = (xb.convert(layer, HW(adc_bits=8, adc_margin=m), calibration=x).array for m in (0, 0.5))
    currents = xb.solve(exact.conductance[0], (x / x.abs().max() * 0.2)[:, exact.shuffle.order[0]])
    assert error(exact.adc_high[0], currents.amax(0)) < 1e-6
    assert error(wide.adc_high - wide.adc_low, 1.5 * (exact.adc_high - exact.adc_low)) < 1e-12
    for suffix in ("toml", "json"):
        fixed.hardware.save(tmp_path / f"hardware.{suffix}")
        assert HW.load(tmp_path / f"hardware.{suffix}") == fixed.hardware


def test_ranges_are_typed_swept_and_read_back(tmp_path):
    out = tmp_path / "sweep.jsonl"
    words = "vmm --size 4 --mitigation pm --set adc_bits=8 --set subtract=analog"
    words += " --vary adc_range=1e-4,-1e-4:2e-4,none"
    assert main([*words.split(), "--out", str(out)]) == 0
    assert [row["adc_range"] for row in xb.read_results(out)] == ["-0.0001:0.0001", "-0.0001:0.0002", None]
    assert len(xb.sweep_vmm({"size": 4, "adc_bits": 8, "adc_range": (-1e-4, 2e-4)})) == 1
    for changes, message in [
        ({"adc_range": (2, 1)}, "low below high"),
        ({"adc_range": "1-2"}, "LOW:HIGH"),
        ({"adc_range": 1, "adc_margin": 0}, "choose one"),
        ({"subtract": "analogue"}, "did you mean 'analog'"),
    ]:
        with pytest.raises(ValueError, match=message):
            HW.from_dict(changes)


@pytest.mark.parametrize("encoding", ["offset", "differential"])
@pytest.mark.parametrize("mitigation", ["none", "rs+oc+pm", "rs+fit"])
@pytest.mark.filterwarnings("ignore:.*clip")
def test_analog_subtraction_against_sparse_lu_and_its_own_files(encoding, mitigation, tmp_path):
    layer, (calibration, x) = linear(14, 5), uniform(2, 60, 14)
    hardware = HW(tile=(8, 6), r_wire=20, adc_bits=5, encoding=encoding, subtract="analog")
    chip = xb.convert(layer, hardware, defects=0.05, mitigation=mitigation, calibration=calibration)
    xb.export(chip, tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    (entry,) = manifest["layers"]
    per_volt, y = entry["full_scale"] / hardware.v_read, np.tile(entry["bias"], (len(x), 1))
    for tile in (np.load(tmp_path / name) for name in entry["tiles"]):
        volts = x.numpy()[:, tile["inputs"]] / per_volt
        amperes = lu_currents(tile["target"], volts, hardware)
        if encoding == "offset":
            amperes = amperes - volts.sum(1, keepdims=True) * tile["adc_reference"]
        else:
            amperes = amperes[:, 0::2] - amperes[:, 1::2]
        step = (tile["adc_high"] - tile["adc_low"]) / 31
        amperes = tile["adc_low"] + step * np.round((amperes - tile["adc_low"]) / step).clip(0, 31)
        y[:, tile["outputs"]] += (
            tile["gain"] * (amperes + volts @ tile["coefficients"] + tile["constant"]) * per_volt
        )
    assert manifest["format"] == 2 and error(chip(x), y) < 1e-8
    (row,) = xb.summary(chip)
    assert row.adc_conversions == row.decode_macs == 2 * 5


@settings(max_examples=20)
@given(
    st.sampled_from(ALL_METHODS),
    st.sampled_from([HW(), HW.paper(), HW(spare_rows=2, write_noise=0.01, levels=200)]),
    st.sampled_from(["offset", "differential"]),
    st.booleans(),
)
def test_with_ample_bits_it_does_not_matter_where_the_subtraction_is(
    mitigation, hardware, encoding, calibrated
):
    layer, x = linear(20, 7), uniform(80, 20)
    options = {"defects": 0.1, "mitigation": mitigation, "calibration": x if calibrated else None}
    hardware = hardware.replace(tile=(12, 6), encoding=encoding, weight_scale="column")
    with warnings.catch_warnings(action="ignore"):
        analog = xb.convert(layer, hardware.replace(adc_bits=40, subtract="analog"), **options)
        assert_near(analog(x), xb.convert(layer, hardware, **options)(x), 1e-5)


def test_analog_subtraction_spends_the_range_on_the_signal():
    layer, x = linear(100, 8), uniform(1000, 100).abs()
    digital, analog = (
        xb.convert(layer, HW(adc_bits=6, subtract=where), calibration=x) for where in ("digital", "analog")
    )
    assert relative(analog(x), layer(x)) < 0.8 * relative(digital(x), layer(x))


@pytest.mark.parametrize("hooked", [False, True])
def test_the_profile_counts_each_clipped_conversion(hooked):
    layer, (calibration, x) = linear(12, 3), uniform(2, 400, 12)
    chip = xb.convert(
        layer, HW(dac_bits=8, adc_bits=8, adc_margin=-0.5), mitigation="none", calibration=calibration
    )
    if hooked:  # any hook sends it down the chain
        chip.array.register_forward_hook(lambda *_: None)
    codes = (1.2 * x / chip.periphery.full_scale * 127).round()
    currents = xb.solve(chip.array.conductance[0], codes.clamp(-127, 127) / 127 * 0.2)
    steps = ((currents - chip.array.adc_low) / (chip.array.adc_high - chip.array.adc_low) * 255).round()
    clipped = (codes.abs() > 127).sum() + ((steps < 0) | (steps > 255)).sum()
    with pytest.warns(UserWarning, match="clip"):
        assert xb.profile(chip, 1.2 * x).rows[0].clipped == pytest.approx(int(clipped) / (400 * 15))


@pytest.mark.parametrize(("setting", "kind"), [("adc_bits", "ADCs"), ("dac_bits", "DACs")])
@pytest.mark.parametrize("hardware", [HW(), HW(read_noise=0.001)])
def test_a_running_chip_warns_once_when_clipping_matters(setting, kind, hardware):
    model, (calibration, x) = (
        nn.Sequential(nn.Conv2d(4, 8, 3), nn.Conv2d(8, 8, 1)),
        torch.randn(2, 64, 4, 16, 16),
    )
    chip = xb.convert(model, hardware.replace(**{setting: 8}), calibration=calibration)
    for _ in range(5):
        chip(x)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(3):
            chip(4 * x)
    assert [f"the {kind} of '0' clip" in str(warning.message) for warning in caught] == [True]


def test_adcs_that_calibration_does_not_reach_are_named():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.used, self.spare = nn.Linear(4, 4), nn.Linear(4, 4)

        def forward(self, x):
            return self.used(x)

    with pytest.warns(UserWarning, match="the ADCs of 'spare' have no calibration"):
        xb.convert(Net(), HW(adc_bits=8), calibration=torch.randn(9, 4))


@pytest.mark.parametrize("mitigation", ["rs+oc+pm", "oc+pm", "rs+oc"])
def test_partners_keep_differential_pairs_within_the_budget(mitigation):
    """A tenth of the cells is a fifth of the pairs, but half of those can mend themselves."""
    layer, x = linear(64, 32), uniform(200, 64)
    hardware = (HW() if "pm" in mitigation else IDEAL_WIRES).replace(encoding="differential")
    chip = xb.convert(layer, hardware, defects=0.09, mitigation=mitigation)
    assert xb.summary(chip).digital_share <= 0.1 and relative(chip(x), layer(x)) < 0.01


@pytest.mark.parametrize("mitigation", ["rs+oc+pm", "auto"])
def test_a_classifier_does_not_clip_classes_that_calibration_never_met(mitigation):
    layer = nn.Linear(256, 400, bias=False).requires_grad_(False)
    # A picture's features lie along its class's weights, which puts that score ten deviations out.
    x = nn.functional.normalize(layer.weight) * 12 + torch.randn(400, 256)
    hardware = HW(dac_bits=8, adc_bits=8, subtract="analog")
    chip = xb.convert(layer, hardware, defects=0.05, mitigation=mitigation, calibration=x[:48])
    assert relative(chip(x).diagonal()[48:], layer(x).diagonal()[48:]) < 0.01
