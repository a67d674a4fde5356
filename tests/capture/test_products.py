"""Products that a model makes in its own code, against torch itself."""

import copy
import io
import pickle

import pytest
import torch
import torch.nn.functional as F
from archived import SamePadding
from helpers import HARDWARE, PERFECT, assert_near, assert_runs_on_crossbars, digital, names, same_state
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence

import torch_xbar as xb

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*(beyond compensation|clip|variation)")


class Custom(nn.Module):
    """Computes `product(x, weight)`."""

    def __init__(self, product, *shape):
        super().__init__()
        self.product, self.w = product, nn.Parameter(torch.randn(shape))

    def forward(self, x):
        return self.product(x, self.w)


class Rounding(torch.autograd.Function):
    @staticmethod
    def forward(ctx, weight):
        return (weight * 4).round() / 4

    @staticmethod
    def backward(ctx, gradient):
        return gradient


def in_place(x, w):
    w = w.clone()
    w[0] = 0
    return x @ w.div_(w.norm())


def grouped(x, w):
    return F.grouped_mm(x, w.mT, offs=torch.tensor([3, 3, 5], dtype=torch.int32))


# The product, the input's shape, the weight's, and the layers that it needs
PRODUCTS = {
    "right": (lambda x, w: x @ w, (2, 3, 5), (5, 4), 1),
    "left": (lambda x, w: w @ x, (2, 5, 3), (4, 5), 1),
    "mm": (lambda x, w: torch.mm(w.t(), mat2=x), (5, 3), (5, 4), 1),
    "mv": (lambda x, w: w.mv(x), (5,), (4, 5), 1),
    "vector": (lambda x, w: x.matmul(w), (3, 5), (5,), 1),
    "dot": (torch.dot, (5,), (5,), 1),
    "addmm": (lambda x, w: torch.addmm(x[:, :4], x, w, beta=0.5, alpha=2), (3, 5), (5, 4), 1),
    "out": (lambda x, w: torch.mm(x, w.detach(), out=torch.empty(0)), (3, 5), (5, 4), 1),
    "swapped linear": (lambda x, w: F.linear(w, x), (3, 5), (4, 5), 1),
    "expanded": (lambda x, w: torch.bmm(x, w.expand(len(x), -1, -1)), (2, 3, 5), (5, 4), 1),
    "repeated": (lambda x, w: torch.bmm(x, w.repeat(len(x), 1, 1)), (2, 3, 5), (5, 4), 1),
    "stack": (lambda x, w: torch.baddbmm(x[..., :1], x, w), (3, 2, 5), (3, 5, 4), 3),
    "broadcast stack": (lambda x, w: x @ w, (2, 1, 6, 5), (3, 5, 4), 3),
    "einsum": (lambda x, w: torch.einsum("ohd,...hd->...o", w, x), (2, 3, 2, 4), (5, 2, 4), 1),
    "einsum by head": (lambda x, w: torch.einsum("bhd,hde->beh", [x, w]), (4, 3, 5), (3, 5, 2), 3),
    "implicit einsum": (lambda x, w: torch.einsum("zi,ia", x, w), (3, 5), (5, 4), 1),
    "tensordot": (lambda x, w: torch.tensordot(x, w, ([2, 1], [0, 2])), (3, 2, 4), (4, 5, 2), 1),
    "inner": (torch.inner, (3, 5), (4, 5), 1),
    "halves": (lambda x, w: (x @ w[:, :2]) * (x @ w[:, 2:]), (3, 5), (5, 4), 2),
    "there and back": (lambda x, w: (x @ w).tanh() @ w.T, (3, 5), (5, 4), 2),
    "conv": (lambda x, w: F.conv2d(x, w, None, (2,), 1, groups=2), (2, 4, 6, 6), (6, 2, 3, 3), 1),
    "two strides": (lambda x, w: F.conv1d(F.conv1d(x, w, padding="same"), w, stride=2), (3, 9), (3, 3, 3), 1),
    "transposed": (lambda x, w: F.conv_transpose2d(x, w, None, 2, 1, 1), (2, 4, 3, 3), (4, 2, 3, 3), 1),
    "standardised": (lambda x, w: F.linear(x, (w - w.mean(1, True)) / w.std()), (3, 5), (4, 5), 1),
    "masked": (lambda x, w: x @ (w * torch.ones(5, 4).tril()), (3, 5), (5, 4), 1),
    "rounded": (lambda x, w: x @ Rounding.apply(w), (3, 5), (5, 4), 1),
    "fake-quantised": (
        lambda x, w: x @ torch.fake_quantize_per_tensor_affine(w, 0.1, 0, -8, 7),
        (3, 5),
        (5, 4),
        1,
    ),
    "factorised": (lambda x, w: x @ (w @ w.T), (3, 5), (5, 2), 1),
    "in place": (in_place, (3, 5), (5, 4), 1),
    "cast": (lambda x, w: x.double() @ w.double(), (3, 5), (5, 4), 1),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_each_spelling_of_a_product(name):
    product, shape, weight, layers = PRODUCTS[name]
    model, x = Custom(product, *weight), torch.randn(shape)
    chip = assert_runs_on_crossbars(model, x, example=[x])
    other = torch.randn(shape)
    assert type(chip(other)) is torch.Tensor and len(names(chip)) == layers
    assert_near(chip(other), model(other))
    assert xb.summary(chip).analog_share == xb.summary(chip, [x]).analog_share == 1 and not digital(chip)


@pytest.mark.parametrize(
    "product",
    [
        lambda x, w: F.linear(x, w[int(x[0, 0] > 0)]),
        lambda x, w: x @ w[(x[0, 0] > 0).long()].T,
        lambda x, w: torch.bmm(w[(x[:, 0] > 0).long()], x[..., None]),
        lambda x, w: x @ w.view(-1, 8).view(3, 4, 8).unbind()[int(x[0, 0] > 0)].T,
        grouped,
    ],
)
def test_experts_that_the_example_misses_get_their_crossbars_too(product):
    model, x = Custom(product, 3, 4, 8), torch.rand(5, 8)
    chip = xb.convert(model, PERFECT, example=x)
    assert names(chip) == ["xbar_w_0", "xbar_w_1", "xbar_w_2"]
    assert_near(chip(-x), model(-x))
    chip.xbar_w_0.periphery.gain.mul_(2)
    assert not torch.allclose(chip(-x), model(-x))


@pytest.mark.parametrize(
    "product",
    [
        lambda x, w: x @ (w * x.mean()),
        lambda x, w: x @ (w + 1e-6 * torch.randn_like(w)),
        lambda x, w: (x[..., None] * w).sum(1),
        lambda x, w: torch.cdist(x, w.T),
    ],
)
def test_what_no_crossbar_can_hold_stays_digital_aloud(product):
    model, x = nn.Sequential(Custom(product, 30, 4), nn.Linear(4, 2)), torch.randn(3, 30)
    with pytest.warns(UserWarning, match=r"93\.8% of the matrix weights stay digital.*'0\.w'"):
        chip = xb.convert(model, PERFECT, example=x)
    assert_near(chip(x), model(x), 1e-3)
    assert xb.summary(chip).analog_share == xb.summary(chip, x).analog_share == pytest.approx(8 / 128)
    assert str(xb.summary(chip)).startswith("6.2% of the model's matrix weights are on crossbars")


def test_constants_and_tables_are_no_weights():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("filters", torch.randn(6, 6))
            self.embed, self.pos_embed = nn.Embedding(9, 6), nn.Parameter(torch.randn(1, 4, 6))

        def forward(self, tokens):
            x = (self.embed(tokens) + self.pos_embed) @ self.filters
            return (x @ x.mT) @ x @ self.embed.weight.T

    model, tokens = Net(), torch.randint(9, (2, 4))
    chip = assert_runs_on_crossbars(model, tokens, example=tokens)
    assert names(chip) == ["embed.xbar_weight"] and xb.summary(chip, tokens).analog_share == 1


class Odd(nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix, self.fc = nn.Parameter(torch.randn(7, 5)), nn.Linear(3, 7)

    def forward(self, x):
        return self.fc(x) @ self.matrix


def test_a_product_that_needs_an_example_asks_for_one():
    with pytest.warns(UserWarning, match=r"62\.5% of the matrix weights.*'matrix'.*example="):
        assert names(xb.convert(Odd())) == ["fc"]
    x = torch.randn(4, 3)
    assert (
        names(xb.convert(Odd(), example=x))
        == names(xb.convert(Odd(), calibration=iter([x])))
        == ["fc", "xbar_matrix"]
    )
    assert not any(row.calibrated for row in xb.summary(xb.convert(Odd(), example=x)))


def test_the_share_of_multiply_adds_counts_how_often_each_weight_runs():
    model = nn.Sequential(SamePadding(2, 3, 2), nn.Flatten(2), nn.LSTM(16, 5, batch_first=True))
    conv, lstm, x = 24 * 16, 3 * 20 * (16 + 5), torch.randn(4, 2, 4, 4)
    for exclude, weights, work in (("0", 420 / 444, lstm), (nn.LSTM, 24 / 444, conv)):
        chip = xb.convert(model, exclude=exclude)
        assert xb.summary(chip).analog_share == pytest.approx(weights)
        assert xb.summary(chip, x).analog_share == pytest.approx(work / (conv + lstm))


@pytest.mark.long
@settings(max_examples=60)
@given(st.data())
def test_recurrent_layers_with_every_option(data):
    def flag():
        return data.draw(st.booleans())

    kind, own = data.draw(
        st.sampled_from(
            [
                (nn.LSTM, {}),
                (nn.LSTM, {"proj_size": 2}),
                (nn.GRU, {}),
                (nn.RNN, {}),
                (nn.RNN, {"nonlinearity": "relu"}),
            ]
        )
    )
    layers, options = 1 + flag(), {name: flag() for name in ("bias", "batch_first", "bidirectional")}
    model = kind(3, 4, layers, dropout=0.5 * (layers > 1), **options, **own).eval()
    form, stacks = (
        data.draw(st.sampled_from(["padded", "unbatched", "packed"])),
        layers * (1 + model.bidirectional),
    )
    x = (
        torch.randn(5, 3)
        if form == "unbatched"
        else torch.randn((4, 5, 3) if model.batch_first else (5, 4, 3))
    )
    states = [torch.randn(stacks, *[4] * (x.dim() - 2), size) for size in (model.proj_size or 4, 4)]
    inputs = [x, tuple(states) if kind is nn.LSTM else states[0]][: 1 + flag()]
    if form == "packed":
        inputs[0] = pack_padded_sequence(x, [2, 5, 1, 4], model.batch_first, enforce_sorted=False)
    with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
        expected = model(*inputs)
    chip = xb.convert(model, PERFECT)
    actual = chip(*inputs)
    assert isinstance(actual[0], PackedSequence) == (form == "packed")
    torch.testing.assert_close(actual, expected, atol=1e-5, rtol=0)
    assert len(names(chip)) == stacks * (2 + bool(model.proj_size)) and type(chip) is kind
    for name in names(chip):
        chip.get_submodule(name).periphery.gain.mul_(2)
    assert not torch.allclose(chip(*inputs)[0].data, expected[0].data, atol=1e-3)


@pytest.mark.parametrize("kind", [nn.LSTMCell, nn.GRUCell, nn.RNNCell])
@pytest.mark.parametrize("bias", [True, False])
def test_recurrent_cells(kind, bias):
    class Twice(nn.Module):
        def __init__(self):
            super().__init__()
            self.cell = kind(3, 4, bias)

        def forward(self, x):
            state = self.cell(x, self.cell(x))
            return state[0] * state[1] if kind is nn.LSTMCell else state

    assert len(names(assert_runs_on_crossbars(Twice(), torch.randn(5, 3)))) == 2


class Masked(nn.Conv2d):
    """As PixelCNN's layers do, it rewrites its weight in every call."""

    def __init__(self):
        super().__init__(2, 3, 3)
        self.register_buffer("mask", torch.ones(3, 3).tril())

    def forward(self, x):
        self.weight.data *= self.mask
        return super().forward(x)


class Binary(nn.Linear):
    def forward(self, x):
        if not hasattr(self.weight, "real_values"):
            self.weight.real_values = self.weight.data.clone()
        self.weight.data = self.weight.real_values.sign()
        return F.linear(x, self.weight)


class MaxNorm(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc = nn.Linear(4, 3)

    def forward(self, x):
        self.fc.weight.data = self.fc.weight.data.renorm(2, 0, 0.1)
        return self.fc(x)


class Stored8Bit(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("qweight", torch.randint(-127, 127, (3, 4), dtype=torch.int8))
        self.register_buffer("scale", torch.rand(3, 1) / 50)

    def forward(self, x):
        return F.linear(x, self.qweight.to(x.dtype) * self.scale)


class Merging(nn.Module):
    def __init__(self):
        super().__init__()
        self.base, self.down, self.up = nn.Linear(4, 4), nn.Linear(4, 2), nn.Linear(2, 4)

    def forward(self, x):
        return F.linear(x, self.base.weight + self.up.weight @ self.down.weight, self.base.bias)


class Listed(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Tanh())
        self.matrix = nn.Parameter(torch.randn(4, 4))

    def forward(self, x):
        return super().forward(x @ self.matrix)


MODULES = {
    "masked": Masked,
    "binary": lambda: Binary(4, 3),
    "max norm": MaxNorm,
    "8-bit buffer": Stored8Bit,
    "merged adapter": Merging,
    "container": Listed,
    "pruned": lambda: prune.l1_unstructured(SamePadding(2, 3, 2), "weight", 0.5),
    "parametrised": lambda: parametrizations.weight_norm(SamePadding(2, 3, 2)),
}


@pytest.mark.parametrize("name", MODULES)
def test_modules_with_habits_of_their_own(name, tmp_path):
    model, x = MODULES[name](), torch.randn(5, 2, 4, 4)
    before = copy.deepcopy(model.state_dict())
    xb.convert(model, example=x)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    chip = assert_runs_on_crossbars(model, x, example=x)
    assert len(names(chip)) == 1 and xb.summary(chip, x).analog_share == xb.summary(chip).analog_share == 1
    chip = xb.convert(model, defects=0.2, mitigation="none", example=x)
    xb.save(chip, tmp_path / "chip")
    assert torch.equal(xb.load(MODULES[name](), tmp_path / "chip")(x), chip(x))


class Standardised(nn.Conv2d):
    def forward(self, x):
        return self._conv_forward(x, (self.weight - self.weight.mean()) / self.weight.std(), self.bias)


class Assorted(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.gru = Standardised(2, 4, 3), nn.GRU(4, 6, batch_first=True)
        self.fc, self.experts = nn.Linear(6, 6), nn.Parameter(torch.randn(2, 6, 3))

    def forward(self, x):
        x = F.linear(self.fc(self.gru(self.conv(x).flatten(2).mT)[0]), self.fc.weight.T)
        return (x.mean(1) @ self.experts).sum(0)


def pickled(chip):
    buffer = io.BytesIO()
    torch.save(chip, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)


@pytest.mark.long
@pytest.mark.parametrize(
    ("hardware", "mitigation", "subtract"),
    [
        ("folded", "none", "digital"),
        ("folded", "oc-a", "analog"),
        ("converters", "rs+fit", "analog"),
        ("converters", "rs+oc+pm", "digital"),
        ("noisy", "fit+oc", "digital"),
        ("paper", "rs+oc+pm", "analog"),
    ],
)
def test_found_products_share_a_chips_whole_life(tmp_path, hardware, mitigation, subtract):
    x = torch.randn(24, 2, 4, 4)
    hardware = HARDWARE[hardware].replace(subtract=subtract)
    chip = xb.convert(Assorted(), hardware, defects=0.1, mitigation=mitigation, calibration=x)
    xb.save(chip, tmp_path / "chip")
    xb.export(chip, tmp_path / "program")
    other = xb.convert(Assorted(), example=x)
    other.load_state_dict(chip.state_dict())
    twins = [copy.deepcopy(chip), pickled(chip), other, xb.age(chip)]
    twins += [xb.load(model, tmp_path / "chip") for model in (Assorted(), other)]
    expected = chip(x)
    for twin in twins:
        assert torch.equal(twin(x), expected) and names(twin) == names(chip)
    assert len(xb.profile(chip, x, output_samples=0)) == len(list(tmp_path.glob("program/*.tile0.npz"))) == 7
    assert all(row.calibrated for row in xb.summary(xb.repair(xb.age(chip, 0.05), calibration=x)))


@pytest.mark.parametrize("how", ["double", "half", "bfloat16", "autocast", "channels_last", "compile"])
@torch.no_grad()
def test_found_products_stay_on_their_crossbars(how):
    x = torch.randn(8, 2, 4, 4)
    chip = xb.convert(model := Assorted(), defects=0.3, mitigation="none", example=x)
    expected = chip(x)
    assert (expected - model(x)).abs().max() > 0.2 * expected.abs().max()
    if how == "compile":
        chip = torch.compile(chip, backend="eager")
    elif how == "channels_last":
        chip.to(memory_format=torch.channels_last)
    elif how != "autocast":
        chip, x = getattr(chip, how)(), getattr(x, how)()
    with torch.autocast("cpu", enabled=how == "autocast"):
        assert_near(chip(x).float(), expected, 0.08)


def test_training_reaches_the_biases_and_not_the_programmed_weights():
    x = torch.randn(8, 2, 4, 4)
    chip = xb.convert(Assorted(), example=x).train()
    chip(x).sum().backward()
    trained = {name for name, parameter in chip.named_parameters() if parameter.grad is not None}
    assert trained == {"conv.bias", "gru.bias_ih_l0", "gru.bias_hh_l0", "fc.bias"}


def test_a_changed_weight_is_refused():
    chip, x = xb.convert(SamePadding(2, 3, 2)), torch.randn(2, 2, 4, 4)
    before = copy.deepcopy(chip)
    with pytest.raises(RuntimeError, match="convert it again"):
        chip.load_state_dict(SamePadding(2, 3, 2).state_dict(), strict=False)
    assert same_state(chip, before)
    with pytest.raises(RuntimeError, match="one device"):
        chip._replicate_for_data_parallel()
    chip.weight.data.mul_(2)
    with pytest.raises(RuntimeError, match=r"'weight'.*convert it again"):
        chip(x)


def test_settings_reach_a_found_product_by_its_modules_name():
    chip = xb.convert(Assorted(), defects={"gru": 0.1}, exclude="conv", example=torch.randn(2, 2, 4, 4))
    assert [row.name for row in xb.summary(chip) if row.stuck] == [
        "gru.xbar_weight_ih_l0",
        "gru.xbar_weight_hh_l0",
    ]
    assert digital(chip) == {"conv": "excluded"}


class InNumpy(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = torch.randn(4, 3).numpy()

    def forward(self, x):
        return torch.from_numpy(x.detach().numpy() @ self.table)


def test_a_registered_layer(tmp_path, monkeypatch):
    def to_torch(layer):
        linear = nn.Linear(*layer.table.shape, bias=False)
        linear.weight.data = torch.tensor(layer.table.T)
        return linear

    registry = {}
    monkeypatch.setattr("torch_xbar.capture.replacing._REGISTERED", registry)
    model, x = nn.Sequential(nn.Linear(4, 4), InNumpy()), torch.randn(5, 4)
    xb.register_layer(InNumpy, to_torch)
    chip = assert_runs_on_crossbars(model, x, example=x)
    assert names(chip) == ["0", "1"] and names(xb.convert(model, exclude=InNumpy)) == ["0"]
    xb.save(chip, tmp_path / "chip")
    assert torch.equal(xb.load(model, tmp_path / "chip")(x), chip(x))
    registry.clear()
    with pytest.raises(ValueError, match="register_layer for InNumpy"):
        xb.load(model, tmp_path / "chip")
    xb.register_layer(InNumpy, lambda layer: nn.Linear(4, 3))
    with pytest.warns(UserWarning, match="differ from the model's"):
        xb.convert(model, example=x)


class Transposed(nn.Module):
    """As GPT-2's layers."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(6, 4))

    def forward(self, x):
        return x @ self.weight


@pytest.mark.parametrize(
    "write",
    [
        lambda chip: next(chip.parameters()).detach()[0, 0].add_(1),
        lambda chip: next(chip.parameters()).data[0, 0].add_(1),
        lambda chip: setattr(next(chip.parameters()), "data", torch.randn(6, 4)),
        lambda chip: chip.weight.data.mul_(2),
        lambda chip: setattr(chip, "weight", nn.Parameter(torch.randn(6, 4))),
    ],
)
@pytest.mark.parametrize(
    "twin", [lambda chip: chip, copy.deepcopy, lambda chip: pickle.loads(pickle.dumps(chip))]
)
def test_a_weight_is_compared_with_its_layer_only_after_a_write(write, twin, monkeypatch):
    x = torch.randn(3, 6)
    chip = xb.convert(Transposed(), defects=0.1, example=x)
    expected, chip = chip(x), twin(chip)
    chip(x)
    with monkeypatch.context() as patch:
        patch.setattr("torch_xbar.nn.intercept.float_weight.holder_of", None)
        assert torch.equal(chip(x), expected)
    write(chip)
    with pytest.raises(RuntimeError, match="cannot be changed"):
        chip(x)
