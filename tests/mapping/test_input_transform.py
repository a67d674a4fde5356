"""`eq`, `rot` and a scale for each vector: what they compute, what they gain, and what they cost."""

import json
import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
import torch.nn.functional as F
from helpers import HW, NO_WIRES, assert_near, same_state
from hypothesis import given, settings
from hypothesis import strategies as st
from layer_cases import cases, converted, hardwares, unfolded
from torch import nn

import torch_xbar as xb
from torch_xbar.mapping import methods, tiling
from torch_xbar.mapping.input_transform import hadamard

EIGHT_BITS = HW(dac_bits=8, adc_bits=8, subtract="analog")
TRANSFORMS = st.sampled_from(["eq", "rot", "eq+rot"])
SCALES = st.sampled_from(["layer", "vector"])


def error(chip, layer, x):
    """Relative to how much the outputs vary."""
    with torch.no_grad():
        return float((chip(x) - layer(x)).norm() / (layer(x) - layer(x).mean(0)).norm())


def test_the_rotation_is_sylvesters_in_blocks():
    blocks = [scipy.linalg.hadamard(size) / size**0.5 for size in (16, 4, 2, 1)]
    assert_near(hadamard(torch.eye(23).double(), 1), torch.tensor(scipy.linalg.block_diag(*blocks)), 1e-12)


@settings(max_examples=40)
@given(cases(), hardwares(**NO_WIRES), TRANSFORMS, SCALES, st.booleans())
def test_perfect_crossbars_undo_the_transform(case, hardware, mitigation, scale, folds):
    layer, x, options = case
    chip = converted(layer, x + 3, hardware.replace(input_scale=scale), mitigation, True)
    assert chip.periphery.input_gain is not None
    assert_near(chip.effective_weight(), layer.weight.detach(), 1e-4)
    chip, x = chip if folds else unfolded(chip), x.requires_grad_()
    found, expected = chip(x, **options), layer(x, **options)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=2e-3)
    gradients = (torch.autograd.grad(y.square().sum(), x)[0] for y in (found, expected))
    torch.testing.assert_close(*gradients, rtol=1e-2, atol=1e-2)


@settings(max_examples=25)
@given(
    cases(),
    st.sampled_from([HW(), HW(memristor=xb.Sinh(0.3)), HW(input_slices=2, dac_bits=16)]),
    st.sampled_from(["rs+oc+pm", "eq+rot+rs+fit", "eq+oc"]),
    SCALES,
)
def test_the_fast_paths_equal_the_chain(case, hardware, mitigation, scale):
    layer, x, options = case
    hardware = hardware.replace(tile=(9, 6), dac_bits=16, adc_bits=20, input_scale=scale)
    chip = converted(layer, x, hardware, mitigation, True, 0.05)
    assert chip.path() in ("fused", "expansion")
    with xb.exact():
        expected = chip(x, **options)
    torch.testing.assert_close(chip(x, **options), expected, rtol=0, atol=5e-3)


@pytest.mark.parametrize("calibrated", [False, True])
def test_each_window_of_a_convolution_has_its_own_scale(calibrated):
    layer, x = nn.Conv2d(4, 6, 3, 2, 1, groups=2).double(), torch.randn(3, 4, 9, 9).double() ** 3
    hardware = HW(dac_bits=4, input_scale="vector", **NO_WIRES)
    chip = xb.convert(layer, hardware, mitigation="none", calibration=x / 9 if calibrated else None)
    windows = F.unfold(x, 3, 1, 1, 2)
    step = windows.abs().amax(1, keepdim=True) / 7
    rounded = ((windows / step).round() * step).unflatten(1, (2, -1))
    expected = (layer.weight.view(2, 3, -1) @ rounded).view(3, 6, 5, 5) + layer.bias[:, None, None]
    assert_near(chip(x), expected, 1e-9)
    assert chip(x[:0]).shape == (0, 6, 5, 5)


