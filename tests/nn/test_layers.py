"""Single layers against torch's own, folded and unfolded."""

import copy
import itertools
from unittest import mock

import pytest
import torch
from helpers import NO_WIRES, PERFECT, assert_near
from hypothesis import given, settings
from hypothesis import strategies as st
from layer_cases import cases, converted, hardwares, unfolded
from torch import nn

import torch_xbar as xb
from torch_xbar.nn.paths import chain

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")

MITIGATIONS = [
    "+".join(filter(None, methods)) or "none"
    for methods in itertools.product(("", "rs"), ("", "oc", "oc-a"), ("", "pm", "fit"))
]


@settings(max_examples=150)
@given(cases(), hardwares(**NO_WIRES), st.sampled_from(MITIGATIONS), st.booleans(), st.integers(5, 40))
def test_perfect_hardware_equals_torch(case, hardware, mitigation, calibrated, chunk):
    layer, x, options = case
    chip, expected = converted(layer, x, hardware, mitigation, calibrated), layer(x, **options)
    assert_near(chip(x, **options), expected, 1e-3)
    assert_near(unfolded(chip)(x, **options), expected, 1e-3)
    with mock.patch.multiple(chain, _CHUNK_VALUES=1, _LEAST_VECTORS=max(chunk, expected.numel() // 200)):
        assert_near(copy.deepcopy(chip)(x, **options), expected, 1e-3)
        assert_near(unfolded(chip)(x, **options), expected, 1e-3)


@settings(max_examples=80)
@given(cases(), hardwares(r_wire=5), st.sampled_from(MITIGATIONS), st.booleans())
def test_the_fold_equals_the_chain_and_so_do_their_gradients(case, hardware, mitigation, calibrated):
    layer, x, options = case
    chip = converted(layer, x, hardware, mitigation, calibrated, defects=0.2).double()
    x = x.double().requires_grad_()
    folded, stepwise = chip(x, **options), unfolded(chip)(x, **options)
    torch.testing.assert_close(folded, stepwise)
    push = torch.randn_like(folded)
    torch.testing.assert_close(*(torch.autograd.grad(y, x, push)[0] for y in (folded, stepwise)))


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("hardware", [xb.Hardware(), xb.Hardware(dac_bits=4), xb.Hardware.paper(dac_bits=6)])
@pytest.mark.parametrize("kind", ["linear", "conv"])
def test_a_sample_does_not_depend_on_its_batch(kind, hardware, calibrated):
    layer, shape = (nn.Linear(9, 4), (2, 9)) if kind == "linear" else (nn.Conv2d(2, 4, 3), (2, 5, 5))
    x = torch.randn(4, *shape, dtype=torch.float64)
    x[0], x[1], x[2] = x[0].abs(), x[1] * 100, 0
    chip = converted(layer.double(), x, hardware, "rs+oc+pm", calibrated, defects=0.1)
    for together, sample in zip(chip(x), x, strict=True):
        assert_near(chip(sample), together, 1e-6)


@pytest.fixture(params=["folded", "converters", "nonlinear"])
def chip(request):
    hardware = {
        "folded": xb.Hardware(),
        "converters": xb.Hardware(dac_bits=8, adc_bits=10),
        "nonlinear": xb.Hardware.paper(),
    }[request.param]
    return xb.convert(nn.Linear(24, 8), hardware, defects=0.1)


@pytest.mark.parametrize("name", ["shuffle", "compensation"])
@pytest.mark.parametrize("how", ["remove", "assign", "delete"])
def test_a_hook_comes_off_and_goes_back_on(chip, name, how):
    x, hook = torch.randn(5, 24), getattr(chip.array, name)
    before = chip(x)
    {
        "remove": hook.remove,
        "assign": lambda: setattr(chip.array, name, None),
        "delete": lambda: delattr(chip.array, name),
    }[how]()
    assert (chip(x) - before).abs().max() > 0.01
    assert_near(chip(x), unfolded(chip)(x))
    assert torch.equal(next(chip.tiles()).inputs, torch.arange(24)) == (name == "shuffle")
    restored = xb.convert(nn.Linear(24, 8))
    restored.load_state_dict(chip.state_dict())
    assert torch.equal(restored(x), chip(x))

    if how != "remove":
        setattr(chip.array, name, hook)
        assert torch.equal(chip(x), before)
    hook.attach(chip.array)
    assert torch.equal(chip(x), before)


EDITS = {
    "in place": lambda chip: chip.array.conductance.mul_(0.9),
    "slice": lambda chip: chip.array.conductance[0, :9].fill_(1e-5),
    "through data": lambda chip: chip.array.conductance.data.mul_(0.9),
    "new data": lambda chip: setattr(chip.array.conductance, "data", chip.array.conductance * 0.9),
    "assignment": lambda chip: setattr(chip.array, "conductance", chip.array.conductance * 0.9),
    "state_dict": lambda chip: chip.state_dict()["array.conductance"].mul_(0.9),
    "order": lambda chip: chip.array.shuffle.order.copy_(chip.array.shuffle.order.flip(1)),
    "coefficients": lambda chip: chip.array.compensation.coefficients.data.zero_(),
    "constant": lambda chip: chip.array.compensation.constant.fill_(1e-5),
    "gain": lambda chip: chip.periphery.gain.mul_(2),
    "shift": lambda chip: chip.periphery.shift.add_(1),
    "bias": lambda chip: chip.bias.data.add_(1),
    "hardware": lambda chip: setattr(chip.array, "hardware", chip.hardware.replace(r_wire=50)),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_takes_effect_on_the_next_call(chip, edit):
    x = torch.randn(5, 24)
    before = chip(x)
    EDITS[edit](chip)
    assert (chip(x) - before).abs().max() > 0.01
    assert_near(chip(x), unfolded(chip)(x))


@pytest.mark.parametrize("hardware", [xb.Hardware(), xb.Hardware(adc_bits=8), xb.Hardware(read_noise=0.01)])
def test_the_first_call_reuses_the_circuit_that_planning_solved(hardware):
    x = torch.randn(64, 12)
    chip = xb.convert(nn.Linear(12, 5), hardware, defects=0.1, calibration=x)
    expected = copy.deepcopy(chip)(x)
    with mock.patch("torch_xbar.circuit.solver.native.transfer_by_series", side_effect=AssertionError):
        assert torch.equal(chip(x), expected)


def test_the_fold_is_kept_between_calls():
    chip, x = xb.convert(nn.Linear(6, 3), defects=0.1), torch.randn(2, 6)
    before = chip(x)
    with mock.patch.object(chain.Chain, "at_rest", side_effect=AssertionError):
        chip.state_dict()
        assert torch.equal(chip(x), before)


def test_a_hook_on_the_array_sees_and_changes_every_call():
    layer, x = nn.Linear(6, 3, bias=False), torch.randn(2, 6)
    chip = xb.convert(layer, PERFECT.replace(encoding="differential"))
    chip(x)
    handle = chip.array.register_forward_hook(lambda array, args, currents: 2 * currents)
    assert_near(chip(x), 2 * layer(x))
    handle.remove()
    assert_near(chip(x), layer(x))


@pytest.mark.parametrize(
    "hardware", [xb.Hardware(), xb.Hardware(adc_bits=8, read_noise=0.01), xb.Hardware.paper()]
)
@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (lambda: nn.Linear(4, 3), (0, 4)),
        (lambda: nn.Linear(4, 3), (2, 0, 4)),
        (lambda: nn.Conv2d(2, 4, 3, groups=2), (0, 2, 300, 300)),
        (lambda: nn.ConvTranspose1d(2, 3, 3, 2), (0, 2, 5)),
    ],
)
def test_an_empty_batch(layer, shape, hardware):
    layer, x = layer(), torch.zeros(shape)
    assert xb.convert(layer, hardware)(x).shape == layer(x).shape


@pytest.mark.parametrize("fold", [True, False])
def test_bad_inputs_are_refused_with_the_layers_name(fold):
    chip = xb.convert(nn.ModuleDict({"stem": nn.Conv2d(3, 4, 3), "up": nn.ConvTranspose1d(1, 1, 3, 2)}))
    stem = chip.stem if fold else unfolded(chip.stem)
    for x in (
        torch.zeros(1, 2, 5, 5),
        torch.zeros(5, 5),
        torch.zeros(1, 3, 2, 2),
        torch.zeros(3, 5, 5).long(),
    ):
        with pytest.raises((ValueError, RuntimeError), match="'stem'"):
            stem(x)
    with pytest.raises(ValueError, match="outside 9 to 10"):
        chip.up(torch.zeros(1, 1, 4), output_size=[11])
