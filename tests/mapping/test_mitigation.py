"""The mapping methods, seen from outside: through tiles, outputs and independent solutions."""

import itertools
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import ALL_METHODS, HW, IDEAL_WIRES, bits, correlated, linear, only_tile, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from references import error, lu_currents
from scipy.optimize import lsq_linear
from torch import nn

import torch_xbar as xb
from torch_xbar.mapping import pieces
from torch_xbar.mapping.layout import Inputs
from torch_xbar.mapping.least_squares import OutputError
from torch_xbar.mapping.tiling import Tiling


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("hardware", [HW(), HW(spare_rows=2), HW(encoding="differential")])
@pytest.mark.parametrize("in_between", [False, True])
def test_row_shuffling_is_optimal(seed, hardware, in_between):
    torch.manual_seed(seed)
    layer = linear(6 - hardware.spare_rows, 4)
    plain = only_tile(xb.convert(layer, hardware, mitigation="none"))
    target = dict(zip(plain.inputs.tolist(), plain.conductance, strict=True))
    defects = 0.35
    if in_between:
        states = torch.empty(plain.stuck.shape, dtype=torch.float64).uniform_(5e-6, 6e-5)
        states[torch.rand(states.shape) > 0.35] = torch.nan
        defects = xb.DefectMap.from_grid(states.numpy(), unit="S")
    tile = only_tile(xb.convert(layer, hardware, defects=defects, mitigation="rs", seed=seed))

    def cost(inputs):
        lines = [(r, i) for r, i in enumerate(inputs) if i >= 0]
        return sum(float((target[i] - tile.conductance[r])[tile.stuck[r]].abs().sum()) for r, i in lines)

    assert sorted(tile.inputs.tolist()) == sorted(plain.inputs.tolist())
    best = min(map(cost, set(itertools.permutations(plain.inputs.tolist()))))
    assert cost(tile.inputs.tolist()) == pytest.approx(best, rel=1e-9)


@settings(max_examples=60)
@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 12)),
    tile=st.none() | st.tuples(st.integers(4, 20), st.integers(2, 9)),
    encoding=st.sampled_from(["offset", "differential"]),
    cell=st.sampled_from(
        [HW(r_wire=20), HW(memristor=xb.Sinh(0.15)), HW.paper(), HW(levels=5, write_noise=0.3)]
    ),
    spare_rows=st.sampled_from([0, 3]),
    defects=st.builds(xb.Defects, st.sampled_from([0, 0.1, 0.5, 1]), st.sampled_from([0, 0.2, 1])),
    mitigation=st.sampled_from(ALL_METHODS),
    calibrated=st.booleans(),
)
def test_stuck_cells_never_move_and_the_rest_stay_in_range(
    shape, tile, encoding, cell, spare_rows, defects, mitigation, calibrated
):
    hardware = cell.replace(tile=tile, encoding=encoding, spare_rows=spare_rows)
    layer, x = linear(*shape), uniform(40, shape[0])
    chip = xb.convert(
        layer, hardware, defects=defects, mitigation=mitigation, calibration=x if calibrated else None
    )
    plain = xb.convert(layer, hardware, defects=defects, mitigation="none")
    for ours, theirs in zip(chip.tiles(), plain.tiles(), strict=True):
        assert torch.equal(ours.stuck, theirs.stuck)
        assert torch.equal(ours.conductance[ours.stuck], theirs.conductance[ours.stuck])
        assert hardware.g_off <= ours.conductance.min() <= ours.conductance.max() <= hardware.g_on
        assert tile is None or (len(ours.conductance) <= tile[0] and ours.conductance.shape[1] <= tile[1])
    cells = sum(part.stuck.numel() for part in chip.tiles())
    stuck = torch.cat([part.conductance[part.stuck] for part in chip.tiles()])
    assert len(stuck) == round(defects.rate * cells)
    assert (stuck == hardware.g_on).sum() == round(defects.on_fraction * len(stuck))
    assert ((stuck == hardware.g_on) | (stuck == hardware.g_off)).all()
    assert xb.summary(chip).digital_share <= 0.1
    assert chip(x).isfinite().all()


