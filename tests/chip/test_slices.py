"""Weights over several cells, and inputs over several reads."""

import copy
import itertools
import json
import pickle
import warnings

import numpy as np
import pytest
import torch
from helpers import (
    ALL_METHODS,
    HW,
    NO_WIRES,
    PAPER_METHODS,
    assert_near,
    correlated,
    linear,
    network,
    uniform,
)
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn

import torch_xbar as xb
from torch_xbar.mapping.encoding import Encoding

ENCODINGS = st.sampled_from(["offset", "differential"])
SUBTRACTIONS = st.sampled_from(["digital", "analog"])
WORDS = st.sampled_from([(2, 8), (4, 4), (16, 2), (2, 3), (3, 3), (256, 1)])
FEEDS = st.sampled_from([(8, 8), (8, 4), (8, 3), (8, 2), (2, 2), (5, 5), (6, 1)])


def error(layer, x, hardware, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*beyond compensation's budget")
        chip = xb.convert(layer, hardware, **options)
    return float((chip(x) - layer(x)).norm() / layer(x).norm())


def integer_product(weight, x, peak, signed, bits, codes, encoding):
    """In whole numbers, for one crossbar: the quantised inputs times each column's quantised weights."""
    steps = max(1, 2 ** (bits - 1) - 1) if signed else 2**bits - 1
    inputs = np.clip(np.rint(x / peak * steps), -steps * signed, steps).astype(np.int64)
    least, most = weight.min(1, keepdims=True).clip(max=0), weight.max(1, keepdims=True).clip(min=0)
    low, high = (least, most) if encoding == "offset" else (0 * least, np.maximum(most, -least))
    weights = np.rint((weight - low) / (high - low) * (codes - 1)).astype(np.int64)
    sums = (inputs @ weights.T) * (high - low)[:, 0] / (codes - 1) + inputs.sum(-1, keepdims=True) * low[:, 0]
    return torch.from_numpy(sums * peak / steps)


@settings(max_examples=60)
@given(
    WORDS, FEEDS, ENCODINGS, st.booleans(), st.booleans(), st.sampled_from(PAPER_METHODS), st.integers(0, 99)
)
def test_perfect_hardware_gives_the_integer_product(word, feed, encoding, signed, calibrated, methods, seed):
    torch.manual_seed(seed)
    (levels, cells), (bits, reads) = word, feed
    methods = methods if cells > 1 else "none"  # compensation would also mend the rounding of one cell
    layer, x = linear(3 + seed % 9, 1 + seed % 4), uniform(20, 3 + seed % 9)
    x = x if signed else x.abs()
    hardware = HW(**NO_WIRES, levels=levels, weight_slices=cells, dac_bits=bits, input_slices=reads)
    chip = xb.convert(
        layer, hardware.replace(encoding=encoding), mitigation=methods, calibration=x if calibrated else None
    )
    for row, y in zip(x.numpy(), chip(x), strict=True):
        peak, negative = (
            (float(chip.periphery.full_scale), signed) if calibrated else (abs(row).max(), row.min() < 0)
        )
        expected = integer_product(
            layer.weight.numpy(), row, peak, int(negative), bits, levels**cells, encoding
        )
        torch.testing.assert_close(y, expected, rtol=0, atol=1e-9)


@settings(max_examples=30)
@given(ENCODINGS, st.sampled_from([2, 4]), st.integers(3, 9), st.booleans(), st.integers(0, 99))
def test_each_slice_and_read_has_a_conversion_of_its_own(encoding, levels, adc_bits, as_float, seed):
    """With cells of 1 to `levels` units and ADCs of a unit a code, the whole chip is integer arithmetic."""
    rng, unit, cells, top = np.random.default_rng(seed), 1e-5, 3, levels**3 - 1
    weights = rng.integers(0 if encoding == "offset" else -top, top + 1, (4, 12))
    weights[0, :2], inputs = (0, top), rng.integers(0, 16, (9, 12))
    inputs[:, 0] = 15
    hardware = HW(
        **NO_WIRES,
        r_off=1 / unit,
        r_on=1 / (unit * levels),
        encoding=encoding,
        levels=levels,
        weight_slices=cells,
        dac_bits=4,
        input_slices=4,
        adc_bits=adc_bits,
        adc_range=(0, (2**adc_bits - 1) * unit * 0.2),
        weight_scale="tile",
    )
    layer = linear(12, 4)
    layer.weight.copy_(torch.from_numpy(weights))
    layer = layer.float() if as_float else layer
    expected = np.zeros((9, 4), np.int64)
    for bit, place, sign in itertools.product(range(4), range(cells), (1, -1)[: 1 + (encoding != "offset")]):
        pulse, digits = inputs >> bit & 1, np.maximum(sign * weights, 0) // levels**place % levels
        codes = np.minimum(pulse @ (digits.T + 1), 2**adc_bits - 1)
        expected += sign * 2**bit * levels**place * (codes - pulse.sum(1, keepdims=True))
    chip = xb.convert(layer, hardware, mitigation="none")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the ADCs of the model clip")
        y = chip(torch.from_numpy(inputs).to(layer.weight))
    assert chip.path() == ("fused" if as_float else "chain")
    assert np.abs(y.numpy() - expected).max() < (0.05 if as_float else 1e-6)
    assert adc_bits < 6 or np.array_equal(expected, inputs @ weights.T)


@settings(max_examples=40)
@given(ENCODINGS, st.sampled_from([(2, 4), (3, 2), (4, 3)]), st.integers(0, 999))
def test_the_digits_are_the_nearest_that_stuck_cells_leave(encoding, word, seed):
    torch.manual_seed(seed)
    code = Encoding.of(HW(encoding=encoding, levels=word[0], weight_slices=word[1]))
    lines, places = len(code.significances), torch.linspace(0, 1, word[0], dtype=torch.float64)
    stuck, value = torch.rand(30, lines) < 0.3, torch.randint(2, (30, lines)).double()
    low, high = value.where(stuck, 0), value.where(stuck, 1)
    wanted = uniform(30, 1) * code.swing * 0.6
    cells = code.cells_for(wanted, low, high)
    every = code.net(low.lerp(high, torch.cartesian_prod(*[places] * lines)[:, None]))
    torch.testing.assert_close((code.net(cells) - wanted).abs(), (every - wanted).abs().amin(0))
    assert torch.equal(cells[stuck], value[stuck]) and torch.isin(cells, places).all()


@pytest.mark.parametrize("encoding", ["offset", "differential"])
def test_uneven_levels_take_the_nearest_digits_too(encoding):
    code = Encoding.of(HW(encoding=encoding, levels=[4e-6, 8e-6, 16e-6, 64e-6], weight_slices=3))
    places = torch.tensor([0, 1, 3, 15], dtype=torch.float64) / 15
    digits = places if encoding == "offset" else torch.cat([places, -places])
    every = torch.cartesian_prod(digits, digits, digits) @ torch.tensor([16.0, 4, 1]).double()
    wanted, low = uniform(500, 1) * 22, torch.zeros(500, len(code.significances), dtype=torch.float64)
    missed = (code.net(code.cells_for(wanted, low, low + 1)) - wanted).abs()[:, 0]
    assert (missed <= (every - wanted).abs().amin(1).clamp(min=1 / 30) + 1e-9).all()


def test_fit_compensates_the_weights_that_fall_in_a_gap():
    layer, (sample, x) = linear(48, 8), torch.rand(600, 48).double().split(400)
    hardware, options = HW(levels=4, weight_slices=4), {"defects": 0.1, "calibration": sample}
    alone, helped = (error(layer, x, hardware, mitigation=m, **options) for m in ("rs+fit", "rs+fit+oc"))
    assert helped < 0.3 * alone


def test_nonlinear_cells_see_the_pulses():
    hardware = HW(memristor=xb.Sinh(0.08), dac_bits=4, input_slices=2, r_wire=5)
    layer, x = linear(6, 3), torch.randint(16, (7, 6)).double()
    x[:, 0] = 15
    chip = xb.convert(layer, hardware, mitigation="none")
    (tile,), periphery = chip.tiles(), chip.periphery
    amperes = sum(
        worth * xb.solve(tile.conductance, digits / 3 * 0.2, hardware)
        for worth, digits in ((3, x % 4), (12, x // 4))
    )
    assert_near(chip(x), periphery.gain * amperes / 0.2 - periphery.offset * x.sum(1, keepdim=True), 1e-8)


def test_single_bits_hide_a_cells_curve():
    layer, x = linear(32, 8), uniform(300, 32).abs()
    hardware = HW(**NO_WIRES, memristor=xb.Sinh(0.08), dac_bits=8)
    whole, serial = (
        error(layer, x, hardware.replace(input_slices=reads), mitigation="pm", calibration=x)
        for reads in (1, 8)
    )
    assert serial < 0.005 < 0.1 * whole


@pytest.mark.parametrize(
    ("mitigation", "faults", "expected"),
    [
        # Counted in cells, [15, 0, 3] would be better: it is off by two digits, and this by six.
        ("rs", [(0, 0, "ON"), (1, 0, "OFF"), (1, 1, "ON"), (2, 1, "OFF")], [15, 3, 8]),
        # Both cells are off by three levels, and there is one coefficient.
        ("oc", [(0, 1, "OFF"), (1, 0, "ON")], [12, 0, 11]),
    ],
)
def test_a_fault_in_a_high_slice_comes_first(mitigation, faults, expected):
    layer, hardware = linear(3, 1), HW(**NO_WIRES, levels=4, weight_slices=2)
    layer.weight.copy_(torch.tensor([[15, 0, 11]]))
    defects = xb.DefectMap.from_cells(faults)
    chip = xb.convert(layer, hardware, defects=defects, mitigation=mitigation, budget=0.34)
    assert chip.effective_weight()[0].tolist() == pytest.approx(expected)


def test_fit_makes_up_for_a_stuck_slice_with_the_others():
    layer, x = linear(64, 16), correlated(600, 64)
    layer.weight.normal_()
    for encoding, gain in (("offset", 3), ("differential", 20)):
        hardware = HW(**NO_WIRES, encoding=encoding, levels=2, weight_slices=8)
        # Without data, no other weight can help.
        plain, fitted = (error(layer, x, hardware, defects=0.03, mitigation=m) for m in ("none", "fit"))
        assert fitted < plain / gain


@pytest.mark.parametrize("mitigation", ["pm", "fit"])
@pytest.mark.parametrize(
    "cell", [{}, {"transistor": xb.Transistor()}, {"levels": [4e-6, 2e-5, 4.5e-5, 6.6e-5]}]
)
def test_the_digits_make_up_for_the_wires(mitigation, cell):
    layer, x = linear(128, 16), uniform(400, 128)
    hardware = HW(encoding="differential", levels=4, weight_slices=4).replace(**cell)
    assert (
        error(layer, x, hardware, mitigation=mitigation)
        < 0.015
        < 0.2 * error(layer, x, hardware, mitigation="none")
    )


OTHERS = st.fixed_dictionaries(
    {},
    optional={
        "adc_bits": st.just(12),
        "subtract": SUBTRACTIONS,
        "write_noise": st.just(0.002),
        "read_noise": st.just(0.001),
        "memristor": st.just(xb.Sinh(0.5)),
        "fixed_tiles": st.just(True),
        "spare_rows": st.just(2),
    },
)


@pytest.mark.long
@settings(max_examples=25)
@given(
    ENCODINGS,
    st.sampled_from([(4, 4), (16, 2)]),
    st.sampled_from([1, 3, 8]),
    OTHERS,
    st.sampled_from(ALL_METHODS),
)
@example("offset", (4, 4), 2, {"adc_bits": 12, "subtract": "analog", "fixed_tiles": True}, "rs+fit+oc")
def test_slices_go_with_the_other_settings(tmp_path_factory, encoding, word, reads, others, mitigation):
    slices = {"levels": word[0], "weight_slices": word[1], "dac_bits": 8, "input_slices": reads}
    hardware = HW(tile=(20, 19), encoding=encoding, r_wire=0.1, r_in=0.1, r_out=0.1, **slices, **others)
    model, x = network(), torch.randn(64, 3, 4, 4)
    chip = xb.convert(model, hardware, mitigation=mitigation, calibration=x)
    with torch.no_grad():
        assert_near(chip(x), model(x), 0.15)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(budget|clip)")
        chip = xb.convert(model, hardware, defects=0.03, mitigation=mitigation, calibration=x)
        chip = xb.age(chip, drift=0.05, rescale=True)
        xb.save(chip, path := tmp_path_factory.mktemp("chip") / "chip.safetensors")
        again, pickled, slow = xb.load(model, path), pickle.loads(pickle.dumps(chip)), copy.deepcopy(chip)
        y = chip(x)
        assert torch.equal(again(x), y) and torch.equal(pickled(x), y)
        with xb.exact():
            assert_near(slow(x), y, 0.05 if hardware.read_noise else 0.02 if hardware.adc_bits else 0.005)
        assert chip[0].path() == ("fused" if hardware.linear else "expansion")


@pytest.mark.parametrize("encoding", ["offset", "differential"])
def test_rescaling_follows_drift_behind_analog_subtraction(encoding):
    layer, x = linear(32, 8), uniform(500, 32).abs()
    hardware = HW(encoding=encoding, levels=4, weight_slices=3, adc_bits=10, subtract="analog")
    chip = xb.age(xb.convert(layer, hardware, mitigation="pm", calibration=x), drift=0.1, rescale=True)
    assert_near(chip(x), layer(x), 0.06)


@pytest.mark.parametrize("cell", [xb.Ohmic(), xb.Sinh(0.3)])
@pytest.mark.parametrize("signed", [False, True])
def test_gradients_pass_straight_through_the_reads(cell, signed):
    layer, x = nn.Linear(10, 4), torch.rand(50, 10) - 0.5 * signed
    hardware = HW(memristor=cell, dac_bits=8, input_slices=4, levels=16, weight_slices=2)
    chip = xb.convert(layer, hardware, calibration=x)
    x.requires_grad_()
    fast, slow, plain = (
        torch.autograd.grad(run(x).sum(), x)[0] for run in (chip, xb.exact()(chip.forward), layer)
    )
    assert_near(fast, slow, 1e-3)
    assert_near(fast, plain, 0.05 if hardware.linear else 0.5)


@pytest.mark.parametrize("encoding", ["offset", "differential"])
def test_the_programming_files_are_enough_to_run_it(tmp_path, encoding):
    hardware = HW(encoding=encoding, tile=(8, 13), levels=4, weight_slices=3, dac_bits=4, input_slices=2)
    hardware = hardware.replace(adc_bits=7, subtract="analog")
    layer, x = linear(12, 5), uniform(100, 12).abs()
    chip = xb.convert(layer, hardware, defects=0.01, calibration=x)
    xb.export(chip, tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    (entry,) = manifest["layers"]
    significances = np.reshape(entry["significances"], (3, -1))
    codes, y = np.rint(x.numpy() / entry["full_scale"] * 15).clip(0, 15), np.tile(entry["bias"], (100, 1))
    for name, (digits, worth) in itertools.product(
        entry["tiles"], [(codes % 4, 3 / 15), (codes // 4, 12 / 15)]
    ):
        tile = np.load(tmp_path / name)
        volts = digits[:, tile["inputs"]] / 3 * 0.2
        lines = xb.solve(tile["target"], volts).numpy().reshape(100, -1, *significances.shape)
        reference = volts.sum(1)[:, None, None] * tile.get("adc_reference", np.zeros(1))[:, None]
        low, high = (tile[end].reshape(-1, 3) for end in ("adc_low", "adc_high"))
        step = (high - low) / 127
        sensed = np.rint((lines @ significances[-1] - reference - low) / step).clip(0, 127) * step + low
        amperes = sensed @ significances[:, 0] + volts @ tile["coefficients"] + tile["constant"]
        y[:, tile["outputs"]] += tile["gain"] * amperes * worth * entry["full_scale"] / 0.2
    assert manifest["format"] == 2
    assert_near(chip(x), torch.from_numpy(y), 1e-9)


@pytest.mark.long
@pytest.mark.parametrize("others", [{"encoding": "differential"}, {"write_noise": 0.01, "adc_bits": 9}])
def test_tuning_keeps_the_cells_on_their_levels_and_gains(others):
    model = nn.Sequential(nn.Linear(24, 24), nn.ReLU(), nn.Linear(24, 6)).requires_grad_(False)
    sample, x = correlated(1500, 24).float().split(1000)
    hardware = HW(levels=4, weight_slices=3, dac_bits=8, input_slices=2, **others)
    chip = xb.convert(model, hardware, defects=0.4, mitigation="rs+fit", calibration=sample)
    tuned = xb.tune(chip, sample, steps=200)
    assert (tuned(x) - model(x)).norm() < (chip(x) - model(x)).norm() and tuned[0].tuned_steps == 200
    array = tuned[0].array
    asked = (array.conductance if array.target is None else array.target)[~array.stuck]
    assert len(asked.unique()) == 4 and torch.equal(array.stuck, chip[0].array.stuck)


@pytest.mark.parametrize("encoding", ["offset", "differential"])
@pytest.mark.parametrize("mitigation", ["none", "pm", "fit"])
def test_a_trainable_model_gets_the_float_gradient_from_good_slices(encoding, mitigation):
    hardware = HW(**NO_WIRES, encoding=encoding, levels=4, weight_slices=5, dac_bits=12, input_slices=3)
    model, x = nn.Linear(9, 4), torch.randn(200, 9)
    twin = xb.trainable(model, hardware, mitigation=mitigation).train()
    for each in (model, twin):
        each(x).square().sum().backward()
    assert_near(twin.weight.grad, model.weight.grad, 0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weight_slices": 4}, "weight_slices=4 needs cells with levels"),
        ({"input_slices": 8}, "input_slices=8 needs a DAC"),
        ({"input_slices": 5, "dac_bits": 8}, "none of the dac_bits=8; choose from 1, 2, 3, 4, 8"),
        ({"input_slices": 9, "dac_bits": 8}, "none of the dac_bits=8"),
        ({"input_slices": 2, "dac_bits": 32}, "dac_bits of at most 24"),
        ({"weight_slices": 4, "levels": 256}, "more than 24 bits a weight"),
        ({"weight_slices": 8, "levels": 2, "tile": (8, 4)}, r"8 weight_slices\) must be at least 8"),
        ({"weight_slices": 0}, "weight_slices must be at least 1"),
    ],
)
def test_settings_that_cannot_go_together(changes, message):
    with pytest.raises(ValueError, match=message):
        HW(**changes)
