"""Arrays of a fixed size, chosen columns, and the kinds of random fault."""

import itertools
import json
import pickle

import numpy as np
import pytest
import torch
from helpers import ALL_METHODS, HW, NO_WIRES, assert_near, bits, correlated, linear, only_tile, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from references import lu_currents
from scipy import ndimage

import torch_xbar as xb
from torch_xbar.mapping.methods.fit.intervals import Fit

pytestmark = pytest.mark.filterwarnings("ignore:up to", "ignore:the ADCs")
ARRAY = HW(tile=(25, 25), fixed_tiles=True)


def scattered(rate=0.06, seed=0):
    return xb.DefectMap.from_grid(
        np.where(np.random.default_rng(seed).random((25, 25)) < rate, "300 uS", "ok")
    )


def from_files(folder, x):
    """The layer's output from its programming files alone, through a sparse LU."""
    (layer,) = json.loads((folder / "manifest.json").read_text())["layers"]
    hardware, y = HW.from_dict(layer["hardware"]), np.tile(layer["bias"], (len(x), 1))
    per_volt = layer["full_scale"] / hardware.v_read
    for name in layer["tiles"]:
        tile = np.load(folder / name)
        volts = np.where(tile["inputs"] >= 0, x.numpy()[:, tile["inputs"]], 0) / per_volt
        amperes = lu_currents(tile["conductance"], volts, hardware)
        if hardware.encoding == "differential":
            amperes = amperes[:, 0:-1:2] - amperes[:, 1::2]
        amperes = amperes + volts @ tile["coefficients"] + tile["constant"]
        columns, used = (
            tile["gain"] * amperes - tile["offset"] * volts.sum(1, keepdims=True),
            tile["outputs"] >= 0,
        )
        y[:, tile["outputs"][used]] += columns[:, used] * per_volt
    return torch.from_numpy(y)


@pytest.mark.parametrize("encoding", ["offset", "differential"])
@pytest.mark.parametrize("methods", ["rs+pm", "rs+fit"])
def test_a_small_layer_finds_the_healthy_part_of_an_array(methods, encoding):
    layer, x = linear(4, 6), uniform(200, 4)
    chip = xb.convert(layer, ARRAY.replace(encoding=encoding), defects=scattered(0.12), mitigation=methods)
    tile = only_tile(chip)
    assert tile.conductance.shape == xb.summary(chip).rows[0].crossbar == (25, 25)
    lines = (tile.outputs >= 0).repeat_interleave(chip.hardware.cells_per_weight).nonzero()[:, 0]
    held = torch.zeros(25, 25, dtype=bool)
    held[(tile.inputs >= 0).nonzero(), lines] = True
    assert not (tile.stuck & held).any() and xb.bit_accuracy(layer(x), chip(x)) > 7.5
    assert (tile.conductance[~held & ~tile.stuck] == ARRAY.g_off).all()


def test_a_layer_spreads_over_two_arrays_and_a_map_names_the_option():
    layer, maps, x = linear(30, 25), [scattered(), scattered(seed=1)], uniform(100, 30)
    assert bits(layer, x, ARRAY, defects=maps) > 7
    for larger in (maps, [xb.DefectMap.from_cells([(0, 0, "ON"), (20, 3, "ON")])] * 2):
        with pytest.raises(ValueError, match="fixed_tiles=True"):
            xb.convert(layer, HW(tile=(25, 25)), defects=larger)
    with pytest.raises(ValueError, match="needs the arrays' size"):
        HW(tile=None, fixed_tiles=True)


def test_spare_columns_serve_random_defects():
    layer, x = linear(32, 8), correlated(500, 32)
    for methods in ("rs+pm", "rs+fit"):
        tight, roomy = (
            bits(
                layer,
                x,
                HW(tile=(32, cols), fixed_tiles=True),
                defects=0.05,
                mitigation=methods,
                calibration=x,
            )
            for cols in (8, 40)
        )
        assert roomy > tight + 1


@pytest.mark.parametrize("encoding", ["offset", "differential"])
def test_choosing_columns_helps_fit(encoding, monkeypatch):
    layer, x = linear(48, 48), correlated(1000, 48)
    options = {"defects": 0.25, "mitigation": "fit", "calibration": x}
    choosing = bits(layer, x, HW(encoding=encoding), **options)
    monkeypatch.setattr(Fit, "choose_columns", lambda self: None)
    assert choosing > bits(layer, x, HW(encoding=encoding), **options) + 0.1


def test_a_sign_turns_a_stuck_cell_to_use():
    layer = linear(8, 1)
    layer.weight[0] = torch.tensor([-1, 1, 0.5, -0.5, 0.2, -0.2, 0, 0])
    chip = xb.convert(
        layer, HW(**NO_WIRES), defects=xb.DefectMap.from_cells([(0, 0, "ON")]), mitigation="fit"
    )
    assert chip.periphery.gain < 0
    assert_near(chip.effective_weight(), layer.weight, 1e-6)


