"""What looks like a product with a weight and is none, and the other way round."""

import pytest
import torch
import torch.nn.functional as F
from helpers import PERFECT, assert_runs_on_crossbars, digital, names
from torch import nn

import torch_xbar as xb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Xnor(nn.Linear):
    def forward(self, x):
        ones = torch.ones_like(self.weight)
        return F.linear(x, torch.where(self.weight > 0, ones, -ones)) * self.weight.abs().mean(1)


@pytest.mark.parametrize("samples", [3, 6])
def test_a_weight_that_also_scales_its_outputs_does_not_pass_for_them(samples):
    model, x = nn.Sequential(Xnor(6, 6), nn.Tanh(), Xnor(6, 6), Xnor(6, 4)), torch.randn(samples, 6)
    chip = assert_runs_on_crossbars(model, x, example=x)
    assert type(chip(x)) is torch.Tensor and len(names(chip)) == 3 and xb.summary(chip, x).analog_share == 1


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.fc = nn.Embedding(8, 4), nn.Linear(4, 4)
        self.token_mixer, self.pos_embed = nn.Parameter(torch.randn(4, 4)), nn.Parameter(torch.randn(3, 4))

    def forward(self, tokens):
        table = self.embed.weight.t()
        return torch.matmul(self.fc(self.embed(tokens) + self.pos_embed), self.token_mixer) @ table


def test_products_with_what_looks_like_a_table_ask_for_an_example(tmp_path):
    with pytest.warns(UserWarning, match=r"75\.0% .*'token_mixer', 'embed\.weight'; pass an example="):
        xb.save(xb.convert(Tied()), tmp_path / "chip")
    assert xb.summary(xb.load(Tied(), tmp_path / "chip")).analog_share == 0.25
    assert xb.summary(xb.convert(Tied(), example=torch.randint(8, (2, 3)))).analog_share == 1


class With(nn.Module):
    """A linear layer after `function(self, x)`."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function, self.head = function, nn.Linear(8, 2)
        for name, part in parts.items():
            setattr(self, name, nn.Parameter(torch.randn(part)) if isinstance(part, tuple) else part)

    def forward(self, x):
        return self.head(self.function(self, x))


def drifting(model, x):
    model.calls = getattr(model, "calls", 0) + 1
    return x @ (model.w * model.calls)


@pytest.mark.parametrize(
    "function",
    [
        lambda model, x: x @ next(model.parameters()),
        lambda model, x: x @ torch.from_numpy(model.w.detach().numpy().round()),
        lambda model, x: torch.vmap(lambda vector: model.w @ vector)(x),
        drifting,
    ],
)
def test_a_product_that_would_pass_its_crossbars_by_gets_none(function):
    model, x = With(function, w=(8, 8)), torch.randn(3, 8)
    with pytest.warns(UserWarning, match=r"80\.0% of the matrix weights stay digital"):
        chip = xb.convert(model, PERFECT, calibration=x)
    assert names(chip) == ["head"] and chip.w.requires_grad
    assert xb.summary(chip).analog_share == pytest.approx(xb.summary(chip, x).analog_share) == 0.2


@pytest.mark.parametrize(
    "function",
    [
        lambda model, x: F.linear(x, model.fc.weight * x.mean()),
        lambda model, x: x @ model.fc.weight[x[0].argsort()],
    ],
)
def test_digital_work_with_a_converted_layers_weight_is_counted(function):
    x = torch.randn(3, 8)
    with pytest.warns(UserWarning, match="computes with the float weight"):
        chip = xb.convert(With(function, fc=nn.Linear(8, 8)), example=x)
        assert xb.summary(chip, x).analog_share == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("function", "parts", "layers"),
    [
        (
            lambda model, x: model.cell(x, model.h0.expand(len(x), -1)),
            {"cell": nn.GRUCell(8, 8), "h0": (1, 8)},
            3,
        ),
        (lambda model, x: x @ model.fc(model.queries).T, {"fc": nn.Linear(8, 8), "queries": (8, 8)}, 2),
        (lambda model, x: x + model.rows[x.argmax(1)], {"rows": (8, 8)}, 1),
    ],
)
def test_learned_inputs_are_no_weights(function, parts, layers):
    x = torch.randn(3, 8)
    chip = assert_runs_on_crossbars(With(function, **parts), x, example=x)
    assert len(names(chip)) == layers and xb.summary(chip).analog_share == 1


def test_a_product_with_a_buffer_is_listed():
    model = With(lambda model, x: x @ model.reservoir)
    model.register_buffer("reservoir", torch.randn(8, 8))
    assert "make that a parameter" in digital(xb.convert(model, example=torch.randn(3, 8)))[""]


def test_equal_experts_have_their_own_crossbars():
    model, x = (
        With(lambda model, x: torch.stack([x @ model.w[k] for k in range(3)]), w=(3, 8, 8)),
        torch.randn(4, 8),
    )
    model.w.data[1:] = model.w.data[0]
    first, second, third = xb.convert(model, defects=0.2, mitigation="none", example=x)(x)
    assert not torch.allclose(first, second) and not torch.allclose(second, third)


@pytest.mark.parametrize("name", ["weight_hh_l0", "xbar_weight_hh_l0", "*_hh_*"])
def test_one_weight_of_a_module_can_be_excluded(name):
    chip = xb.convert(nn.GRU(4, 4), exclude=name)
    assert names(chip) == ["xbar_weight_ih_l0"] and digital(chip) == {"": "excluded"}


def test_a_weight_that_is_handed_to_a_recurrent_layer_in_each_call():
    def dropped_out(model, x):
        model.lstm.weight_hh_l0 = F.dropout(model.raw, 0.5, model.training)
        return model.lstm(x)[0]

    model, x = With(dropped_out, lstm=nn.LSTM(8, 8), raw=(32, 8)), torch.randn(3, 8)
    del model.lstm.weight_hh_l0
    chip = assert_runs_on_crossbars(model, x, example=[x])
    assert len(names(chip)) == 3 and xb.summary(chip).analog_share == 1
