import copy
import inspect
import pickle

import pytest
import torch
import torch.nn.functional as F
from helpers import ALL_METHODS, CELLS, HW, PERFECT, assert_near, correlated, network, same_state
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

import torch_xbar as xb

WIRED = HW(tile=(8, 6), r_wire=150, r_in=300)
pytestmark = pytest.mark.filterwarnings("ignore:.*beyond compensation's budget")


def gradients(model, *inputs):
    output = model(*inputs)
    upstream = torch.randn(output.shape, generator=torch.Generator().manual_seed(0)).to(output)
    return torch.autograd.grad(output, list(model.parameters()), upstream)


@settings(max_examples=25)
@given(
    st.sampled_from([WIRED, HW.paper(), CELLS["table"], HW.preset("pcm", fixed_tiles=True, tile=(32, 12))]),
    st.sampled_from(["offset", "differential"]),
    st.sampled_from(
        [{}, {"levels": 8}, {"dac_bits": 6, "adc_bits": 8}, {"adc_bits": 8, "subtract": "analog"}]
    ),
    st.sampled_from(ALL_METHODS),
)
def test_a_step_meets_the_chip_that_convert_would_make(hardware, encoding, changes, mitigation):
    hardware, layer, x = hardware.replace(encoding=encoding, **changes), nn.Linear(13, 5), torch.randn(30, 13)
    options = {"defects": xb.Defects(0.1, undetected=0.2), "mitigation": mitigation}
    net = xb.trainable(layer, hardware, **options)
    state = torch.get_rng_state()
    output = net(x)
    torch.set_rng_state(state)
    chip = xb.convert(layer, hardware, calibration=x, seed=None, **options)
    chip.array.reads = chip.seed
    difference = (output - chip(x)).abs() / output.abs().max()
    # A last bit may tip a converter, or a choice of fit.
    assert difference.median() < 2e-3 or ("fit" in mitigation and difference.median() < 0.05)
    output.square().sum().backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in net.parameters())


@pytest.mark.long
@pytest.mark.parametrize("encoding", ["offset", "differential"])
@pytest.mark.parametrize(
    ("mitigation", "limit"), [("none", 1e-5), ("rs", 1e-5), ("pm", 0.1), ("rs+oc+pm", 0.1)]
)
def test_the_gradient_is_that_of_converting_again(encoding, mitigation, limit):
    hardware = (WIRED if limit < 0.1 else HW(tile=(8, 6), r_wire=20)).replace(encoding=encoding)
    layer, x = nn.Conv1d(4, 6, 3, groups=2).double(), torch.randn(9, 4, 7).double().requires_grad_()
    options = {"defects": 0.1, "mitigation": mitigation}
    net, upstream = xb.trainable(layer, hardware, **options).eval(), torch.randn(9, 6, 5).double()
    by_weight, by_input = torch.autograd.grad(net(x), (net.weight, x), upstream)

    def loss(index, step):
        nudged = copy.deepcopy(layer)
        nudged.weight.data.view(-1)[index] += step
        return (xb.convert(nudged, hardware, **options)(x.detach()) * upstream).sum().item()

    expected = torch.tensor([(loss(k, 1e-5) - loss(k, -1e-5)) / 2e-5 for k in range(layer.weight.numel())])
    assert (by_weight.flatten() - expected).norm() < limit * expected.norm()
    assert_near(by_input, torch.autograd.grad(xb.convert(layer, hardware, **options)(x), x, upstream)[0])


def test_each_training_call_is_a_new_chip_and_eval_mode_keeps_one():
    model, x = network(), torch.randn(8, 3, 4, 4)
    net = xb.trainable(model, defects=0.1)
    assert net.training
    assert type(net) is type(model)
    torch.manual_seed(1)
    first, second = net(x), net(x)
    assert (first - second).abs().max() > 0.01
    torch.manual_seed(1)
    assert torch.equal(net(x), first)

    for _ in range(2):
        net.eval()
        assert_near(net(x), xb.convert(net, defects=0.1, mitigation="none")(x))
        assert torch.equal(net(x), net(x))
        net[4].weight.data *= 2


