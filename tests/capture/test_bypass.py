"""A chip or a trainable model must never run its float weights in silence."""

import copy
import functools
import pickle
import threading
import types
import warnings
import weakref

import pytest
import torch
from helpers import assert_near
from torch import nn

import torch_xbar as xb

FAULTS = {"defects": 0.3, "mitigation": "none"}
X = torch.randn(20, 8, generator=torch.Generator().manual_seed(1))


def mlp():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 8), nn.ReLU(), nn.Sequential(nn.Linear(8, 4))).eval()


class Unpicklable:
    def __init__(self, inner):
        self.steps = {"inner": [inner], "itself": self}

    def __call__(self, *args):
        return self.steps["itself"].steps["inner"][0](*args)

    def __getstate__(self):
        raise TypeError("as accelerate's wrappers do")


def by_closure(module):
    inner = module.forward
    return functools.wraps(inner)(lambda x: inner(x))


def by_object(module):
    runner = Unpicklable(module.forward)
    return lambda x: runner(x)


def by_method(module):
    inner = module.forward
    return types.MethodType(lambda self, x: inner(x), module)


def by_alias(module):
    module.old_forward = module.forward
    return functools.partial(lambda module, x: module.old_forward(x), module)


def by_global(module):
    return eval("lambda x: inner(scale * x)", {"inner": module.forward, "scale": 1})


def by_weak_reference(module):
    reference = weakref.ref(module)
    return lambda x: type(reference()).forward(reference(), x)


WRAPPERS = {
    **{
        each.__name__: each
        for each in (by_closure, by_object, by_method, by_alias, by_global, by_weak_reference)
    },
    "by_default": lambda module: lambda x, *, inner=module.forward: inner(x),
    "by_autocast": lambda module: torch.autocast("cpu", enabled=False)(module.forward),
    "by_compiler": lambda module: torch.compile(module.forward, backend="eager"),
}


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("where", ["", "2"])
@pytest.mark.parametrize("wrapper", WRAPPERS.values(), ids=WRAPPERS)
def test_a_wrapped_forward_follows_every_copy(wrapper, where, trainable):
    model = xb.trainable(mlp(), defects=0.05).eval() if trainable else mlp()
    before, part = model(X), model.get_submodule(where)
    part.forward = wrapper(part)
    chip, expected = xb.convert(model, **FAULTS), xb.convert(mlp(), **FAULTS)
    assert_near(chip(X), expected(X))
    assert_near(xb.age(chip, 0.2)(X), xb.age(expected, 0.2)(X))
    again = xb.trainable(model, **FAULTS).eval()
    assert_near(again(X), expected(X))
    assert_near(again.forward(X), expected(X))
    assert_near(model(X), before)


@pytest.mark.parametrize("data", [None, X])
def test_accelerate_s_mixed_precision_and_device_hooks(data):
    accelerate = pytest.importorskip("accelerate")
    model, accelerator = mlp(), accelerate.Accelerator(cpu=True, mixed_precision="bf16")
    accelerate.hooks.attach_align_device_hook(model, "cpu")
    model = accelerator.unwrap_model(accelerator.prepare(model))
    clean, ruined = (xb.convert(model, defects=rate, mitigation="pm", calibration=data) for rate in (0, 0.9))
    assert_near(clean(X), mlp()(X), 0.05)
    assert (ruined(X) - clean(X)).norm() > 0.5 * clean(X).norm() and xb.summary(ruined).analog_share == 1
    assert_near(xb.trainable(model, defects=0.9, mitigation="pm").eval()(X), ruined(X), 0.05)


def test_hooks_and_callbacks_still_report_to_the_user_s_objects():
    model, seen = mlp(), []
    trainer = types.SimpleNamespace(model=model, calls=0)

    def count(*_):
        trainer.calls += 1

    model[1].register_forward_hook(count)
    inner = model.forward
    model.forward = lambda x: seen.append(1) or inner(x)
    xb.convert(model)(X)
    assert trainer.calls == len(seen) == 1


MODELS = {}


def out_of_reach(module):
    """No copy can follow a look-up in a global table."""
    MODELS["inner"] = module.forward
    return lambda x: MODELS["inner"](x)