@pytest.mark.parametrize("hardware", [EIGHT_BITS, HW.paper(dac_bits=8)], ids=["ohmic", "paper"])
@pytest.mark.parametrize("mitigation", ["rs+oc+pm", "rs+fit+oc"])
def test_a_faint_vector_is_as_exact_as_a_strong_one(hardware, mitigation):
    layer, x = nn.Linear(64, 32, bias=False), torch.randn(1000, 64) * torch.logspace(-1, 1, 1000)[:, None]
    options = {"defects": 0.05, "mitigation": mitigation, "calibration": x[torch.randperm(1000)]}
    shared, own = (xb.convert(layer, hardware.replace(input_scale=s), **options) for s in ("layer", "vector"))
    assert error(own, layer, x[:100]) < 0.04 < 0.1 < error(shared, layer, x[:100])
    assert error(own, layer, x[-100:]) < 0.03
    # Only the bias is left of a vector of zeros: no rounding of the ADCs, and no scaled constant.
    assert_near(own(0 * x[:1])[0], own.periphery.shift.float(), 1e-6)


@pytest.mark.parametrize("mitigation", ["rs+oc+pm", "rs+fit+oc"])
def test_eq_saves_the_dacs_range_from_a_large_constant_channel(mitigation):
    layer, x = nn.Linear(128, 64), torch.randn(2000, 128)
    x[:, 7] += 200
    plain, equalised = (
        xb.convert(layer, EIGHT_BITS, defects=0.05, mitigation=each + mitigation, calibration=x[:1000])
        for each in ("", "eq+")
    )
    assert error(equalised, layer, x[1000:]) < 0.03 < 0.3 < error(plain, layer, x[1000:])


def test_eq_moves_scale_from_loud_channels_to_their_weights():
    sizes = torch.logspace(-1, 1, 64)
    layer, x = nn.Linear(64, 32).requires_grad_(False), torch.randn(2000, 64) * sizes
    layer.weight /= sizes
    hardware = EIGHT_BITS.replace(write_noise=0.02)
    plain, equalised = (
        xb.convert(layer, hardware, mitigation=m, calibration=x[:1000]) for m in ("pm", "eq+pm")
    )
    assert error(equalised, layer, x[1000:]) < error(plain, layer, x[1000:]) / 5


def test_eq_leaves_rectified_inputs_unsigned():
    layer, x = nn.Linear(32, 8), torch.randn(500, 32).relu()
    assert not xb.convert(layer, EIGHT_BITS, mitigation="eq+pm", calibration=x).periphery.signed
    assert xb.convert(layer, EIGHT_BITS, mitigation="eq+pm", calibration=x + 50).periphery.signed


def test_a_rotation_spreads_inputs_that_are_rarely_large():
    layer, x = nn.Linear(256, 32), torch.randn(3000, 256) ** 5
    hardware = EIGHT_BITS.replace(input_scale="vector", dac_bits=5)
    plain, rotated = (
        xb.convert(layer, hardware, mitigation=m, calibration=x[:2000]) for m in ("pm", "rot+pm")
    )
    assert error(rotated, layer, x[2000:]) < error(plain, layer, x[2000:]) / 2


@pytest.mark.parametrize("mitigation", ["eq+rot+pm", "eq+rot+fit"])
def test_a_layer_in_pieces_shares_one_transform(monkeypatch, mitigation):
    monkeypatch.setattr(tiling, "_PIECE_CELLS", 100)
    layer, x = nn.Conv1d(12, 40, 3, padding=1, groups=2), torch.randn(60, 12, 9) + 5
    chip = xb.convert(layer, HW(tile=(10, 6)), mitigation=mitigation, calibration=x)
    assert len(chip.tiling.pieces()) > 1 and error(chip, layer, x) < 0.01


@pytest.mark.parametrize("value", [0.0, 3.0, 1e-20, 1e15])
def test_channels_and_weights_that_never_vary(value):
    layer, x = nn.Linear(8, 4).requires_grad_(False), torch.randn(50, 8)
    layer.weight[0], layer.weight[:, 1], x[:, 2] = 0, 0, value
    for data in (x, x[:1], torch.full_like(x, value or 1)):
        chip = xb.convert(layer, mitigation="eq+rot+pm", calibration=data)
        assert_near(chip(data), layer(data), 1e-2)


