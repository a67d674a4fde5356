"""Spreads, levels, presets and drift, against the published formulas. Those are in µS and seconds."""

import json
import pickle

import numpy as np
import pytest
import torch
from helpers import ALL_METHODS, CELLS, HW, NO_WIRES, bits, correlated, linear, same_state, uniform
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_xbar as xb
from torch_xbar._util.settings import columns as columns_of
from torch_xbar.circuit.hardware import with_changes

PRESETS = ["rram-wan", "rram-milo", "rram-cmo", "pcm"]
DAY = 86_400
WAN = {
    0: (0.348, 16.030, -43.853, 45.393, -16.815),
    DAY: (0.701, 22.086, -50.773, 47.095, -16.458),
    2 * DAY: (0.782, 20.274, -43.507, 37.062, -11.934),
}
PROGRAMMING = {
    "rram-wan": lambda g: np.polyval(WAN[0][::-1], g / 40),
    "rram-milo": lambda g: 4.782321 - 0.009107 * g,
    "rram-cmo": lambda g: 0.011219 + 0.011290 * g,
    "pcm": lambda g: 0.26348 + 1.9650 * g / 25 - 1.1731 * (g / 25) ** 2,
}
SPREAD = xb.Spread([1e-6, 3e-5, 7e-5], [2e-7, 2e-6, 5e-7])
LEVELS = (5e-6, 9e-6, 2e-5, 3.5e-5, 6e-5)
DEVICES = {name: HW.preset(name) for name in PRESETS} | {
    "spread": HW(write_noise=SPREAD, read_noise=SPREAD, r_wire_bit=3),
    "levels": HW(levels=LEVELS, write_noise=0.01),
    "table": CELLS["table, transistor"].replace(levels=16),
    "own power law": HW(drift=xb.PowerDrift([0, 1e-4], [0.08, 0.03], [0.02, 0.01], 1, 1e6)),
    "own relaxation": HW.paper(
        drift=xb.Relaxation([1, 1e6], [0, 1e-4], [[0, 0], [0, -9e-6]], [[0, 0], [1e-6] * 2])
    ),
}


def striped(name, **changes):
    """Four columns of 20,000 cells, at a quarter, a half, three quarters and all of the range."""
    layer = linear(20_000, 4)
    layer.weight[:] = torch.tensor([0.25, 0.5, 0.75, 1])[:, None]
    return xb.convert(layer, HW.preset(name, tile=(100, 4), **NO_WIRES, **changes), mitigation="none")


def microsiemens(cells):
    return cells.reshape(-1, 4).numpy() * 1e6


def assert_normal(values, mean, sigma):
    assert (np.abs(values.mean(0) - mean) < 0.03 * sigma).all()
    assert values.std(0) == pytest.approx(sigma + 0 * mean, rel=0.025)


@pytest.mark.parametrize("name", PRESETS)
def test_programming_errors_follow_the_published_law(name):
    array = striped(name).array
    target = microsiemens(array.target)[0]
    assert target[3] == pytest.approx({"rram-wan": 40, "rram-milo": 225, "rram-cmo": 88, "pcm": 25}[name])
    assert_normal(microsiemens(array.conductance), target, PROGRAMMING[name](target))


@pytest.mark.parametrize("seconds", [DAY, 2 * DAY])
def test_wan_spreads_without_a_shift(seconds):
    array = xb.age(striped("rram-wan"), seconds=seconds).array
    target, cells = microsiemens(array.target)[0], microsiemens(array.conductance)
    assert_normal(cells, target, np.polyval(WAN[seconds][::-1], target / 40))


@pytest.mark.parametrize("seconds", [1, 60, 3600])
def test_cmo_relaxes(seconds):
    chip, log = striped("rram-cmo"), np.log(seconds)
    change = microsiemens(xb.age(chip, seconds=seconds).array.conductance - chip.array.conductance)
    assert_normal(change, np.full(4, -0.089002 * log), 0.411833 + 0.042011 * log)


@pytest.mark.parametrize("seconds", [1, DAY])
def test_pcm_drifts_by_a_power_law(seconds):
    chip = striped("pcm", r_on=1 / 10e-6, write_noise=0)
    before, after = (microsiemens(each.array.conductance) for each in (chip, xb.age(chip, seconds=seconds)))
    log, exponents = np.log(before[0] / 25), -np.log(after / before) / np.log((seconds + 20) / 20)
    assert_normal(
        exponents, (0.0244 - 0.0155 * log).clip(0.049, 0.1), (-0.0059 - 0.0125 * log).clip(0.008, 0.045)
    )


