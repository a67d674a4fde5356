"""`auto` against every fixed choice."""

import pytest
import torch
from helpers import HW, correlated, network, same_state
from torch import nn

import torch_xbar as xb

EIGHT_BITS = HW(dac_bits=8, adc_bits=8, subtract="analog")
HARDWARE = {
    "default": HW(),
    "converters": EIGHT_BITS,
    "noisy pairs": HW.preset("rram-wan", encoding="differential", dac_bits=8, input_scale="vector"),
}
INPUTS = {
    "white": lambda: torch.randn(2000, 96),
    "rectified": lambda: correlated(2000, 96).float(),
    "outliers": lambda: torch.randn(2000, 96) ** 3 + 100 * (torch.arange(96) == 7),
}


def error(layer, x, *args, **options):
    chip = xb.convert(layer, *args, calibration=x[:1500], **options)
    with torch.no_grad():
        return float((chip(x[1500:]) - layer(x[1500:])).square().mean() / layer(x).var(0).mean()) ** 0.5


@pytest.mark.long
@pytest.mark.parametrize("budget", [0, 0.1])
@pytest.mark.parametrize("inputs", INPUTS)
@pytest.mark.parametrize("hardware", HARDWARE)
def test_it_is_never_clearly_worse_than_a_fixed_choice(hardware, inputs, budget):
    layer, x = nn.Linear(96, 100), INPUTS[inputs]()
    fixed = [first + last for first in ("", "eq+", "eq+rot+") for last in ("rs+oc+pm", "rs+fit+oc")]
    auto, *others = (
        error(layer, x, HARDWARE[hardware], defects=0.08, mitigation=each, budget=budget)
        for each in ("auto", *fixed)
    )
    assert auto < 1.15 * min(others) + 0.003


def test_each_layer_takes_only_the_digital_work_that_helps_it():
    model, x = nn.Sequential(nn.Linear(64, 64), nn.BatchNorm1d(64), nn.Linear(64, 32)), torch.randn(2000, 64)
    x[:, 7] += 200
    model[1].momentum = 1
    model(x)
    chip = xb.convert(model.eval(), EIGHT_BITS, defects=0.02, mitigation="auto", calibration=x)
    table = xb.summary(chip)
    assert ["eq" in row.mitigation for row in table] == [True, False] and all(row.is_auto for row in table)
    assert f"Auto chose {table.rows[1].mitigation}: 2" in str(table) and "Mitigation auto:" in str(table)


@pytest.mark.parametrize("budget", [0, 0.03])
def test_it_keeps_to_the_budget(budget):
    chip = xb.convert(
        nn.Linear(40, 25), defects=0.2, mitigation="auto", budget=budget, calibration=torch.randn(300, 40)
    )
    assert xb.summary(chip).rows[0].digital_macs == round(1000 * budget)
    assert (chip.array.compensation is None) == (budget == 0)


@pytest.mark.parametrize(("budget", "taken"), [(0, r"rs\+fit$"), (0.1, r"rs\+fit\+oc$")])
def test_without_data_it_says_what_it_took(budget, taken):
    with pytest.warns(UserWarning, match=f"no calibration data to choose by.*{taken}"):
        xb.convert(network(), defects=0.05, mitigation="auto", budget=budget)


def test_repair_chooses_again():
    layer, x = nn.Linear(64, 16), torch.randn(500, 64)
    chip = xb.convert(layer, EIGHT_BITS, mitigation="auto", calibration=x)
    assert "eq" not in chip.mitigation and "eq" in xb.repair(chip, calibration=x + 100).mitigation
    assert not xb.repair(chip, mitigation="pm", calibration=x).is_auto


def test_the_chip_does_not_depend_on_the_threads():
    model, x, threads, chips = network(), torch.randn(200, 3, 4, 4) + 9, torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            chips.append(xb.convert(model, EIGHT_BITS, defects=0.1, mitigation="auto", calibration=x))
    finally:
        torch.set_num_threads(threads)
    assert same_state(*chips) and "eq" in chips[0][0].mitigation


def test_it_stands_alone():
    with pytest.raises(ValueError, match="auto chooses all of a layer's methods itself"):
        xb.Mitigation.parse("rs+auto")


def test_a_sweep_varies_it_and_the_input_scale(tmp_path):
    model, train, test = xb.models.digits_net(), xb.data.digits(train=True), xb.data.digits()
    grid = {"mitigation": "auto", "budget": 0, "defects": 0.05, "input_scale": ["layer", "vector"]}
    results = xb.sweep(model, test, grid, hardware=EIGHT_BITS, calibration=train, out=tmp_path / "rows.jsonl")
    shared, own = xb.read_results(tmp_path / "rows.jsonl").rows
    assert all(row["mitigation"] == "auto" and row["accuracy"] > 0.95 for row in results)
    assert own["digital_share"] > shared["digital_share"]


def test_the_errors_of_earlier_layers_do_not_hide_a_gain():
    model, x = nn.Sequential(nn.Linear(64, 64), nn.Linear(64, 32)), torch.randn(2000, 64)
    model[0].bias.data[7] = 12
    hardware = {"0": HW(read_noise=0.3), "1": EIGHT_BITS}
    with pytest.warns(UserWarning, match="read noise"):
        chip = xb.convert(model, hardware, mitigation={"0": "pm", "1": "auto"}, calibration=x)
    assert "eq" in chip[1].mitigation