def test_a_transform_needs_data():
    for build in (
        lambda: xb.convert(nn.Linear(4, 4), mitigation="eq+pm"),
        lambda: xb.XbarLinear(4, 4, mitigation="eq"),
    ):
        with pytest.raises(ValueError, match="'eq' needs calibration"):
            build()
    with pytest.warns(UserWarning, match="not centred, scaled or rotated"):
        xb.convert(nn.Linear(4, 4), mitigation="eq", calibration=torch.zeros(3, 4))


@pytest.mark.long
@settings(max_examples=20)
@given(
    st.sampled_from(
        [HW(tile=(9, 8)), HW.paper(), HW.preset("pcm", tile=(8, 6)), HW(tile=(9, 8), fixed_tiles=True)]
    ),
    st.sampled_from(["offset", "differential"]),
    st.sampled_from(
        [{}, {"levels": 16, "weight_slices": 2}, {"dac_bits": 8, "adc_bits": 10, "input_slices": 2}]
    ),
    st.sampled_from(["auto", "eq+rs+oc+pm", "eq+rot+rs+fit+oc", "rot+fit+oc-a"]),
    SCALES,
)
def test_a_chip_keeps_its_transform_all_its_life(
    tmp_path_factory, hardware, encoding, changes, mitigation, scale
):
    hardware = hardware.replace(encoding=encoding, input_scale=scale, **changes)
    torch.manual_seed(0)
    layer, x = nn.Conv1d(6, 7, 2, padding=1), torch.randn(64, 6, 5) + 9 * torch.randn(6, 1)
    options, path = {"defects": 0.05, "mitigation": mitigation}, tmp_path_factory.mktemp("chip") / "chip"
    chip = xb.convert(layer, hardware, calibration=x, **options)
    assert same_state(xb.repair(chip, calibration=x), chip)
    xb.save(chip, path)
    twins, expected = (xb.load(layer, path), pickle.loads(pickle.dumps(chip))), chip(x)
    assert all(torch.equal(twin(x), expected) and twin.is_auto == chip.is_auto for twin in twins)
    before = error(chip, layer, x)
    assert error(xb.age(chip, drift=0.05, rescale=True), layer, x) < 1.5 * before + 0.2
    with warnings.catch_warnings(action="ignore"):  # it may have nothing to gain
        tuned = xb.tune(chip, x, steps=4)
    assert error(tuned, layer, x) < 1.5 * before + 0.01
    assert (tuned.mitigation, tuned.is_auto) == (chip.mitigation, mitigation == "auto")
    xb.trainable(layer, hardware, **options)(x).square().sum().backward()


def test_tuning_trains_the_weights_that_the_crossbars_hold():
    model, train = xb.models.digits_net(), xb.data.digits(train=True)
    x, hardware = torch.stack([image for image, _ in train]), HW(input_scale="vector", dac_bits=8)
    chip = xb.convert(model, hardware, defects=0.4, mitigation="eq+rot+rs+fit", calibration=x)
    tuned = xb.tune(chip, x, steps=150)
    assert error(tuned, model, x) < 0.9 * error(chip, model, x)


def test_training_gets_the_gradient_of_the_weights_that_the_chip_applies():
    layer, x = nn.Linear(12, 5), (torch.randn(200, 12) * torch.logspace(-1, 1, 12) + 4).requires_grad_()
    net = xb.trainable(layer, HW(**NO_WIRES), mitigation="eq+rot")
    found, expected = (torch.autograd.grad(own(x).square().sum(), (x, own.weight)) for own in (net, layer))
    for pair in zip(found, expected, strict=True):
        assert_near(*pair, 1e-3)


