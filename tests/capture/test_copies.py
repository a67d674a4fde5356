"""A chip must be its model: copies that are not, working in place, and what models expect of their layers."""

import copy
import warnings

import pytest
import torch
from helpers import PERFECT, assert_near, network, same_state
from torch import nn

import torch_xbar as xb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def spiking(listed_in_class):
    everyone = []

    class Neuron(nn.Module):
        instances = everyone if listed_in_class else None

        def __init__(self):
            super().__init__()
            self.charge = 0
            everyone.append(self)

        def forward(self, x):
            self.charge = self.charge + x
            return self.charge

    class Net(nn.Sequential):
        def forward(self, x):
            for neuron in everyone:
                neuron.charge = 0
            return super().forward(x)

    return Net(nn.Linear(8, 4), Neuron())


def test_a_copy_that_misbehaves_is_noticed_and_inplace_avoids_it():
    model, x = spiking(False), torch.randn(16, 8)
    with pytest.warns(UserWarning, match="differ from the model's.*inplace=True"):
        xb.convert(model, PERFECT, calibration=x)
    assert model[1].charge == 0
    expected = model(x)
    assert xb.convert(model, PERFECT, calibration=x, inplace=True) is model
    assert isinstance(model[0], xb.XbarLinear)
    for _ in range(2):
        assert_near(model(x), expected)


def test_a_list_of_instances_is_noticed_without_data_wherever_a_copy_is_made(tmp_path):
    chip, x = xb.convert(spiking(True), defects=0.1, inplace=True), torch.randn(3, 8)
    xb.save(chip, tmp_path / "chip")
    expected = chip(x)
    for work in (xb.age, xb.repair, lambda model, **options: xb.load(model, tmp_path / "chip", **options)):
        with pytest.warns(UserWarning, match=r"Neuron\.instances.*inplace=True"):
            work(chip)
        assert work(chip, inplace=True) is chip and torch.equal(chip(x), expected)


def test_a_model_with_state_or_randomness_of_its_own_is_not_accused():
    class Restless(nn.Linear):
        calls = 0

        def forward(self, x):
            self.calls += 1
            return super().forward(x) * self.calls + torch.randn(3)

    model = Restless(4, 3)
    xb.convert(model, example=torch.randn(5, 4))
    assert model.calls == 0


@pytest.mark.parametrize(
    "options", [{"defects": {"nowhere": 0.1}}, {"calibration": [torch.randn(2, 3, 4, 4), torch.randn(3, 5)]}]
)
def test_a_failure_in_place_leaves_the_model_as_it_was(options):
    model = network().append(nn.RNN(5, 2)).train()
    before, x = copy.deepcopy(model), torch.randn(4, 3, 4, 4)
    with pytest.raises(ValueError):
        xb.convert(model, inplace=True, **options)
    assert repr(model) == repr(before) and same_state(model, before)
    assert all(module.training for module in model.modules())
    assert all(parameter.requires_grad for parameter in model.parameters())
    assert torch.equal(model(x)[0], before(x)[0])


def test_a_failed_load_in_place_leaves_the_model_as_it_was(tmp_path):
    xb.save(xb.convert(network()), tmp_path / "chip")
    model = network()
    model[4] = nn.Linear(24, 6)
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match="another architecture"):
        xb.load(model, tmp_path / "chip", inplace=True)
    assert repr(model) == repr(before) and same_state(model, before)


def test_every_part_of_a_bias_free_chip_has_a_first_parameter(tmp_path):
    def build():
        return nn.Sequential(nn.Sequential(nn.Linear(4, 4, bias=False)), nn.Linear(4, 2, bias=False))

    chip = xb.convert(build()).double()
    xb.save(chip, tmp_path / "chip")
    for same in (chip, xb.load(build(), tmp_path / "chip")):
        for part in (same, same[0], same[0][0], same[1]):
            assert next(part.parameters()).dtype == torch.float64
    assert not any("stand_in" in key for key in chip.state_dict())


def test_a_chip_with_parameters_gains_none():
    model = nn.Sequential(nn.Conv2d(3, 4, 1, bias=False), nn.BatchNorm2d(4))
    assert [name for name, _ in xb.convert(model).named_parameters()] == ["1.weight", "1.bias"]


def test_no_seed_draws_one_from_torch():
    def stuck(torch_seed):
        torch.manual_seed(torch_seed)
        return xb.convert(layer, defects="10%", seed=None).array.stuck

    layer = nn.Linear(20, 10)
    assert torch.equal(stuck(1), stuck(1)) and not torch.equal(stuck(1), stuck(2)) and stuck(1).sum() == 20


def test_defects_beyond_the_budget_name_a_remedy_that_works():
    layer, x = nn.Linear(128, 32), torch.randn(50, 128)
    with pytest.warns(UserWarning, match=r"beyond compensation's budget of 10%.*budget=0\.2,"):
        weak = xb.convert(layer, defects=0.2)
    with warnings.catch_warnings(action="error"):
        xb.convert(layer, defects=0.1)
        xb.convert(layer, defects=0.2, mitigation="none")
        strong = xb.convert(layer, defects=0.2, budget="20%")
    assert xb.bit_accuracy(layer(x), strong(x)) > xb.bit_accuracy(layer(x), weak(x)) + 3
    assert xb.summary(strong).digital_share == pytest.approx(0.2, abs=1e-3)
