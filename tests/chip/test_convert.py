"""The one call, on the kinds of model that people write."""

import collections
import copy
import functools
import random
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import PERFECT, Reader, assert_near, assert_runs_on_crossbars, digital, names, same_state
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torch_xbar as xb

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:.*(beyond compensation|their variation)"
)


def mlp():
    head = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 3))
    return nn.Sequential(collections.OrderedDict(stem=nn.Linear(6, 8), norm=nn.BatchNorm1d(8), head=head))


@pytest.mark.long
@settings(max_examples=60)
@given(st.data())
def test_attention_with_every_option(data):
    def flag():
        return data.draw(st.booleans())

    torch.manual_seed(0)
    kdim, vdim = (5, 7) if flag() else (8, 8)
    built = {name: flag() for name in ("bias", "add_bias_kv", "add_zero_attn", "batch_first")}
    attention = nn.MultiheadAttention(8, 2, dropout=0.5, kdim=kdim, vdim=vdim, **built).eval()
    for parameter in attention.parameters():
        nn.init.normal_(parameter, std=0.4)
    batched = flag()

    def sequence(length, width):
        shape = ((3, length) if built["batch_first"] else (length, 3)) if batched else (length,)
        return torch.randn(*shape, width)

    inputs = sequence(4, 8), sequence(4, kdim), sequence(4, vdim)
    if kdim == 8 and flag():
        inputs = inputs[:1] * 3
    options = {"need_weights": flag(), "average_attn_weights": flag()}
    mask = data.draw(st.sampled_from([None, "causal", "per head"]))
    if mask == "causal":
        options |= {"attn_mask": torch.ones(4, 4).triu(1).bool(), "is_causal": flag()}
    elif mask:
        options["attn_mask"] = torch.randn(6 if batched else 2, 4, 4)
    if flag():
        padding = (torch.arange(4) == 3).expand((3, 4) if batched else 4)
        options["key_padding_mask"] = padding * -1e4 if mask == "per head" else padding
    chip = xb.convert(attention, PERFECT)
    assert names(chip) == ["q_proj", "k_proj", "v_proj", "out_proj"]
    torch.testing.assert_close(chip(*inputs, **options), attention(*inputs, **options), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "exclude", [(), nn.MultiheadAttention, ["layers.0", "*.self_attn"], "*.linear?", "*.q_proj"]
)
def test_the_transformer_fast_paths_do_not_bypass_the_crossbars(exclude):
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 2)
    x, padding = torch.randn(2, 5, 8), torch.arange(5) >= torch.tensor([[5], [3]])
    assert_runs_on_crossbars(model, x, exclude=exclude)
    assert_runs_on_crossbars(model, x, exclude=exclude, src_key_padding_mask=padding)


def test_a_whole_transformer():
    model = nn.Transformer(8, 2, 1, 1, 16, batch_first=True)
    chip = assert_runs_on_crossbars(model, torch.randn(2, 5, 8), torch.randn(2, 4, 8))
    assert len(names(chip)) == 16


@pytest.mark.parametrize(
    "read",
    [
        lambda x, fc: F.linear(x, fc.weight, 2 * fc.bias),
        lambda x, fc: x @ fc.weight.T,
        lambda x, fc: torch.einsum("bi,oi->bo", x, fc.weight.data),
        lambda x, fc: F.linear(input=x, weight=fc.weight.to(x.dtype).contiguous()),
        lambda x, fc: fc(x.type_as(fc.weight).to(fc.weight) + fc.weight.new_zeros(fc.in_features)),
    ],
)
def test_a_weight_passed_to_linear_is_routed(read):
    assert digital(assert_runs_on_crossbars(Reader(read), torch.randn(3, 6))) == {}


