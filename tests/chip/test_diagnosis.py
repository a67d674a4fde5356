"""What `convert` says of a chip that answers far from its model, with a cause planted in one layer."""

import warnings

import pytest
import torch
from helpers import HW, NO_WIRES, same_state
from torch import nn

import torch_xbar as xb
from torch_xbar.chip.diagnosis import without_diagnosis

GOOD = HW(dac_bits=8, adc_bits=8, subtract="analog")
PLANTED = {
    "the wires": {"hardware": GOOD.replace(r_wire=60), "mitigation": "rs+oc"},
    "the DACs": {"hardware": GOOD.replace(dac_bits=1)},
    "the ADCs": {"hardware": GOOD.replace(adc_bits=2)},
    "write noise": {"hardware": GOOD.replace(write_noise=0.4)},
    "read noise": {"hardware": GOOD.replace(read_noise=0.4)},
    "the cells' levels": {"hardware": GOOD.replace(levels=2)},
    "the cells' nonlinearity": {"hardware": HW(memristor=xb.Sinh(0.03), **NO_WIRES), "mitigation": "rs+oc"},
    "the stuck cells": {"defects": 0.4},
    "the undetected stuck cells": {"defects": xb.Defects(0.1, undetected=0.9)},
}


def deep():
    return nn.Sequential(
        *(each for _ in range(5) for each in (nn.Linear(64, 64, bias=False), nn.Tanh()))
    ).eval()


def said(model, x, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        xb.convert(model, calibration=x, **options)(x)
    return [str(each.message) for each in caught if "budget of" not in str(each.message)]


@pytest.mark.parametrize("culprit", ["2", "6"])
@pytest.mark.parametrize("cause", PLANTED)
def test_it_names_the_layer_and_the_cause(cause, culprit):
    sound = {"hardware": GOOD, "defects": 0.02, "mitigation": "rs+oc+pm"}
    options = {key: {"*": sound[key], culprit: own} for key, own in (sound | PLANTED[cause]).items()}
    (message,) = said(deep(), torch.randn(512, 64), **options)
    assert f"harm are '{culprit}'. In '{culprit}' the cause is {cause};" in message


@pytest.mark.parametrize("magnified", [True, False])
def test_faint_filters_are_blamed_only_if_they_matter_and_the_dacs_are_not(magnified):
    model = nn.Sequential(
        nn.Conv2d(8, 16, 3), nn.BatchNorm2d(16, momentum=1), nn.Flatten(), nn.Linear(256, 10)
    )
    x = torch.randn(256, 8, 6, 6)
    model[0].weight.data[:4] *= 1e-3
    model[0].bias.data[:4] = 0
    if magnified:
        model[1].eps = 1e-12
        model(x)
    messages = said(model.eval(), x, hardware=GOOD.replace(weight_scale="tile"), defects=0.05)
    assert len(messages) == magnified and all(
        "In '0' the cause is faint filters" in each for each in messages
    )
    assert not said(model, x, hardware=GOOD, defects=0.05)


def test_a_sound_chip_and_a_sweep_of_poor_ones_say_nothing():
    model, train, test = xb.models.digits_net(), xb.data.digits(train=True), xb.data.digits()
    with warnings.catch_warnings(action="error"):
        xb.convert(model, GOOD, defects=0.05, calibration=train)
        xb.sweep(model, test, {"defects": 0.3, "mitigation": "none"}, calibration=train)
    with pytest.warns(UserWarning, match="their variation"):
        xb.convert(model, defects=0.3, mitigation="none", calibration=train)


def test_it_leaves_the_chip_as_it_was():
    model, x, options = deep(), torch.randn(64, 64), {"hardware": HW(read_noise=0.5)}
    with pytest.warns(UserWarning, match="read noise"):
        examined = xb.convert(model, calibration=x, **options)
    with without_diagnosis():
        plain = xb.convert(model, calibration=x, **options)
    assert same_state(examined, plain) and torch.equal(examined(x), plain(x))