def test_a_call_that_reaches_no_crossbar_is_an_error(tmp_path):
    model = mlp()
    xb.save(xb.convert(model), tmp_path / "chip")
    model.forward = out_of_reach(model)
    for bypassed in (xb.convert(model), xb.load(model, tmp_path / "chip"), xb.trainable(model)):
        with pytest.raises(RuntimeError, match=r"none of its crossbars.*forward of the model was replaced"):
            bypassed(X)


@pytest.mark.parametrize("make", [xb.convert, xb.trainable])
def test_a_deep_copy_that_runs_its_original_s_crossbars_is_an_error(make):
    original = make(mlp())
    original.forward = by_closure(original)
    with pytest.raises(RuntimeError, match="none of its crossbars"):
        copy.deepcopy(original)(X)
    assert original(X).shape == (20, 4)


def test_a_part_that_leads_back_to_the_original_gets_a_warning():
    model = mlp()
    model[2].forward = out_of_reach(model[2])
    for work in (lambda: xb.convert(model, example=X), lambda: xb.trainable(model)(X)):
        with pytest.warns(UserWarning, match="parameter that is not its own"):
            work()


@pytest.mark.parametrize("kind", [types.SimpleNamespace, type("Trainer", (), {}), dict])
def test_what_merely_holds_the_model_too_stays_the_user_s_own(kind):
    model, holder = mlp(), kind()
    inner, values = model.forward, holder if kind is dict else vars(holder)
    values.update(model=model, scale=1)
    model.forward = lambda x: inner(x) * (holder["scale"] if isinstance(holder, dict) else holder.scale)
    chip = xb.convert(model, **FAULTS)
    values["scale"] = 10
    assert_near(chip(X), 10 * xb.convert(mlp(), **FAULTS)(X))


def test_copying_leaves_what_the_model_shares_with_its_copies():
    class Sharing(nn.Sequential):
        def __deepcopy__(self, memo):
            twin = memo[id(self)] = Sharing(*(copy.deepcopy(part, memo) for part in self))
            twin.taps = self.taps
            return twin

    model = Sharing(nn.Linear(8, 4))
    model.taps = [model[0]]
    chip = xb.convert(model)
    assert model.taps == [model[0]] and chip.taps == [chip[0]]


def test_a_chip_may_call_itself():
    class Recursive(nn.Sequential):
        def forward(self, x, depth=2):
            return super().forward(self(x, depth - 1)) if depth else x

    chip = xb.convert(Recursive(nn.Linear(8, 8)), **FAULTS)
    assert_near(chip(X), chip[0](chip[0](X)))
    with pytest.raises(RuntimeError, match="none of its crossbars"):
        chip(X, 0)


def test_a_copied_part_joins_the_trainable_model_that_it_is_put_in():
    net = xb.trainable(nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8)), exclude="0", **FAULTS)
    net.extend([copy.deepcopy(part) for part in net]).eval()
    assert_near(net(X), xb.convert(net, exclude="0", **FAULTS)(X))


def test_an_average_of_a_model_that_accelerate_prepared():
    accelerate = pytest.importorskip("accelerate")
    net = (
        accelerate.Accelerator(cpu=True, mixed_precision="bf16").prepare(xb.trainable(mlp(), **FAULTS)).eval()
    )
    average, expected = torch.optim.swa_utils.AveragedModel(net), net(X)
    net[0].weight.data *= 2
    assert torch.equal(average(X), expected) and torch.equal(average.module.forward(X), expected)
    assert_near(expected, xb.convert(mlp(), **FAULTS)(X), 0.05)


class Branching(nn.Module):
    def __init__(self):
        super().__init__()
        self.analog, self.digital = nn.Linear(8, 4), nn.Linear(8, 4)

    def forward(self, x, branch="analog"):
        return self.get_submodule(branch)(x)