def test_defects_are_uniform_and_differ_between_layers_and_seeds():
    model = nn.Sequential(linear(130, 130), linear(130, 130))
    masks = [
        layer.array.stuck[0].double()
        for seed in (0, 1)
        for layer in xb.convert(model, HW(tile=None), defects=0.3, mitigation="none", seed=seed)
    ]
    for first, second in itertools.combinations(masks, 2):
        assert float((first * second).mean()) == pytest.approx(0.09, abs=0.01)
    quarters = masks[0].view(2, 65, 2, 65).mean((1, 3))
    assert (quarters - 0.3).abs().max() < 0.03


def test_pm_gives_the_ideal_currents_under_a_uniform_input():
    layer, hardware = linear(120, 30), HW(r_wire=5)
    ideal = only_tile(xb.convert(layer, IDEAL_WIRES, mitigation="none")).conductance
    chip = xb.convert(layer, hardware, defects=0.1, mitigation="pm")
    tile, span = only_tile(chip), xb.summary(chip).rows[0].range_used
    narrowed = hardware.g_off + (ideal - hardware.g_off) * span
    currents = xb.solve_nodes(tile.conductance, torch.ones(120), hardware).cell_current
    assert 0.2 < span < 0.7
    assert error(currents[~tile.stuck], narrowed[~tile.stuck]) < 1e-4
    # No wider window would do: some cell is already fully on.
    assert float(tile.conductance[~tile.stuck].max()) == pytest.approx(hardware.g_on, rel=1e-4)


def test_pm_changes_nothing_on_ideal_wires():
    layer = linear(20, 9)
    plain, mapped = (
        only_tile(xb.convert(layer, IDEAL_WIRES, defects=0.2, mitigation=m)) for m in ("none", "pm")
    )
    assert error(mapped.conductance, plain.conductance) < 1e-12


@pytest.mark.parametrize(
    "hardware", [HW(), HW(encoding="differential"), HW.paper(), HW(memristor=xb.Sinh(0.25))]
)
@pytest.mark.parametrize("calibrated", [False, True])
def test_each_method_adds_bits(hardware, calibrated):
    layer, x = linear(64, 32), uniform(300, 64)
    options = {"defects": 0.05, "calibration": uniform(1000, 64) if calibrated else None}
    got = {
        name: bits(layer, x, hardware, mitigation=name, **options)
        for name in ("none", "rs", "oc", "oc+pm", "rs+fit")
    }
    assert got["rs"] > got["none"] + 0.3
    assert got["oc"] > got["none"] + 0.5
    assert got["oc+pm"] > max(got["oc"] + 0.5, 7.5 * calibrated)
    assert got["rs+fit"] > got["rs"]


@pytest.mark.parametrize("method", ["oc", "oc-a"])
@pytest.mark.parametrize("encoding", ["offset", "differential"])
def test_compensating_every_defect_on_ideal_wires_is_exact(method, encoding):
    layer, x = linear(40, 9), uniform(50, 40)
    mitigation, hardware = (
        xb.Mitigation.parse(method, budget=1),
        IDEAL_WIRES.replace(encoding=encoding, tile=(16, 8)),
    )
    for calibration in (None, x):
        chip = xb.convert(layer, hardware, defects=0.3, mitigation=mitigation, calibration=calibration)
        assert error(chip(x), layer(x)) < 1e-6
        assert xb.summary(chip).rows[0].uncompensated == 0


def test_compensation_b_is_the_least_squares_fit():
    layer, x = linear(32, 6), correlated(3000, 32)
    options = {"defects": 0.1, "calibration": x}
    plain, chip = (xb.convert(layer, HW(r_wire=30), mitigation=name, **options) for name in ("none", "oc"))
    missing, left = (layer(x) - plain(x)).numpy(), (layer(x) - chip(x)).numpy()
    for column, rows in enumerate(chip.array.compensation.compensated[0].T):
        features = np.c_[x[:, rows], np.ones(len(x))]
        best = np.linalg.lstsq(features, missing[:, column], rcond=None)[1][0]
        assert best <= np.square(left[:, column]).sum() < 1.01 * best