@pytest.mark.parametrize("method", ["__call__", "decode"])
@pytest.mark.parametrize(
    "read",
    [
        lambda x, fc: F.linear(x, fc.weight.T),
        lambda x, fc: F.linear(x, fc.weight[:3]),
        lambda x, fc: F.linear(x, fc.weight * 2),
        lambda x, fc: F.conv1d(x[..., None], fc.weight[..., None]),
        lambda x, fc: x @ torch.cat([fc.weight, fc.weight], 1),
    ],
)
def test_any_other_use_of_a_weight_is_reported_or_with_an_example_converted(read, method):
    model, x = Reader(read), torch.randn(3, 6)
    chip = xb.convert(model, defects=0.3)
    with pytest.warns(UserWarning, match="Reader computes with the float weight of layer 'fc'"):
        assert_near(chip.decode(x) if method == "decode" else chip.forward(x), model(x))
    with pytest.raises(RuntimeError, match=r"none of its crossbars.*example="):
        chip(x)
    assert "Reader" in digital(chip)["fc"]
    assert "Reader computes" in str(xb.summary(chip))
    assert xb.summary(chip, x).analog_share == 0
    shown = xb.convert(model, defects=0.3, mitigation="none", example=x)
    assert names(shown)[0] == "fc.xbar_weight" and xb.summary(shown, x).analog_share == 1
    assert not torch.allclose(getattr(shown, method)(x), model(x), atol=0.01)
    assert_near(getattr(xb.convert(model, PERFECT, example=x), method)(x), model(x))


def test_looking_at_a_weight_is_not_a_digital_use():
    model = mlp()
    chip, norms = xb.convert(model), []
    chip.apply(lambda module: hasattr(module, "weight") and norms.append(module.weight.norm()))
    assert torch.equal(chip.stem.weight, model.stem.weight)
    assert len(norms) == 4 and list(digital(chip)) == ["norm"]


def test_summary_lists_all_that_stayed_digital():
    model = nn.ModuleDict(
        {"embed": nn.Embedding(5, 4), "rnn": nn.LSTM(4, 4), "pair": nn.Bilinear(4, 4, 4), "act": nn.ReLU()}
    )
    model.update({"skipped": nn.Linear(4, 4), "head": nn.Linear(4, 5)})
    model.head.weight = model.embed.weight
    model.position = nn.Parameter(torch.zeros(4))
    model.loose = [nn.Linear(4, 4), model.head]
    with pytest.warns(UserWarning, match=r"loose\[0\].*ModuleList"):
        chip = xb.convert(model, exclude="skipped")
    assert set(digital(chip)) == {"", "embed", "skipped", "loose[0]"}
    assert digital(chip)["skipped"] == "excluded"


def pruned(layer):
    return prune.l1_unstructured(prune.l1_unstructured(layer, "bias", 1), "weight", 0.5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "wrap",
    [
        parametrizations.weight_norm,
        parametrizations.spectral_norm,
        parametrizations.orthogonal,
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
        pruned,
    ],
)
@pytest.mark.parametrize("exclude", [(), "0"])
def test_reparametrised_layers(wrap, exclude, tmp_path):
    model, x = nn.Sequential(wrap(nn.Conv1d(4, 4, 3)), wrap(nn.Linear(4, 3))), torch.randn(2, 4, 6)
    model(x).square().sum().backward()
    torch.optim.SGD(model.parameters(), 0.01).step()  # the weights that the hooks left are now stale
    chip = assert_runs_on_crossbars(model, x, exclude=exclude)
    assert list(digital(chip)) == list(exclude)
    xb.save(chip, tmp_path / "chip")
    assert torch.equal(xb.load(model, tmp_path / "chip")(x), chip(x))


@pytest.mark.parametrize(
    "wrap", [parametrizations.weight_norm, functools.partial(prune.l1_unstructured, amount=0.5)]
)
def test_reparametrised_attention(wrap):
    model = nn.TransformerEncoderLayer(8, 2, 16)
    wrap(model.self_attn, "in_proj_weight")
    wrap(model.self_attn.out_proj, "weight")
    assert set(digital(assert_runs_on_crossbars(model, torch.randn(5, 2, 8)))) == {"norm1", "norm2"}


@pytest.mark.parametrize("value", [0.0, 0.5])
@pytest.mark.parametrize("mitigation", ["none", "rs+oc+pm", "rs+fit+oc"])
@pytest.mark.parametrize("encoding", ["offset", "differential"])
def test_a_layer_of_equal_weights(encoding, mitigation, value):
    layer, x = nn.Linear(9, 4), torch.randn(20, 9)
    nn.init.constant_(layer.weight, value)
    options = {"mitigation": mitigation, "calibration": x}
    assert_near(xb.convert(layer, PERFECT.replace(encoding=encoding), **options)(x), layer(x), 1e-3)
    rough = xb.Hardware(encoding=encoding, dac_bits=6, adc_bits=6)
    assert xb.convert(layer, rough, defects=0.2, **options)(x).isfinite().all()