FAULTS = st.builds(
    xb.Defects,
    st.sampled_from([0, 0.1]),
    stuck_on=st.sampled_from([None, 3e-4]),
    stuck_off=st.sampled_from([None, 0]),
    dead_rows=st.sampled_from([0, 0.1]),
    dead_cols=st.sampled_from([0, 0.1]),
    cluster=st.sampled_from([0, 1.5]),
    undetected=st.sampled_from([0, 0.5]),
)
SIZES = st.integers(1, 20)


@pytest.mark.long
@settings(max_examples=60)
@given(
    SIZES,
    SIZES,
    st.sampled_from(ALL_METHODS),
    st.sampled_from(["offset", "differential"]),
    st.booleans(),
    FAULTS,
)
def test_programming_files_tell_where_each_weight_went(
    tmp_path_factory, inputs, outputs, methods, encoding, fixed, faults
):
    torch.manual_seed(inputs)
    folder, layer, x = tmp_path_factory.mktemp("chip"), linear(inputs, outputs), uniform(60, inputs)
    hardware = HW(tile=(12, 9), fixed_tiles=fixed, encoding=encoding, spare_rows=inputs % 2, r_wire=5)
    chip = xb.convert(layer, hardware, defects=faults, mitigation=methods, calibration=x)
    xb.export(chip, folder / "program")
    xb.save(chip, folder / "chip")
    expected = from_files(folder / "program", x)
    for same in (chip, xb.load(layer, folder / "chip"), pickle.loads(pickle.dumps(chip))):
        assert_near(same(x), expected, 1e-7)
    with xb.exact():
        assert_near(chip(x), expected, 1e-7)
    assert_near(xb.repair(chip, calibration=x)(x), expected, 1e-7)


@settings(max_examples=40)
@given(
    SIZES,
    st.sampled_from(["rs+oc+pm", "rs+fit+oc", "fit"]),
    st.sampled_from(["offset", "differential"]),
    st.sampled_from(
        [
            {"adc_bits": 16},
            {"adc_bits": 16, "subtract": "analog"},
            {"memristor": xb.Sinh(0.3)},
            {"levels": 8, "dac_bits": 9},
        ]
    ),
    st.booleans(),
)
def test_the_fast_paths_follow_moved_columns(outputs, methods, encoding, changes, fixed):
    torch.manual_seed(outputs)
    layer, x = torch.nn.Conv1d(6, 2 * outputs, 5, groups=2), torch.randn(20, 6, 12)
    hardware = HW(tile=(12, 9), fixed_tiles=fixed, encoding=encoding, **changes)
    chip = xb.age(
        xb.convert(layer, hardware, defects=0.1, mitigation=methods, calibration=x), drift=0.1, rescale=True
    )
    with xb.exact():
        expected = chip(x)
    assert chip.path() in ("fused", "expansion")
    assert_near(chip(x), expected, 2e-3)


@pytest.mark.parametrize("methods", ["rs+oc+pm", "rs+fit"])
def test_a_layer_in_pieces_keeps_its_columns(methods, monkeypatch):
    monkeypatch.setattr("torch_xbar.mapping.tiling._PIECE_CELLS", 600)
    layer, x = linear(20, 70), uniform(100, 20)
    chip = xb.convert(layer, ARRAY.replace(**NO_WIRES), defects=0.02, mitigation=methods)
    assert len(chip.tiling.pieces()) == 3 and xb.bit_accuracy(layer(x), chip(x)) > 8
    assert sorted(torch.cat([tile.outputs for tile in chip.tiles()]).tolist()) == [-1] * 5 + list(range(70))


def stuck_map(defects, seed=0):
    return xb.convert(linear(100, 60), defects=defects, mitigation="none", seed=seed).stuck_map()[0].numpy()


def test_each_kind_of_fault_leaves_the_same_cells_stuck():
    plain = stuck_map(xb.Defects(0.1))
    beyond = stuck_map(xb.Defects(0.1, stuck_on=4e-4, stuck_off=0, undetected=0.3))
    assert np.array_equal(beyond == 4e-4, plain == HW().g_on) and np.array_equal(
        beyond == 0, plain == HW().g_off
    )
    broken = stuck_map(xb.Defects(0.1, dead_rows=0.03, dead_cols=0.05))
    rows, cols = (broken == 0).all(1), (broken == 0).all(0)
    assert (rows.sum(), cols.sum()) == (3, 3)
    assert np.array_equal(broken[~rows][:, ~cols], plain[~rows][:, ~cols], equal_nan=True)


