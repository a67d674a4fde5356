"""One weight scale for each tile, or for each column."""

import pytest
import torch
from helpers import ALL_METHODS, HW, NO_WIRES, assert_near, linear, uniform
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torch_xbar as xb

ERRORS = [{"dac_bits": 8}, {"adc_bits": 8}, {"levels": 64}, {"write_noise": 0.01}, {"read_noise": 0.01}]


def scales(hardware):
    return len(xb.convert(linear(30, 6), hardware, calibration=uniform(50, 30)).periphery.gain.unique())


@pytest.mark.parametrize("errors", ERRORS)
def test_the_default_is_by_column_wherever_errors_are_added(errors):
    assert (scales(HW()), scales(HW(weight_scale="column"))) == (1, 6)
    assert (scales(HW(**errors)), scales(HW(**errors, weight_scale="tile"))) == (6, 1)


@pytest.mark.parametrize("mitigation", ["rs+oc+pm", "rs+oc-a+pm", "rs+fit+oc"])
@pytest.mark.parametrize(
    "hardware", [HW(dac_bits=8, adc_bits=8, subtract="analog"), HW(write_noise=0.01), HW(levels=128)]
)
@torch.no_grad()
def test_a_batch_norm_does_not_magnify_the_errors_of_a_faint_filter(hardware, mitigation):
    model, x = (
        nn.Sequential(nn.Conv2d(3, 16, 5, bias=False), nn.BatchNorm2d(16, momentum=None)),
        torch.randn(64, 3, 12, 12),
    )
    model[0].weight[::4] *= 1e-9
    model[0].weight[1] = 0
    model(x)

    def error(scale):
        own = hardware.replace(weight_scale=scale)
        chip = xb.convert(model.eval(), own, defects=0.05, mitigation=mitigation, calibration=x)
        return (chip(x) - model(x)).norm() / model(x).norm()

    assert error(None) < 0.1
    assert "fit" in mitigation or error("tile") > 0.2  # fit always chooses each column's scale


@settings(max_examples=40)
@given(
    st.sampled_from(ALL_METHODS), st.sampled_from(["offset", "differential"]), st.booleans(), st.booleans()
)
def test_perfect_cells_give_the_weights_however_the_columns_differ(mitigation, encoding, fixed, calibrated):
    layer, x = linear(21, 9), uniform(60, 21)
    sizes = torch.logspace(0, -8, 9, dtype=torch.float64)[:, None]
    layer.weight *= sizes
    hardware = HW(**NO_WIRES, tile=(12, 8), encoding=encoding, fixed_tiles=fixed, weight_scale="column")
    chip = xb.convert(layer, hardware, mitigation=mitigation, calibration=x if calibrated else None)
    assert_near(chip.effective_weight() / sizes, layer.weight / sizes, 1e-4)


def test_it_is_saved_and_swept_and_checked(tmp_path):
    layer, hardware = linear(8, 4), HW(levels=16, weight_scale=" Tile")
    hardware.save(tmp_path / "hardware.toml")
    xb.save(xb.convert(layer, hardware), tmp_path / "chip")
    assert HW.load(tmp_path / "hardware.toml") == xb.load(layer, tmp_path / "chip").hardware == hardware
    grid = {"size": 16, "levels": 16, "weight_scale": ["tile", "column", None]}
    tile, column, default = (row["bits"] for row in xb.sweep_vmm(grid, progress=False).rows)
    assert tile < column == default
    with pytest.raises(ValueError, match="weight_scale"):
        HW(weight_scale="row")


def test_training_has_the_gradient_of_each_column_s_scale():
    """With stuck cells and no mitigation, a column's largest weight sets how wrong they are."""
    layer, x = linear(6, 3).requires_grad_(), uniform(5, 6)
    net = xb.trainable(layer, HW(**NO_WIRES, weight_scale="column"), defects=0.3).eval()
    (weight,) = net.parameters()
    (gradient,) = torch.autograd.grad(net(x).sum(), weight)
    for place in [(0, int(weight[0].argmax())), (1, int(weight[1].argmin())), (2, 0)]:
        ends = []
        with torch.no_grad():
            for step in (1e-6, -2e-6, 1e-6):
                weight[place] += step
                ends.append(float(net(x).sum()))
        assert float(gradient[place]) == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("encoding", ["offset", "differential"])
@pytest.mark.parametrize(("mitigation", "rate"), [("pm", 0), ("rs+oc+pm", 0.05)])
def test_pm_by_column_also_suits_inputs_that_are_not_uniform(encoding, mitigation, rate):
    layer, x = linear(128, 128), uniform(300, 128).relu()

    def bits(scale):
        hardware = HW(encoding=encoding, weight_scale=scale)
        return xb.bit_accuracy(layer(x), xb.convert(layer, hardware, defects=rate, mitigation=mitigation)(x))

    assert bits("column") > bits("tile") + 0.7