def test_a_shared_layer_is_one_set_of_crossbars():
    layer = nn.Linear(6, 6)
    model = nn.Sequential(layer, nn.Tanh(), nn.Sequential(layer), nn.Linear(6, 2))
    chip = assert_runs_on_crossbars(model, torch.randn(3, 6))
    assert chip[0] is chip[2][0] and names(chip) == ["0", "3"]
    assert names(xb.convert(model, exclude="2.0")) == ["3"]
    assert xb.convert(model, mitigation={"2.0": "rs"})[0].mitigation.methods == ("rs",)


class Indirect(nn.Module):
    """Reaches its layers in every way but by attribute."""

    def __init__(self):
        super().__init__()
        self.listed, self.named = nn.ModuleList([nn.Linear(6, 6)]), nn.ModuleDict({"a": nn.Linear(6, 6)})
        self.b, self.c, self.d, self.e = (nn.Linear(6, 6) for _ in range(4))
        last = self.e
        self.steps = [*self.listed, self.named["a"], self.b.forward, lambda x: self.c(x), lambda x: last(x)]
        self.finish = lambda x, layer=self.d: layer(x)

    def forward(self, x):
        for step in self.steps:
            x = step(x)
        return self.finish(x)


def test_containers_plain_lists_and_closures_all_lead_to_the_crossbars():
    assert len(names(assert_runs_on_crossbars(Indirect(), torch.randn(3, 6)))) == 6


def test_data_parallel():
    model, x = nn.DataParallel(mlp()), torch.randn(8, 6)
    assert names(assert_runs_on_crossbars(model, x))[0] == "module.stem"
    assert all(row.calibrated for row in xb.summary(xb.convert(model, calibration=x)).rows)


def test_replicating_for_several_devices_leaves_the_chip_alone():
    chip, x = xb.convert(nn.Linear(24, 8), defects=0.1), torch.randn(3, 24)
    hooks = chip.array.hooks()
    with mock.patch("torch.nn.parallel.comm.broadcast_coalesced", lambda tensors, _: [tensors] * 2):
        replicas = nn.parallel.replicate(chip, [0, 1], detach=True)
    assert chip.array.hooks() == hooks
    assert all(torch.equal(replica(x), chip(x)) for replica in replicas)


class Recorder:
    def __init__(self):
        self.seen = []

    def __call__(self, module, *_):
        self.seen.append(module)

    def method(self, module, *_):
        self.seen.append(module)


def test_the_users_hooks_keep_firing():
    model, recorder, x = nn.Sequential(nn.Linear(6, 4)), Recorder(), torch.randn(3, 6, requires_grad=True)
    layer = model[0]
    layer.register_buffer("weight_scale", torch.tensor(3.0))
    layer.register_forward_pre_hook(lambda _, args, kwargs: ((args[0] + 1,), kwargs), with_kwargs=True)
    layer.register_forward_hook(lambda module, args, kwargs, y: y * module.weight_scale, with_kwargs=True)
    for hook in (recorder, recorder.method, functools.partial(recorder.method)):
        layer.register_forward_hook(hook)
    layer.register_full_backward_hook(recorder)
    chip = assert_runs_on_crossbars(model, x)
    recorder.seen.clear()
    chip(x).sum().backward()
    assert recorder.seen == [chip[0]] * 4


class Extractor(nn.Module):
    def __init__(self, style):
        super().__init__()
        self.fc, self.features = nn.Linear(6, 4), {}
        hooks = {
            "method": self.keep,
            "partial": functools.partial(self.keep),
            "closure": lambda *args: self.keep(*args),
        }
        self.fc.register_forward_hook(hooks[style])

    def keep(self, module, args, output):
        self.features["fc"] = output

    def forward(self, x):
        self.fc(x)
        return self.features["fc"]


@pytest.mark.parametrize("style", ["method", "partial", "closure"])
def test_a_models_own_hooks_report_to_the_chip(style):
    model = Extractor(style)
    earlier = model(torch.randn(3, 6))
    xb.convert(model)(torch.randn(3, 6))
    assert model.features["fc"] is earlier
    assert_runs_on_crossbars(model, torch.randn(3, 6))


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