def test_the_programming_files_say_what_to_do_with_the_inputs(tmp_path):
    layer, x = nn.Linear(22, 5).double(), torch.randn(200, 22).double() + 3
    hardware = HW(tile=(12, 4), dac_bits=5, input_scale="vector")
    chip = xb.convert(layer, hardware, defects=0.1, mitigation="eq+rot+rs+oc+pm", calibration=x)
    xb.export(chip, tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    (entry,) = manifest["layers"]
    assert (manifest["format"], entry["full_scale"], entry["rotation"]) == (3, None, [16, 4, 2])
    rotation = scipy.linalg.block_diag(*(scipy.linalg.hadamard(n) / n**0.5 for n in entry["rotation"]))
    inputs = rotation @ ((x[0].numpy() - entry["input_centre"]) * entry["input_gain"])
    per_volt, y = np.abs(inputs).max() / hardware.v_read, np.array(entry["bias"])
    driven = np.round(inputs / np.abs(inputs).max() * 15) / 15 * hardware.v_read
    for tile in (np.load(tmp_path / name) for name in entry["tiles"]):
        volts = driven[tile["inputs"]]
        amperes = xb.solve(tile["target"], volts).numpy() + volts @ tile["coefficients"] + tile["constant"]
        y[tile["outputs"]] += (tile["gain"] * amperes - tile["offset"] * volts.sum()) * per_volt
    assert_near(chip(x[0]).detach(), torch.from_numpy(y), 1e-8)


def test_the_work_on_the_inputs_is_counted_and_priced():
    layer, x, costs = nn.Conv2d(12, 10, 3, 2), torch.randn(8, 12, 7, 7), xb.Costs()

    def summary(mitigation, scale):
        return xb.summary(xb.convert(layer, HW(input_scale=scale), mitigation=mitigation, calibration=x), x)

    plain, equalised, both = summary("pm", "layer"), summary("eq+pm", "layer"), summary("eq+rot+pm", "vector")
    counts = [(table.rows[0].input_macs, table.rows[0].input_additions) for table in (plain, equalised, both)]
    assert counts == [(0, 0), (4 * 12, 0), (4 * 12 + 108 + 10, 4 * (8 * 3 + 4 * 2) + 108)]
    macs, additions = counts[2]
    assert both.digital_share == pytest.approx(macs / 1080) and "Work on the inputs adds 15.4%" in str(both)
    assert both.components["inputs"].energy == pytest.approx(
        9 * (macs * costs.mac_energy + additions * costs.add_energy), abs=0
    )
    assert plain.components["inputs"].area == 0 < equalised.components["inputs"].area
    # Every vector reaches the full voltage, so the cells draw more.
    assert both.rows[0].read_power > summary("eq+rot+pm", "layer").rows[0].read_power


def test_read_power_is_that_of_the_volts_that_are_driven():
    layer, x = nn.Conv1d(4, 3, 2).double(), torch.randn(5, 4, 6).double() + 7
    chip = xb.convert(layer, HW(input_scale="vector", **NO_WIRES), mitigation="eq+rot", calibration=x)
    measured, volts = xb.summary(chip, x).rows[0].read_power, []
    chip.array.register_forward_pre_hook(lambda _, given: volts.append(given[0]))
    chip(x)
    assert measured == pytest.approx(
        float((volts[0].square() @ chip.array.conductance).sum(2).mean()), rel=1e-4
    )


def test_a_method_of_ones_own_can_transform_the_inputs(monkeypatch):
    monkeypatch.setattr(methods, "_REGISTERED", {})

    @xb.register_mitigation
    class Peaks(xb.Method):
        name, factor = "peaks", 1

        def transform_inputs(self, channels):
            return channels.equalised(gain=self.factor / channels.inputs.abs().amax((2, 3)))

    layer, x = nn.Linear(16, 8), torch.randn(300, 16) * torch.logspace(-2, 2, 16) + 1
    chip = xb.convert(layer, HW(**NO_WIRES), mitigation="eq+peaks", calibration=x)
    assert_near(chip.periphery.transform(x).apply(x).abs().amax(0), torch.ones(16))
    assert error(chip, layer, x) < 1e-3
    Peaks.factor = 0
    with pytest.raises(ValueError, match=r"method 'peaks'.*gain is zero"):
        xb.convert(layer, mitigation="peaks", calibration=x)
