"""Layers that are built directly, and the weight that a layer really applies."""

import pytest
import torch
import torch.nn.functional as F
from helpers import ALL_METHODS, PERFECT, assert_near
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torch_xbar as xb

LAYERS = [
    (xb.XbarLinear, nn.Linear, (8, 4, False), (5, 8)),
    (xb.XbarConv1d, nn.Conv1d, (4, 6, 3, 2), (2, 4, 9)),
    (xb.XbarConv2d, nn.Conv2d, (4, 6, 3, 1, 1, 1, 2, True, "reflect"), (2, 4, 5, 5)),
    (xb.XbarConv3d, nn.Conv3d, (2, 3, 2), (2, 3, 3, 3)),
    (xb.XbarConvTranspose, nn.ConvTranspose2d, (4, 2, (3, 3), 2), (2, 4, 3, 3)),
]


@pytest.mark.parametrize(("kind", "like", "arguments", "shape"), LAYERS)
def test_a_layer_is_built_like_torchs_and_takes_its_state(kind, like, arguments, shape):
    x, options = torch.randn(shape, dtype=torch.float64), {"defects": "20%", "mitigation": "rs", "seed": 3}
    layers = []
    for build in (
        lambda **more: kind(*arguments, hardware=PERFECT, **more),
        lambda **more: like(*arguments, **more),
    ):
        torch.manual_seed(1)
        layers.append(build(dtype=torch.float64))
    assert_near(layers[0](x), layers[1](x))

    trained, layer = like(*arguments).double(), kind(*arguments, dtype=torch.float64, **options)
    nn.Sequential(layer).load_state_dict(nn.Sequential(trained).state_dict())
    assert torch.equal(layer(x), xb.convert(trained, **options)(x))
    assert next(nn.Sequential(layer).parameters()).dtype == torch.float64


def test_a_built_layer_saves_ages_and_is_calibrated(tmp_path):
    def build():
        return nn.Sequential(
            xb.XbarLinear(20, 20, defects=0.1), nn.ReLU(), xb.XbarLinear(20, 20, defects=0.1)
        )

    model, x = build(), torch.randn(50, 20)
    assert not torch.equal(model[0].array.stuck, model[2].array.stuck)
    assert (model[0].in_features, model.training) == (20, True)
    xb.save(model, tmp_path / "chip")
    assert torch.equal(xb.load(build(), tmp_path / "chip")(x), model(x))
    assert all(row.calibrated for row in xb.summary(xb.repair(xb.age(model, drift=0.1), calibration=x)))


def test_bad_requests_name_their_cause():
    layer = xb.XbarLinear(4, 3)
    before = layer.effective_weight()
    for work, message in [
        (lambda: layer.load_state_dict(nn.Linear(5, 3).state_dict()), r"\[3, 4\], not \[3, 5\]"),
        (lambda: layer.load_state_dict({"weight": torch.full((3, 4), torch.nan)}), "NaN"),
        (lambda: xb.XbarConvTranspose(2, 2, 3), "a size for each dimension"),
        (lambda: xb.XbarLinear(4, 3, device="meta"), "real weights"),
        (lambda: xb.XbarLinear(4, 3, defects="110%"), "0% to 100%"),
    ]:
        with pytest.raises(ValueError, match=message):
            work()
    assert torch.equal(layer.effective_weight(), before)


@settings(max_examples=25)
@given(st.sampled_from(ALL_METHODS), st.sampled_from(["offset", "differential"]), st.booleans())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_effective_weight_is_what_the_chip_multiplies_by(mitigation, encoding, calibrated):
    layer, x = nn.Conv2d(4, 6, 2, groups=2).double(), torch.randn(9, 4, 4, 4).double()
    hardware = xb.Hardware(tile=(5, 4), r_wire=30, encoding=encoding, spare_rows=1, weight_scale="tile")
    options = {"defects": 0.2, "mitigation": mitigation, "calibration": x if calibrated else None}
    chip = xb.convert(layer, hardware, **options)
    assert_near(F.conv2d(x, chip.effective_weight(), groups=2), chip(x) - chip(0 * x), 1e-9)
    noise = 0.1
    if "fit" in mitigation:  # it would choose other weights for noise, and tries other scales with any ADC
        noise, chip = 0, xb.convert(layer, hardware.replace(adc_bits=40), **options)
    rough = xb.convert(layer, hardware.replace(adc_bits=4, read_noise=noise, subtract="analog"), **options)
    assert_near(rough.effective_weight(), chip.effective_weight(), 1e-9)


def test_the_effective_weight_of_nonlinear_cells_is_their_best_line():
    layer, x = nn.Linear(40, 6, bias=False), torch.randn(2000, 40)
    chip = xb.convert(layer, xb.Hardware.paper(), defects=0.1, mitigation="none", calibration=x)
    assert_near(chip.effective_weight(), torch.linalg.lstsq(x, chip(x)).solution.T, 0.02)