def test_the_budget_goes_to_the_most_harmful_cells_of_the_whole_layer():
    layer, hardware = linear(40, 10), IDEAL_WIRES.replace(tile=(16, 8))
    plain = xb.convert(layer, hardware, defects=0.3, mitigation="none")
    chip = xb.convert(layer, hardware, defects=0.3, mitigation=xb.Mitigation.parse("oc", budget=0.05))
    probes = torch.eye(40, dtype=torch.float64)
    before, after = ((each(probes) - layer(probes)).abs().flatten() for each in (plain, chip))
    assert xb.summary(chip).digital_share == 0.05
    assert float(after.max()) == pytest.approx(float(before.sort(descending=True).values[20]))


def test_compensation_stays_tame_with_too_little_data():
    layer, x = linear(64, 16), uniform(200, 64)
    assert bits(layer, x, defects=0.1, calibration=uniform(2, 64)) > 9


def test_spare_rows_help_only_with_row_shuffling():
    layer, x = linear(32, 8), uniform(300, 32)
    got = {
        (spare, name): bits(layer, x, HW(spare_rows=spare), defects=0.1, mitigation=name)
        for spare in (0, 32)
        for name in ("pm", "rs+pm")
    }
    assert got[32, "rs+pm"] > got[0, "rs+pm"] + 2
    assert got[32, "pm"] == pytest.approx(got[0, "pm"], abs=0.7)


def test_the_bounded_fit_matches_scipy():
    x, weights = correlated(4000, 24).float(), uniform(1, 24, 5)
    low = uniform(1, 24, 5) - 0.5
    high = low + (torch.rand(1, 24, 5) > 0.2) * 1.5
    objective = OutputError(weights, Inputs(x.T, float(x.max()), False), Tiling(1, 24, 5, HW()))
    ours = objective.minimise(low, high, 400)[0].numpy()
    centred = (x - x.mean(0)).double().numpy()
    assert (low[0].numpy() <= ours).all() and (ours <= high[0].numpy()).all()
    for column in range(5):
        wanted = centred @ weights[0, :, column].numpy()
        best = lsq_linear(centred, wanted, (low[0, :, column].numpy(), high[0, :, column].numpy() + 1e-9))
        assert np.square(centred @ ours[:, column] - wanted).sum() / 2 == pytest.approx(best.cost, rel=0.02)


@pytest.mark.parametrize("hardware", [HW(), HW(tile=None, r_wire=15), HW.paper()])
@pytest.mark.parametrize("encoding", ["offset", "differential"])
def test_fit_uses_the_correlations_and_no_digital_help(hardware, encoding):
    layer, x, hardware = linear(96, 16), correlated(300, 96), hardware.replace(encoding=encoding)
    options = {"defects": 0.2, "calibration": correlated(2000, 96)}
    chip = xb.convert(layer, hardware, mitigation="rs+fit", **options)
    fitted = xb.bit_accuracy(layer(x), chip(x))
    assert fitted > bits(layer, x, hardware, mitigation="rs+pm", **options) + 1
    assert fitted > bits(layer, x, hardware, mitigation="rs+fit", defects=0.2) + 0.5
    assert xb.summary(chip).digital_share == 0
    assert chip.array.compensation is None


def test_fit_cancels_the_wires_exactly():
    layer, hardware = linear(100, 20), HW(r_wire=3, encoding="differential")
    chip = xb.convert(layer, hardware, mitigation="fit")
    response = lu_currents(only_tile(chip).conductance, np.eye(100), hardware)
    realised = (response[:, 0::2] - response[:, 1::2]) * chip.periphery.gain.numpy()
    assert error(realised, layer.weight.T) < 1e-3


def test_fit_undoes_an_earlier_layer_s_error():
    model = nn.Sequential(linear(8, 48), linear(48, 4))
    x, options = uniform(500, 8), {"defects": {"0": 0.2}, "calibration": uniform(2000, 8)}
    alone = bits(model, x, mitigation={"0": "pm", "1": "pm"}, **options)
    assert bits(model, x, mitigation={"0": "pm", "1": "fit"}, **options) > alone + 3