class Standardised(nn.Conv1d):
    def _conv_forward(self, x, weight, bias):
        return super()._conv_forward(x, weight - weight.mean(), bias)


class SelfAttention(nn.MultiheadAttention):
    def forward(self, x):
        return super().forward(x, x, x)[0]


def patched():
    layer = nn.Linear(6, 6)
    inner = layer.forward
    layer.forward = lambda x: -inner(x)
    return layer


@pytest.mark.parametrize(
    "build", [lambda: Doubled(6, 6), lambda: Standardised(3, 3, 1), lambda: SelfAttention(6, 2), patched]
)
def test_a_subclass_keeps_its_class_and_its_behaviour(build):
    model = nn.Sequential(build(), nn.Linear(6, 2))
    chip = assert_runs_on_crossbars(model, torch.randn(2, 3, 6))
    assert type(chip[0]) is type(model[0]) and digital(chip) == {} and xb.summary(chip).analog_share == 1


def test_a_subclass_that_only_sets_itself_up_is_converted():
    class Pointwise(nn.Conv2d):
        role = "mixer"

        def __init__(self, channels):
            super().__init__(channels, channels, 1)

    chip = assert_runs_on_crossbars(Pointwise(3), torch.randn(2, 3, 4, 4))
    assert (type(chip), chip.role, chip.kernel_size) == (xb.XbarConv2d, "mixer", (1, 1))


def test_a_forward_that_tests_for_a_layers_type_gets_a_warning():
    class Stack(nn.Sequential):
        def forward(self, x):
            for layer in self:
                x = layer(x).relu() if isinstance(layer, nn.Linear) else layer(x)
            return x

    with pytest.warns(UserWarning, match=r"Stack\.forward seems to test for nn\.Linear"):
        xb.convert(Stack(nn.Linear(3, 3)))


@pytest.mark.parametrize(
    ("exclude", "left"),
    [
        ("head", ["stem"]),
        ("head.*", ["stem"]),
        (["stem", "*.1"], ["head.0"]),
        (nn.BatchNorm1d, ["stem", "head.0", "head.1"]),
        (iter(["head.0"]), ["stem", "head.1"]),
    ],
)
def test_exclude(exclude, left):
    assert names(xb.convert(mlp(), exclude=exclude)) == left


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": "stme"}, "did you mean 'stem'"),
        ({"exclude": ["stem", "tail.*"]}, "tail"),
        ({"exclude": nn.Conv2d}, "no Conv2d"),
        ({"exclude": nn.Linear}, "left to convert"),
        ({"exclude": [3]}, "names, patterns and types"),
        ({"defects": {"stme": 0.1}}, "defects.*did you mean 'stem'"),
        ({"hardware": {"norm": PERFECT}}, "hardware.*'norm'"),
        ({"mitigation": {"stem": "rs"}, "exclude": "stem"}, "mitigation.*'stem'"),
        ({"defects": 10}, "at most 1"),
        ({"calibration": []}, "no samples"),
        ({"calibration": "images/"}, "must be a tensor"),
        ({"calibration": torch.full((4, 6), torch.nan)}, "'stem'.*NaN"),
        ({"calibration": torch.zeros(4, 7)}, r"'stem'.*\[4, 7\]"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xb.convert(mlp(), **options)


def test_models_that_cannot_be_converted():
    broken = mlp()
    broken.head[1].weight.data[0, 0] = torch.inf
    for model, message in [
        (broken, r"'head\.1'.*infinity"),
        (xb.convert(mlp()), "already converted"),
        (nn.LazyLinear(3), "no values yet"),
        (mlp().to("meta"), "no values yet"),
    ]:
        with pytest.raises(ValueError, match=message):
            xb.convert(model)


def test_settings_by_layer_and_the_most_specific_wins():
    chip = xb.convert(
        mlp(),
        {"head": xb.Hardware(tile=(4, 4))},
        defects={"head.1": 0.5, "*": 0.25, "head.*": 0.0},
        mitigation={"stem": "none", "head.0": xb.Mitigation.parse("rs")},
    )
    rows = [(row.crossbars, row.stuck, row.mitigation) for row in xb.summary(chip).rows]
    assert rows == [(1, 12, "none"), (4, 0, "rs"), (2, 12, "rs+oc+pm")]


def test_the_model_the_data_and_the_random_state_are_untouched():
    model, x = (
        nn.Sequential(nn.ReLU(inplace=True), mlp(), nn.TransformerEncoderLayer(3, 1, 4)),
        torch.randn(40, 6),
    )
    before, data = copy.deepcopy(model), x.clone()

    def random_state():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    state, noisy = random_state(), xb.Hardware(write_noise=0.01, read_noise=0.01)
    for calibration in (x, DataLoader(x, 8, shuffle=True)):
        chip = xb.convert(model, noisy, defects=0.1, mitigation="rs+fit", calibration=calibration)
    assert random_state() == state
    assert not any(module.training for module in chip.modules())
    chip.train()(x.clone())
    for parameter in chip.parameters():
        parameter.data.zero_()
    assert same_state(model, before) and repr(model) == repr(before) and torch.equal(x, data)
    assert all(module.training for module in model.modules())


def test_defects_follow_the_seed_and_the_name_alone():
    model = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))

    def stuck(layer=1, **options):
        return xb.convert(model, defects=0.2, **options)[layer].array.stuck

    assert torch.equal(stuck(), stuck(mitigation="none", exclude="0"))
    assert not torch.equal(stuck(), stuck(seed=1)) and not torch.equal(stuck(), stuck(0))