@pytest.mark.parametrize("exactly", [False, True])
@pytest.mark.parametrize(("name", "seconds"), [("pcm", 0), ("pcm", DAY), ("rram-cmo", 1), ("rram-cmo", 3600)])
def test_read_noise_follows_the_published_law(name, seconds, exactly):
    layer = linear(1, 4).float()
    layer.weight[:, 0] = torch.tensor([0.02, 0.3, 0.6, 1])
    fresh = xb.convert(layer, HW.preset(name, **NO_WIRES), mitigation="none")
    chip = xb.age(fresh, seconds=seconds)
    written, now = (microsiemens(each.array.conductance)[0] for each in (fresh, chip))
    if name == "pcm":
        sigma = (
            now * np.minimum(0.0088 / (written / 25) ** 0.65, 0.2) * np.sqrt(np.log((seconds + 20) / 5e-7))
        )
    else:
        sigma = 0.0277316 * np.log10(now) * np.sqrt(np.log((seconds + 1e-6) / 2e-6))
    with xb.exact(exactly):
        read = (chip(torch.ones(20_000, 1)) + chip.periphery.offset) / chip.periphery.gain
    assert_normal(microsiemens(read), now, sigma)


@pytest.mark.parametrize("name", ["pcm", "rram-cmo"])
def test_time_adds_up_and_stuck_cells_stand_still(name):
    chip = xb.convert(linear(40, 9), HW.preset(name), defects=0.1)
    once, twice = (
        xb.age(chip, seconds=900, seed=1),
        xb.age(xb.age(chip, seconds=100, seed=1), seconds=800, seed=2),
    )
    for key, value in once.array.state_dict().items():
        torch.testing.assert_close(twice.array.state_dict()[key], value, rtol=1e-9, atol=0)
    assert torch.equal(once.stuck_map().nan_to_num(-1), chip.stuck_map().nan_to_num(-1))
    assert not same_state(once, xb.age(chip, seconds=900, seed=2))
    assert once.array.age == 900 and xb.repair(once).array.age == 0


def test_new_defects_leave_cells_beyond_the_range_where_they_are():
    chip = striped("rram-wan")
    assert torch.equal(xb.age(chip).array.conductance, chip.array.conductance)


def test_a_time_that_was_not_measured_is_flagged():
    layer = linear(8, 4)
    for name, seconds, message in (
        ("rram-wan", 3 * DAY, "extrapolated"),
        ("rram-cmo", 0.1, "at 1 s stand in"),
    ):
        with pytest.warns(UserWarning, match=message):
            xb.age(xb.convert(layer, HW.preset(name)), seconds=seconds)
    old = xb.age(xb.convert(layer, HW.preset("pcm")), seconds=DAY)
    with pytest.warns(UserWarning, match="measured from 0 to 86400 s"):
        xb.age(old, seconds=1)
    with pytest.raises(ValueError, match="no law of drift"):
        xb.age(xb.convert(layer, HW.preset("rram-milo")), seconds=1)
    with pytest.raises(ValueError, match="seconds must be at least 0"):
        xb.age(old, seconds=-1)


EVEN_DRIFT = xb.PowerDrift([0, 1e-4], [0.05, 0.05], [0, 0], 1, 1e9)
EVEN_SHIFT = xb.Relaxation([1, 1e6], [0, 1e-4], [[0, 0], [-2e-6, -2e-6]], [[0, 0], [0, 0]])


@pytest.mark.parametrize("drift", [EVEN_DRIFT, EVEN_SHIFT])
@pytest.mark.parametrize(
    "changes",
    [{}, {"encoding": "differential"}, {"adc_bits": 12}, {"adc_bits": 12, "subtract": "analog"}],
    ids=str,
)
def test_rescaling_undoes_an_even_drift_around_compensated_defects(drift, changes):
    layer, x = linear(60, 20), uniform(500, 60) + 0.5
    hardware = HW(drift=drift, tile=(32, 16), **NO_WIRES, **changes)
    chip = xb.convert(layer, hardware, defects=0.04, calibration=x)
    aged = xb.age(chip, seconds=1e6)
    at_once, later = xb.age(chip, seconds=1e6, rescale=True), xb.age(aged, rescale=True)
    assert torch.equal(at_once.array.conductance, aged.array.conductance)
    # A pair has no offset to take the shift of a healthy cell beside a stuck one.
    pair_shifts = drift is EVEN_SHIFT and "encoding" in changes
    assert xb.bit_accuracy(layer(x), aged(x)) < 9.5
    for rescaled in (at_once, later, xb.age(later, rescale=True)):
        assert xb.bit_accuracy(layer(x), rescaled(x)) > (7 if pair_shifts else 10)