class Own(nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix, self.layer = nn.Parameter(torch.randn(9, 9)), nn.Linear(9, 9)

    def forward(self, x):
        return self.layer(self.encode(x))

    def encode(self, x):
        return (x @ self.matrix).tanh()


def test_its_parts_and_methods_meet_new_chips_too():
    model, x = Own(), torch.randn(5, 9)
    net, bare = xb.trainable(model, defects=0.2), xb.trainable(model.layer, defects=0.2)
    for ours, plain in ((net.layer, model.layer), (net.encode, model.encode), (bare.forward, model.layer)):
        assert (ours(x) - plain(x)).abs().max() > 0.05
        assert (ours(x) - ours(x)).abs().max() > 0.05
    assert list(inspect.signature(net.forward).parameters) == ["x"]
    with pytest.raises(RuntimeError, match=r"torch\.func"):
        torch.func.grad(lambda x: net(x).sum())(x)


def test_layers_that_are_changed_afterwards_are_on_crossbars():
    net, x = (
        xb.trainable(nn.Sequential(nn.Linear(8, 9), nn.Linear(9, 9), nn.Linear(9, 4)), defects=0.2),
        torch.randn(5, 8),
    )
    net(x)
    prune.l1_unstructured(net[0], "weight", 0.3)
    parametrizations.weight_norm(net[1])
    net[2] = nn.Linear(9, 3)
    assert_near(net.eval()(x), xb.convert(net, defects=0.2, mitigation="none")(x))


class Shared(nn.Module):
    """Tied layers, attention, and experts of which a batch may use only some."""

    def __init__(self):
        super().__init__()
        self.tokens, self.head = nn.Embedding(9, 6), nn.Linear(6, 9)
        self.head.weight, self.attention = self.tokens.weight, nn.MultiheadAttention(6, 2)
        self.experts = nn.Parameter(torch.randn(3, 6, 6))

    def forward(self, ids):
        x = torch.stack([F.linear(self.tokens(each), self.experts[each % 3]) for each in ids])
        return self.head(self.attention(x, x, x)[0])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"exclude": "head"},
        {"exclude": ["attention.k_proj", "experts"]},
        {"defects": {"head": 0.3, "attention.v_proj": 0.3, "xbar_experts_2": 0.3}},
    ],
)
def test_layers_have_the_names_that_convert_gives_them(options):
    model, options = Shared(), {"defects": 0.1, "mitigation": "none"} | options
    net, chip = (
        xb.trainable(model, **options).eval(),
        xb.convert(model, example=[(torch.arange(9),)], **options),
    )
    for ids in (torch.tensor([2, 4]), torch.arange(9)):
        assert_near(net(ids), chip(ids))


class Varied(nn.Module):
    def __init__(self):
        super().__init__()
        self.tokens, self.recurrent = nn.Embedding(9, 6), nn.LSTM(6, 8, batch_first=True)
        self.block = nn.TransformerEncoderLayer(8, 2, 12, dropout=0, batch_first=True)
        self.up = parametrizations.weight_norm(nn.ConvTranspose1d(8, 4, 3, stride=2))
        self.pruned = prune.l1_unstructured(nn.Linear(4, 6), "weight", 0.3)

    def forward(self, ids):
        x = self.up(self.block(self.recurrent(self.tokens(ids))[0]).mT).mT
        return self.pruned(x) @ self.tokens.weight.T