class Stream(IterableDataset):
    def __init__(self, x):
        self.x = x

    def __iter__(self):
        return iter(self.x)


@pytest.mark.parametrize(
    "pack",
    [
        lambda x, y: x.numpy(),
        lambda x, y: x.double(),
        lambda x, y: (x, y),
        lambda x, y: list(x.split(7)),
        lambda x, y: list(x.split(20)),
        lambda x, y: iter(x.split(7)),
        lambda x, y: list(zip(x.split(7), y.split(7), strict=True)),
        lambda x, y: TensorDataset(x),
        lambda x, y: TensorDataset(x, y),
        lambda x, y: DataLoader(TensorDataset(x, y), 9),
        lambda x, y: Stream(x),
        lambda x, y: DataLoader(Stream(x), 9),
        lambda x, y: {"input": x},
        lambda x, y: [{"input": part} for part in x.split(7)],
    ],
)
def test_every_kind_of_data(pack):
    model, x, y = mlp(), torch.randn(40, 6), torch.randint(3, (40,))
    expected = xb.convert(model, defects=0.3, calibration=x)
    chip = xb.convert(model, defects=0.3, calibration=pack(x, y))
    assert_near(chip(x), expected(x), 1e-3)
    bits = [[row.bits for row in xb.profile(chip, data).rows] for data in (x, pack(x, y))]
    assert bits[0] == pytest.approx(bits[1], abs=0.01)
    assert xb.summary(chip, pack(x, y)).rows[0].vectors_per_sample == 1


def test_a_crossbar_beyond_the_limit_is_refused_before_any_layer_is_programmed():
    model = nn.ModuleDict({"first": nn.Linear(4, 4), "wide": nn.Linear(4, 4, bias=False)})
    model.wide.weight = nn.Parameter(torch.zeros(1, 1).expand(4096, 25088))
    unprogrammed = mock.patch.object(xb.XbarLayer, "install", side_effect=AssertionError)
    with unprogrammed, pytest.raises(ValueError, match=r"'wide'.*25088×4096.*tile=\(\d+, \d+\)"):
        xb.convert(model, xb.Hardware(tile=None))


@pytest.mark.parametrize("mitigation", ["rs+oc+pm", "fit"])
def test_wires_that_cannot_be_mapped_are_refused_with_a_tile_that_works(mitigation):
    model, hardware = nn.ModuleDict({"long": nn.Linear(128, 16)}), xb.Hardware(r_wire=100)
    with pytest.raises(ValueError, match=r"'long'.*tile=\(16, 16\)"):
        xb.convert(model, hardware, mitigation=mitigation)
    with pytest.warns(UserWarning, match=r"'long'.*tile=\(16, 16\)"):
        xb.convert(model, hardware, mitigation="none")
    chip, x = xb.convert(model, hardware.replace(tile=(16, 16)), mitigation=mitigation), torch.randn(8, 128)
    assert xb.bit_accuracy(model.long(x).detach(), chip.long(x).detach()) > 4
