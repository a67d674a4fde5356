"""What `fit` does for inputs that it has not seen, and for the layers that come after."""

import pytest
import torch
from helpers import HW, linear
from torch import nn

import torch_xbar as xb
from torch_xbar.batching.batches import Batch
from torch_xbar.chip.calibration import Kept
from torch_xbar.chip.importance import importances
from torch_xbar.nn.base import crossbar_layers

pytestmark = pytest.mark.filterwarnings("ignore:on calibration data")
PAIRS = HW(encoding="differential")


@torch.no_grad()
def error(model, x, *args, **options):
    return float((xb.convert(model, *args, **options)(x) - model(x)).norm() / model(x).norm())


def test_the_sneak_current_is_not_taken_for_range():
    """It would let a scale be too small for weights that then clip, though every defect is compensated."""
    layer, x = nn.Linear(256, 256, bias=False).double(), torch.randn(3000, 256).double()
    nn.init.normal_(layer.weight)
    assert error(layer, x[2000:], defects=0.1, mitigation="rs+fit+oc", calibration=x[:2000]) < 0.004


def test_vectors_that_are_alike_within_a_sample_do_not_count_as_many(monkeypatch):
    def samples(count):  # the vectors of each lie in three directions of their own
        return (torch.randn(count, 200, 3) @ torch.randn(count, 3, 128)).double()

    layer, options = linear(128, 32), {"defects": 0.2, "mitigation": "rs+fit", "calibration": samples(24)}
    x = samples(100)
    validated = error(layer, x, PAIRS, **options)
    monkeypatch.setattr("torch_xbar.mapping.least_squares._RIDGE_FACTORS", (1,))
    assert validated < 0.8 * error(layer, x, PAIRS, **options)


def test_outputs_keep_their_spread():
    layer, x = linear(64, 32), torch.randn(8000, 64).double()
    y = xb.convert(layer, PAIRS, defects=0.4, mitigation="rs+fit", calibration=x[:4000])(x[4000:])
    wanted = layer(x[4000:])
    assert (y - wanted).norm() > 0.25 * wanted.norm()  # which alone would take 3% off
    assert float(y.std() / wanted.std()) == pytest.approx(1, abs=0.01)


def with_faint_filters():
    """A quarter of the filters are faint, and the next layer hears little else."""
    first, second = linear(96, 32), linear(32, 16)
    first.weight[:8] *= 1e-3
    second.weight[:, :8] *= 1e4
    return nn.Sequential(first, second)


@pytest.mark.parametrize("mitigation", ["rs+fit+oc", "auto"])
def test_the_budget_goes_to_the_outputs_that_matter(mitigation):
    x = torch.randn(3000, 96).double()
    options = {"defects": 0.1, "budget": 0.03, "calibration": x[:2000], "exclude": "1"}
    # Weighed by their size, the faint filters get no compensation, and are off by more than a half.
    assert error(with_faint_filters(), x[2000:], mitigation=mitigation, **options) < 0.1


def test_importance_is_the_slope_of_the_networks_output():
    model = nn.Sequential(linear(4, 5), linear(5, 5))
    model[1].weight.copy_(torch.diag(torch.tensor([0.0, 1, 1, 1, 7])))
    layers = crossbar_layers(chip := xb.convert(model)).values()
    found = importances(chip, layers, Kept(Batch(torch.randn(40, 4)), {}, 200, 160), 0)
    assert found[chip[0]].tolist() == pytest.approx([0.5**0.5, 1, 1, 1, 5])
    assert found[chip[1]].tolist() == [1] * 5


def test_a_model_with_no_backward_pass_is_fitted_and_none_gets_gradients():
    class ThroughNumpy(nn.Module):
        def forward(self, x):
            return torch.from_numpy(x.numpy())

    x, layer = torch.randn(500, 16), nn.Linear(16, 8)
    for model in (nn.Sequential(layer, ThroughNumpy()), nn.Sequential(layer, nn.LayerNorm(8))):
        assert error(model, x, defects=0.05, mitigation="rs+fit+oc", calibration=x) < 0.01
        chip = xb.convert(model, mitigation="fit", calibration=x)
        assert all(own.grad is None for own in (*model.parameters(), *chip.parameters()))


def test_inputs_that_are_always_zero_still_take_the_defects():
    layer, x = linear(32, 8), torch.randn(1500, 32).double()
    x[:, :20] = 0
    options = {"defects": 0.1, "mitigation": "rs+fit", "calibration": x[:1000]}
    assert sum(error(layer, x[1000:], **options, seed=seed) for seed in range(4)) < 4 * 0.02