@pytest.mark.parametrize("defects", [0, 0.1])
def test_rescaling_helps_pcm(defects):
    layer, x = linear(128, 32), correlated(500, 128)
    chip = xb.convert(
        layer, HW.preset("pcm", encoding="differential"), defects=defects, mitigation="fit", calibration=x
    )
    fresh, aged, rescaled = (
        xb.bit_accuracy(layer(x), each(x))
        for each in (chip, xb.age(chip, seconds=DAY), xb.age(chip, seconds=DAY, rescale=True))
    )
    assert aged + (0.2 if defects else 1) < rescaled < fresh


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:up to")
@settings(max_examples=70)
@given(
    st.sampled_from(sorted(DEVICES)),
    st.sampled_from(ALL_METHODS),
    st.sampled_from(["offset", "differential"]),
    st.sampled_from([{}, {"adc_bits": 9, "dac_bits": 8, "adc_range": 2e-4}, {"spare_rows": 2}]),
    st.integers(1, 30),
    st.booleans(),
)
def test_any_device_works_with_any_setting(
    tmp_path_factory, device, methods, encoding, changes, inputs, calibrated
):
    torch.manual_seed(inputs)
    folder, layer, x = tmp_path_factory.mktemp("chip"), linear(inputs, 7), uniform(200, inputs)
    hardware = DEVICES[device].replace(tile=(16, 8), encoding=encoding, **changes)
    chip = xb.convert(
        layer, hardware, defects=0.05, mitigation=methods, calibration=x if calibrated else None
    )
    target = chip.array.conductance if chip.array.target is None else chip.array.target
    healthy = target[chip.tiling.present() & ~chip.array.stuck]
    low, high = hardware.programmable
    assert low <= healthy.min() and healthy.max() <= high
    if device == "levels":
        assert set(healthy.tolist()) <= set(LEVELS)
    chip = xb.age(chip, 0.01, seconds=1000 * (hardware.drift is not None), rescale=calibrated)
    xb.save(chip, folder / "chip")
    loaded, copied = xb.load(layer, folder / "chip"), pickle.loads(pickle.dumps(chip))
    y = chip(x)
    assert y.isfinite().all() and torch.equal(loaded(x), y) and torch.equal(copied(x), y)
    xb.export(chip, folder / "program")
    (entry,) = json.loads((folder / "program" / "manifest.json").read_text())["layers"]
    assert HW.from_dict(entry["hardware"]) == loaded.hardware == hardware
    if hardware.write_noise and "oc" in methods:
        assert entry["fitted_to_simulated_cells"]


@pytest.mark.parametrize("name", DEVICES)
def test_a_device_comes_back_from_files_and_result_columns(name, tmp_path):
    hardware = DEVICES[name]
    for suffix in ("toml", "json"):
        hardware.save(tmp_path / f"hardware.{suffix}")
        assert HW.load(tmp_path / f"hardware.{suffix}") == hardware
    columns = json.loads(json.dumps(columns_of(hardware)))
    assert with_changes(HW(), columns) == with_changes(HW.preset("pcm"), columns) == hardware