@pytest.mark.parametrize("make", [xb.convert, xb.trainable])
def test_every_call_is_guarded_and_a_digital_part_may_run_by_itself(make):
    model = Branching()
    own = make(model, exclude="digital")
    for same in (
        own,
        copy.deepcopy(own),
        pickle.loads(pickle.dumps(own)),
        torch.compile(own, backend="eager"),
    ):
        for _ in range(2):
            assert same(X[:0]).shape == (0, 4)
            with pytest.raises(RuntimeError, match=r"none of its crossbars.*only excluded layers"):
                same(X, "digital")
        assert torch.equal(same.digital(X), model.digital(X))


@pytest.mark.parametrize("make", [xb.convert, xb.trainable])
def test_layers_that_run_in_another_thread_count(make):
    class Threaded(Branching):
        def forward(self, x):
            found = []
            thread = threading.Thread(target=lambda: found.append(self.analog(x)))
            thread.start(), thread.join()
            return found[0]

    model = Threaded()
    assert_near(make(model, **FAULTS).eval()(X), xb.convert(model, **FAULTS).analog(X))


def test_one_trainable_model_may_call_another():
    teacher = xb.trainable(mlp(), **FAULTS).eval()

    class Student(Branching):
        def forward(self, x):
            return 0 * self.analog(x) + teacher(x)

    assert_near(xb.trainable(Student())(X), teacher(X))


@pytest.fixture
def mesh(monkeypatch):
    import torch.distributed as dist
    from torch.distributed.device_mesh import init_device_mesh

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield init_device_mesh("cpu", (1,))
    dist.destroy_process_group()


@pytest.mark.parametrize("units", [[""], ["0", "2", ""]])
def test_sharded_training_is_the_same_training(mesh, units):
    from torch.distributed.fsdp import fully_shard

    plain, sharded = (xb.trainable(mlp(), xb.Hardware(adc_bits=8), **FAULTS) for _ in range(2))
    for name in units:
        fully_shard(sharded.get_submodule(name), mesh=mesh)
    outputs = []
    for net in (plain, sharded):
        optimiser = torch.optim.SGD(net.parameters(), 0.1)
        torch.manual_seed(0)
        for _ in range(3):
            optimiser.zero_grad()
            net(X).square().mean().backward()
            optimiser.step()
        outputs.append(net.eval()(X))
    assert_near(*outputs)
    with pytest.raises(ValueError, match="sharded"):
        xb.convert(fully_shard(mlp(), mesh=mesh), inplace=True)


def test_weights_that_a_hook_swaps_in_meet_the_crossbars():
    def fetch(layer, _):
        layer.weight = nn.Parameter(layer.weight.detach().clone())

    net = xb.trainable(mlp(), **FAULTS).eval()
    net[0].register_forward_pre_hook(fetch)
    assert_near(net(X), xb.convert(mlp(), **FAULTS)(X))


@pytest.mark.parametrize("kind", ["gpt2", "bert", "t5"])
def test_tying_weights_again_is_harmless(kind):
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 20, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    task, options = {
        "gpt2": ("CausalLM", {"bos_token_id": 0, "eos_token_id": 0}),
        "bert": ("MaskedLM", {"intermediate_size": 8}),
        "t5": ("Seq2SeqLM", {"d_ff": 8, "d_kv": 8, "num_decoder_layers": 1}),
    }[kind]
    model = getattr(transformers, f"AutoModelFor{task}").from_config(
        transformers.AutoConfig.for_model(kind, **sizes, **options)
    )
    inputs = dict.fromkeys(["input_ids", *["decoder_input_ids"] * (kind == "t5")], torch.randint(20, (2, 5)))
    chip = xb.convert(model, example=[inputs], **FAULTS)
    before = chip(**inputs).logits
    with warnings.catch_warnings(action="error"):
        chip.tie_weights()
    assert torch.equal(chip(**inputs).logits, before)


def test_a_model_s_own_tying_is_harmless_unless_the_weights_changed():
    def tie(model):
        model[1].weight = model[0].weight
        return model

    chip, tokens = (
        xb.convert(tie(nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 9))), **FAULTS),
        torch.arange(9),
    )
    before = chip(tokens)
    assert torch.equal(tie(chip)(tokens), before)
    chip[0].weight.data += 1
    with pytest.raises(RuntimeError, match="cannot be changed"):
        tie(chip)