def test_clusters_are_discs_at_the_same_rate():
    maps = [stuck_map(xb.Defects(0.03, 0.25, cluster=2), seed) for seed in range(40)]
    assert {((each > 0).sum(), (each == HW().g_on).sum()) for each in maps} == {(180, 45)}
    sizes = np.concatenate([np.bincount(ndimage.label(each > 0)[0].ravel())[1:] for each in maps])
    assert np.bincount(sizes).argmax() == 13
    edges = np.mean([np.concatenate([each[0], each[-1], each[:, 0], each[:, -1]]) > 0 for each in maps])
    assert edges == pytest.approx(0.03, rel=0.3)
    assert (stuck_map(xb.Defects(1, cluster=30)) > 0).all()


@pytest.mark.parametrize("methods", ["rs+oc+pm", "rs+fit+oc"])
def test_the_mapping_knows_nothing_of_undetected_cells(methods, tmp_path):
    model, x = torch.nn.Sequential(linear(30, 20), torch.nn.ReLU(), linear(20, 10)), uniform(300, 30)
    healthy, blind, half = (
        xb.convert(model, defects=faults, mitigation=methods, calibration=x)
        for faults in (0, xb.Defects(0.1, undetected=1), xb.Defects(0.1, undetected=0.5))
    )
    for key, value in healthy.state_dict().items():
        if not key.endswith(("stuck", "_extra_state")):
            assert torch.equal(blind.state_dict()[key.replace("conductance", "target")], value), key
    assert xb.summary(blind).rows[0].uncompensated == 60 and xb.summary(half).rows[0].uncompensated == 30
    errors = [(chip(x) - model(x)).norm() for chip in (healthy, half, blind)]
    assert errors == sorted(errors)
    xb.export(half, tmp_path)
    assert np.load(tmp_path / "0.tile0.npz")["stuck"].sum() == 30
    repaired = xb.repair(xb.age(half, xb.Defects(0.05, undetected=1)), calibration=x)
    assert int(repaired[0].array.undetected.sum()) == 60


def test_fit_switches_an_open_column_off():
    layer, x = linear(40, 10), uniform(300, 40)
    chip = xb.convert(layer, defects=xb.Defects(0, dead_cols=0.1), mitigation="fit", calibration=x)
    assert ((chip(x) - layer(x)).norm(dim=0) / layer(x).norm(dim=0)).max() < 1.05


def test_each_kind_of_fault_can_be_swept(tmp_path):
    kinds = {
        "stuck_on": 3e-4,
        "stuck_off": 0,
        "dead_rows": 0.1,
        "dead_cols": 0.1,
        "cluster": 2,
        "undetected": 0.5,
    }
    grids = [
        {"size": 16, "defects": 0.1, "mitigation": "rs+pm"} | dict([kind])
        for kind in [*kinds.items(), ("seed", 0)]
    ]
    results = xb.sweep_vmm(grids, out=tmp_path / "faults.jsonl")
    assert xb.read_results(tmp_path / "faults.jsonl").rows == results.rows
    assert all(first["bits"] != second["bits"] for first, second in itertools.combinations(results, 2))


@pytest.mark.parametrize(
    ("faults", "hardware", "message"),
    [
        ({"stuck_on": 400}, None, "in siemens"),
        ({"stuck_on": 1e-6}, None, "must conduct more"),
        ({"stuck_off": 1e-8}, HW.paper(), r"0 \(open\) or between"),
        ({"dead_rows": 2}, None, "dead_rows must be at least 0 and at most 1"),
    ],
)
def test_a_bad_fault_names_the_cause(faults, hardware, message):
    with pytest.raises(ValueError, match=message):
        xb.convert(linear(4, 4), hardware, defects=xb.Defects(0.1, **faults))


@pytest.mark.parametrize(
    "faults", [xb.Defects(0.15), xb.Defects(0, dead_rows=0.2), xb.Defects(0, dead_cols=0.2)]
)
def test_compensation_does_not_lure_weights_onto_defects_that_can_be_avoided(faults):
    layer, x = linear(8, 4), uniform(200, 8)
    for seed in range(8):
        assert bits(layer, x, ARRAY, defects=faults, mitigation="rs+fit+oc", calibration=x, seed=seed) > 10


def test_a_piece_without_defects_keeps_its_columns(monkeypatch):
    monkeypatch.setattr("torch_xbar.mapping.tiling._PIECE_CELLS", 600)
    assert bits(linear(20, 70), uniform(50, 20), ARRAY, defects={2: scattered(0.01)}, mitigation="fit") > 7


def test_a_line_that_opens_is_found_with_all_its_cells():
    chip = xb.convert(linear(20, 20), defects=xb.Defects(0.2, undetected=0.5), mitigation="none")
    array = xb.age(chip, xb.Defects(0, dead_cols=0.25)).array
    assert torch.equal(array.undetected, chip.array.undetected & (array.conductance > 0))