def test_a_file_may_start_from_a_preset(tmp_path):
    assert HW.from_dict({"preset": "pcm", "drift": {"until": 1e7}}).drift.until == 1e7
    table = "[write_noise]\nconductance = [1e-6, 4e-5]\nsigma = [1e-7, 2e-6]"
    (tmp_path / "lab.toml").write_text(f'preset = "RRAM-Wan"\nlevels = [1e-6, 1e-5, 4e-5]\n{table}')
    noise = xb.Spread(np.array([1e-6, 4e-5]), torch.tensor([1e-7, 2e-6], dtype=float))
    assert HW.load(tmp_path / "lab.toml") == HW.preset(
        "rram-wan", write_noise=noise, levels=[1e-6, 1e-5, 4e-5]
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: xb.Spread([4e-5, 1e-6], [1e-6, 1e-6]), "sorted in rising order"),
        (lambda: xb.Spread([1e-6], [1e-7]), "too short"),
        (lambda: xb.Spread([1e-6, 7e-5], [1e-7, 1e-7, 1e-7]), "2 values of conductance but 3 of sigma"),
        (lambda: xb.Spread([1e-6, 7e-5], [1e-7, -1e-7]), "sigma must not be negative"),
        (lambda: xb.Spread([0, 70], [1, 2]), "wrong unit: give siemens"),
        (lambda: xb.Spread([0, 7e-5], [0.01, 0.02]), "not a share"),
        (lambda: xb.Spread(1e-6, 1e-7), "must be a list of numbers"),
        (lambda: HW(write_noise=xb.Spread([0, 0.07], [1e-3, 1e-3])), "check that its unit is right"),
        (lambda: HW(read_noise=xb.Spread([1e-6, 4e-5], [0, 0])), "read_noise covers .* measure the rest"),
        (lambda: HW(write_noise=xb.Spread([1e-5, 7e-5], [0, 0])), "write_noise covers 1e-05"),
        (lambda: HW(write_noise=[1e-6, 2e-6]), "a number or a Spread"),
        (lambda: HW(levels=[2e-5, 1e-5]), "sorted"),
        (lambda: HW(levels=[1e-5]), "too short"),
        (lambda: HW(levels=[10, 20]), "wrong unit"),
        (lambda: HW(levels=[1e-5, 2e-4]), "outside the range"),
        (lambda: HW(r_wire_bit=-1), "at least 0"),
        (lambda: HW(drift=0.02), "a PowerDrift, a Relaxation or None"),
        (lambda: HW.preset("pcm", r_on=1e4), "covers"),
        (lambda: HW.preset("rram_wan"), "did you mean 'rram-wan'"),
        (lambda: xb.PowerDrift([0, 1e-4], [5, 5], [0, 0], 1, 10), "5% is 0.05"),
        (lambda: xb.Relaxation([1, 9], [0, 1e-4], [[0, 0]], [[0, 0]]), "a row for each of 2 times"),
        (
            lambda: HW.from_dict({"read_noise": {"conductance": [0, 1e-4]}}),
            "read_noise: .*'sigma' is missing",
        ),
    ],
)
def test_a_bad_table_names_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_pm_allows_for_bit_lines_of_their_own():
    layer, x = linear(100, 20), torch.ones(1, 100, dtype=float)
    assert bits(layer, x, HW(r_wire=0.2, r_wire_bit=4), mitigation="pm") > 15


@pytest.mark.parametrize("methods", ["pm", "fit"])
@pytest.mark.parametrize("name", ["table", "table, transistor", "bit lines of their own"])
def test_measured_curves_are_mapped_onto_and_take_the_fast_path(name, methods):
    layer, x = linear(40, 10).float(), correlated(400, 40).float()
    plain, chip = (
        xb.convert(layer, CELLS[name], mitigation=each, calibration=x) for each in ("none", methods)
    )
    assert xb.bit_accuracy(layer(x), chip(x)) > xb.bit_accuracy(layer(x), plain(x)) + 1.5
    (row,) = xb.summary(chip, x).rows
    with xb.exact():
        solved = chip(x)
    assert row.path == "expansion" and row.sent_to_solver < 0.5 and xb.bit_accuracy(solved, chip(x)) > 12


def test_a_sweep_varies_time_and_tables_and_resumes(tmp_path):
    layer, x, out = linear(30, 5).float(), uniform(300, 30).float(), tmp_path / "sweep.jsonl"
    own = xb.Spread(np.linspace(0, 3e-5, 9), np.linspace(1e-7, 1e-6, 9))
    grid = {"seconds": [0, DAY], "rescale": [False, True], "write_noise": ["pcm", own, 0.01], "defects": 0.05}
    options = {"hardware": HW.preset("pcm"), "profile": x, "out": out}
    results = xb.sweep(layer, (x, layer(x).argmax(1)), grid, **options)
    written = out.read_bytes()
    assert xb.sweep(layer, (x, layer(x).argmax(1)), grid, **options).rows == results.rows
    assert (
        out.read_bytes() == written and len(results) == 12 and max(map(len, str(results).splitlines())) < 150
    )
    (row,) = results.where(seconds=DAY, rescale=True, write_noise="table")
    chip = xb.age(
        xb.convert(layer, HW.preset("pcm", write_noise=own), defects=0.05), seconds=DAY, rescale=True
    )
    assert row["accuracy"] == xb.evaluate(chip, (x, layer(x).argmax(1))).accuracy
    assert xb.plots.curves(results, "seconds").axes and xb.plots.curves(results, "write_noise").axes
    with pytest.raises(ValueError, match="no law of drift"):
        xb.sweep_vmm({"seconds": [0, 1]})