def test_perfect_crossbars_give_torch_s_outputs_and_gradients():
    model, ids = Varied().double(), torch.randint(9, (4, 5))
    net = xb.trainable(model, PERFECT)
    assert_near(net(ids), model(ids), 1e-9)
    for found, expected in zip(gradients(net, ids), gradients(model, ids), strict=True):
        torch.testing.assert_close(found, expected, atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("name", ["recurrent", "block.self_attn", "block.linear1", "up", "pruned", "tokens"])
def test_every_kind_of_product_is_on_crossbars(name):
    model, ids = Varied(), torch.randint(9, (4, 5))
    faulty = xb.trainable(model, PERFECT, defects={name: 0.3})
    assert (faulty(ids) - model(ids)).abs().max() > 1e-2


def test_an_excluded_layer_is_digital():
    model, x = nn.Sequential(nn.Linear(9, 9), nn.Conv1d(2, 2, 1)), torch.randn(3, 2, 9)
    for exclude in ("1", nn.Conv1d):
        net = xb.trainable(model, defects=0.3, exclude=exclude)
        assert torch.equal(net[1](x), model[1](x))
        assert (net[0](x) - model[0](x)).abs().max() > 0.05


@pytest.mark.long
def test_training_beats_the_float_weights_on_unseen_chips():
    model, x = nn.Sequential(nn.Linear(32, 24), nn.Tanh(), nn.Linear(24, 3)), correlated(400, 32).float()
    hardware, faults = (
        HW(r_wire=60, write_noise=0.02, encoding="differential"),
        xb.Defects(0.02, undetected=1),
    )
    target, net = model(x).detach(), xb.trainable(model, hardware, defects=faults)
    optimiser = torch.optim.Adam(net.parameters(), 3e-3)
    for _ in range(100):
        optimiser.zero_grad()
        F.mse_loss(net(x), target).backward()
        optimiser.step()

    def mean_error(each):
        chips = (
            xb.convert(each, hardware, defects=faults, mitigation="none", seed=seed) for seed in range(12)
        )
        return sum(F.mse_loss(chip(x), target).item() for chip in chips)

    assert mean_error(net) < 0.7 * mean_error(model)


def test_it_is_the_float_model_to_convert_sweep_and_state_dicts(tmp_path):
    model, x = network(), torch.randn(16, 3, 4, 4)
    net = xb.trainable(model, defects=0.3)
    assert same_state(net, model)
    expected = xb.convert(model, defects=0.1, calibration=x)
    for duplicate in (copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert (duplicate.eval()(x) - model(x)).abs().max() > 0.01
        assert same_state(xb.convert(duplicate, defects=0.1, calibration=x), expected)
        chip = xb.convert(duplicate, defects=0.1, calibration=x, inplace=True)
        assert torch.equal(chip(x), expected(x))
    (row,) = xb.sweep(net, [(x, model(x).argmax(1))], {"defects": 0})
    assert row["float_accuracy"] == 1


def test_eval_mode_never_calibrates_on_what_it_is_given():
    layer, x = nn.Linear(30, 8), torch.rand(200, 30)
    net = xb.trainable(layer, PERFECT.replace(dac_bits=8))
    net(x)
    with pytest.warns(UserWarning, match="DACs of the model clip"):
        loud = net.eval()(10 * x)
    assert loud.abs().max() < 0.5 * layer(10 * x).abs().max()
    assert_near(net(x), layer(x), 0.02)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpoints_run_again_on_the_same_chip(reentrant):
    class Saving(Own):
        def forward(self, x):
            for part in (self.layer, self.encode, self.layer):
                x = F.dropout(checkpoint(part, x, use_reentrant=reentrant) if self.saves else part(x))
            return x

    model, x, found = Saving(), torch.randn(40, 9, requires_grad=True), []
    for model.saves in (False, True):
        net = xb.trainable(model, HW(read_noise=0.05, adc_bits=8), defects=0.1)
        torch.manual_seed(0)
        (net(x) * net(2 * x)).sum().backward()
        found.append([parameter.grad for parameter in net.parameters()])
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-3)

    class Hidden(Own):
        def forward(self, x):
            return checkpoint(lambda x: x @ self.matrix, x, use_reentrant=reentrant)

    with pytest.raises(RuntimeError, match="checkpoint a module"):
        xb.trainable(Hidden())(x)


def test_zeros_autocast_and_the_compiler():
    layer, x = nn.Linear(9, 4), torch.randn(6, 9)
    nn.init.zeros_(layer.weight)
    for hardware in (PERFECT, PERFECT.replace(encoding="differential")):
        assert_near(gradients(xb.trainable(layer, hardware), x)[0], gradients(layer, x)[0])
    model = nn.Sequential(nn.Linear(9, 9), nn.ReLU(), nn.Linear(9, 4))
    net = xb.trainable(model, defects=0.2).eval()
    with torch.autocast("cpu"):
        assert net(x).dtype == torch.bfloat16
        assert all(gradient.isfinite().all() for gradient in gradients(net, x))
    assert_near(torch.compile(net, backend="eager")(x), net(x))


def test_ctrl_c_leaves_no_trace():
    net, other, x = (
        xb.trainable(nn.Sequential(nn.Linear(9, 9), nn.ReLU()), defects=0.2),
        nn.Linear(9, 9),
        torch.ones(9),
    )

    def interrupt(*_):
        raise KeyboardInterrupt

    with net[1].register_forward_hook(interrupt), pytest.raises(KeyboardInterrupt):
        net(x)
    assert not torch._C._is_torch_function_mode_enabled()
    assert not torch.equal(net(x), net(x))
    assert torch.equal(other(x), F.linear(x, other.weight, other.bias))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: xb.convert(nn.Linear(3, 3)), {}, "already converted"),
        (nn.ReLU, {}, "no weights left"),
        (network, {"exclude": "conv"}, "unknown layer 'conv'"),
        (network, {"defects": 2}, "defect rate"),
        (network, {"mitigation": "rs+fitt"}, "did you mean 'fit'"),
        (network, {"hardware": {"nine": HW()}}, "unknown converted layer"),
    ],
)
def test_bad_input_names_the_cause(make, options, message):
    with pytest.raises(ValueError, match=message):
        xb.trainable(make(), **options)