def test_fit_joins_batches_only_along_a_batch_dimension():
    x = [torch.randn(2, 50) for _ in range(3)]
    layer = nn.Conv1d(2, 3, 3)
    assert error(xb.convert(layer, mitigation="fit", calibration=x)(x[0]), layer(x[0])) < 1e-3


@pytest.mark.parametrize(
    ("text", "canonical"), [("PM + rs+OC", "rs+oc+pm"), (" None ", "none"), ("oc-A+fit", "fit+oc-a")]
)
def test_mitigations_parse_in_any_order_and_case(text, canonical):
    assert str(xb.Mitigation.parse(text)) == canonical


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mitigation": "rs+occ"}, "did you mean 'oc'"),
        ({"mitigation": "none+rs"}, "unknown mitigation"),
        ({"mitigation": "fit+pm"}, "takes the place of pm"),
        ({"mitigation": "oc+oc-a"}, "two forms"),
        ({"defects": 1.5}, "rate must be at least 0 and at most 1"),
        ({"defects": float("nan")}, "rate must be finite"),
        ({"defects": "10"}, "0% to 100%"),
        ({"defects": {5: xb.DefectMap.from_cells([(0, 0, "on")])}}, "tile number"),
        ({"calibration": torch.full((3, 4), torch.nan)}, "NaN"),
        ({"calibration": torch.ones(3, 5)}, r"must be \[..., 4\]"),
    ],
)
def test_bad_requests_name_the_cause(options, message):
    with pytest.raises((ValueError, OSError), match=message):
        xb.convert(linear(4, 3), **options)


@pytest.mark.parametrize("ohms", [15e3, 5e3, 1e3])
def test_fit_clips_nothing_when_every_defect_is_compensated(ohms):
    layer, x = linear(32, 8), uniform(256, 32).abs()
    defects = xb.DefectMap.from_cells([(3, 2, ohms), (20, 5, ohms)], index_base=0, unit="ohm")
    assert (
        error(xb.convert(layer, defects=defects, mitigation="rs+fit+oc", calibration=x)(x), layer(x)) < 1e-4
    )


@pytest.mark.parametrize("mitigation", ["fit", "rs+oc+pm"])
def test_idle_rows_do_not_disturb_the_trim(mitigation):
    layer, x = linear(64, 8), uniform(256, 64).abs()
    without, spare = (
        bits(layer, x, HW(memristor=xb.TaOx(), spare_rows=rows), mitigation=mitigation, calibration=x[:16])
        for rows in (0, 64)
    )
    assert spare == pytest.approx(without, abs=0.3)


def test_row_shuffling_sees_nonlinear_cells_as_pm_does():
    layer, x = linear(32, 16), uniform(256, 32).abs()
    hardware = HW(transistor=xb.Transistor(gain=1e-5), r_off=45e3)
    plain, shuffled = (
        bits(layer, x, hardware, defects=0.1, mitigation=m, calibration=x) for m in ("pm", "rs+pm")
    )
    assert shuffled > plain + 1


def test_fit_gives_a_wide_layer_as_many_vectors_as_a_narrow_one():
    model, x = nn.Sequential(nn.Linear(12, 12), nn.Linear(12, 20_000)), torch.randn(1000, 12)
    options = {"defects": {"0": 0.1}, "mitigation": {"0": "none", "1": "fit"}, "calibration": x}
    with mock.patch.object(pieces, "Correlations", wraps=pieces.Correlations) as spy:
        chip = xb.convert(model, HW(encoding="differential"), **options)
    assert spy.call_args.args[0].vectors.shape == (12, 1000)
    # It is linear, so the second layer can undo nearly all that the first one's stuck cells do.
    errors = (
        (chip[0](x) - model[0](x)).norm() / model[0](x).norm(),
        (chip(x) - model(x)).norm() / model(x).norm(),
    )
    assert errors[1] < errors[0] / 3
