"""Copying, moving, casting, compiling and tuning a converted model."""

import copy
import functools
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from helpers import HARDWARE, NO_WIRES, Reader, assert_near, network, same_state
from torch import nn
from torch.nn.utils import parametrizations, prune

import torch_xbar as xb


@functools.cache
def inputs_and_model():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = network()
        return torch.cat([torch.randn(count, 3, 4, 4) for count in (8, 64)]), model


@functools.cache
def converted(hardware):
    """Each test gets a copy."""
    calibration, model = inputs_and_model()
    return xb.convert(model, hardware, defects=0.1, calibration=calibration)


@pytest.fixture(params=HARDWARE)
def hardware(request):
    return HARDWARE[request.param]


@pytest.fixture
def model():
    return copy.deepcopy(inputs_and_model()[1])


@pytest.fixture
def x():
    return inputs_and_model()[0][:8].clone()


@pytest.fixture
def chip(hardware, x):
    """It has already run, so all that can be cached is."""
    chip = copy.deepcopy(converted(hardware))
    chip(x)
    return chip


def next_output(chip, x):
    """What the chip will answer next, without using up its read noise."""
    return copy.deepcopy(chip)(x)


def through_torch_save(value, **options):
    torch.save(value, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), **options)


COPIES = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda chip: pickle.loads(pickle.dumps(chip)),
    "torch.save": lambda chip: through_torch_save(chip, weights_only=False),
}


@pytest.mark.parametrize("how", COPIES)
def test_a_copy_is_equal_and_independent(chip, x, how):
    twin = COPIES[how](chip)
    assert same_state(twin, chip)
    assert torch.equal(twin(x), chip(x))
    expected = next_output(chip, x)
    for change in (twin[0].array.compensation.remove, lambda: twin[4].array.conductance.data.mul_(0.9)):
        before = next_output(twin, x)
        change()
        assert (twin(x) - before).abs().max() > 0.05
    assert torch.equal(chip(x), expected)


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize(
    "other",
    [
        {"mitigation": "none"},
        {"seed": 5, "defects": 0.2},
        {"hardware": xb.Hardware(tile=(8, 4), adc_bits=4, write_noise=0.1), "mitigation": "rs+fit+oc"},
    ],
)
def test_a_state_dict_turns_any_chip_into_its_own(chip, x, other, assign):
    target = xb.convert(network(), **other)
    target(x)
    theirs = copy.deepcopy(target)
    target.load_state_dict(through_torch_save(chip.state_dict(), weights_only=True), assign=assign)
    assert same_state(target, chip) and xb.summary(target).rows == xb.summary(chip).rows
    assert torch.equal(target(x), chip(x))
    chip.load_state_dict(theirs.state_dict())
    assert torch.equal(chip(x), theirs(x))


DAMAGE = {
    "no order": lambda state: state.pop("array.shuffle.order"),
    "no settings": lambda state: state.pop("_extra_state"),
    "no bias": lambda state: state.pop("bias"),
    "no float weight": lambda state: state.pop("float_weight"),
    "short bias": lambda state: state.update(bias=state["bias"][1:]),
    "cut settings": lambda state: state.update(_extra_state=state["_extra_state"][:50]),
    "cast": lambda state: state.update({key: t.half() for key, t in state.items() if t.is_floating_point()}),
    "edited weight": lambda state: state.update(float_weight=state["float_weight"] * 2),
    "other shape": lambda state: state.update(xb.convert(nn.Linear(24, 6)).state_dict()),
}


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_failed_load_leaves_the_layer_as_it_was(damage, strict):
    layer = xb.convert(nn.Linear(24, 5), defects=0.1)
    before, state = copy.deepcopy(layer), xb.convert(nn.Linear(24, 5), defects=0.1, seed=1).state_dict()
    DAMAGE[damage](state)
    with pytest.raises(ValueError):
        layer.load_state_dict(state, strict=strict)
    assert same_state(layer, before)


def test_digital_parameters_load_on_their_own(chip, x):
    before = next_output(chip, x)
    chip.load_state_dict({"4.bias": chip[4].bias + 1, "1.weight": chip[1].weight}, strict=False)
    assert_near(chip(x), before + 1)


@pytest.mark.parametrize(
    ("dtype", "share"), [(torch.half, 0.02), (torch.bfloat16, 0.05), (torch.double, 0.02)]
)
def test_a_cast_leaves_the_physical_state_alone(chip, x, dtype, share):
    before = copy.deepcopy(chip)
    y = chip.to(dtype)(x.to(dtype))
    assert y.dtype == chip[0].weight.dtype == dtype
    assert_near(y.float(), before(x), share)
    assert same_state(chip[0].array, before[0].array) and same_state(chip[0].periphery, before[0].periphery)
    assert all(row.bits > 3 for row in xb.profile(chip, x).rows)
    before.load_state_dict(chip.state_dict())
    assert_near(before(x), chip.type(torch.float32)(x), 1e-6)


def test_a_move_misses_no_tensor(chip, x):
    state, expected = copy.deepcopy(chip.state_dict()), next_output(chip, x)
    chip.to("meta", torch.half)
    assert all(tensor.is_meta for tensor in (*chip.parameters(), *chip.buffers()))
    assert chip(x.to("meta", torch.half)).shape == expected.shape
    chip.to_empty(device="cpu").float().load_state_dict(state)
    assert torch.equal(chip(x), expected)


def test_shared_memory(chip, x):
    expected = next_output(chip, x)
    assert all(tensor.is_shared() for tensor in chip.share_memory().buffers())
    assert torch.equal(chip(x), expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.half])
def test_autocast_leaves_nothing_behind(model, hardware, x, dtype):
    plain = xb.convert(model, hardware, defects=0.1, calibration=x)
    with torch.autocast("cpu", dtype):
        chip = xb.convert(model, hardware, defects=0.1, calibration=x)
        assert same_state(chip, plain)
        y = chip(x)
    assert y.dtype == dtype
    assert_near(y.float(), plain(x), 0.05)
    assert torch.equal(chip(x), plain(x))


@pytest.mark.parametrize("inside", ["convert", "deepcopy", "pickle", "load_state_dict", "cast", "run"])
def test_inference_mode_leaves_a_chip_that_can_be_tuned(hardware, x, inside):
    layer = nn.Conv2d(3, 6, 3)
    chip, plain = (xb.convert(layer, hardware, defects=0.1) for _ in range(2))
    with torch.inference_mode():
        if inside == "convert":
            chip = xb.convert(layer, hardware, defects=0.1)
        elif inside == "load_state_dict":
            chip.load_state_dict(copy.deepcopy(plain.state_dict()))
        elif inside == "cast":
            chip.double().float()
        elif inside in COPIES:
            chip = COPIES[inside](chip)
        assert torch.equal(chip(x), plain(x))
        for each in (chip, plain):
            each.periphery.gain.mul_(2)
        assert torch.equal(chip(x), plain(x))
    x.requires_grad_()
    assert torch.equal(*(torch.autograd.grad(each(x).square().sum(), x)[0] for each in (chip, plain)))


def test_channels_last(chip, x):
    expected = next_output(chip, x)
    chip.to(memory_format=torch.channels_last)
    assert_near(chip(x.contiguous(memory_format=torch.channels_last)), expected, 5e-3)
    xb.convert(network()).load_state_dict(chip.state_dict())


def test_an_empty_batch(chip, x):
    y = chip(x[:0].requires_grad_())
    y.sum().backward()
    assert y.shape == (0, 5)


def test_calls_from_several_threads(chip, x):
    serial, cold = copy.deepcopy(chip), copy.deepcopy(chip)
    batches = [x * scale for scale in torch.linspace(0.3, 1, 16)]
    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(cold, batches))
    for y, batch in zip(outputs, batches, strict=True):
        assert_near(y, serial(batch), 0.05 if chip[0].hardware.read_noise else 0)
    assert same_state(cold, serial)


def test_compile_follows_the_chip(chip, x):
    torch.compiler.reset()
    eager, compiled = copy.deepcopy(chip), torch.compile(chip, backend="aot_eager")
    x.requires_grad_()
    torch.testing.assert_close(
        *(torch.autograd.grad(each(x).square().sum(), x) for each in (compiled, eager))
    )
    for each in (chip, eager):
        each[0].array.compensation.remove()
        each[4].array.conductance.mul_(0.9)
    assert_near(compiled(x), eager(x))


@pytest.mark.parametrize("read", [lambda x, fc: F.linear(x, fc.weight), lambda x, fc: x @ fc.weight.T])
@pytest.mark.filterwarnings("ignore:.*computes with the float weight")
def test_compile_neither_bypasses_nor_hides_a_direct_read(read):
    torch.compiler.reset()
    chip, x = xb.convert(Reader(read), defects=0.3), torch.randn(3, 6)
    eager = copy.deepcopy(chip)
    assert_near(torch.compile(chip, backend="aot_eager")(x), eager(x))
    assert xb.summary(chip).digital == xb.summary(eager).digital


def test_a_compiled_model_converts(model, x):
    torch.compiler.reset()
    compiled = torch.compile(model, backend="eager")
    compiled(x)
    chip = xb.convert(compiled, defects=0.3, mitigation="none", calibration=x)
    assert (chip(x) - model(x)).abs().max() > 0.1
    assert [row.bits < 6 for row in xb.profile(chip, x).rows] == [True, True]
    plain = xb.convert(model, defects=0.3, mitigation="none", calibration=x)
    assert torch.equal(chip(x), plain(x))


def test_compiling_a_part_changes_neither_defects_nor_names():
    parts = Reader(lambda x, fc: fc(x) @ fc.weight), nn.Linear(6, 6), nn.Linear(6, 2)
    options, x = {"defects": {"*": 0.3, "0.fc": 0.1}, "mitigation": "none", "exclude": "2"}, torch.rand(9, 6)
    models = nn.Sequential(*parts), torch.compile(nn.Sequential(torch.compile(parts[0]), *parts[1:]))
    with torch.compiler.set_stance("force_eager"):
        plain, compiled = (xb.convert(model, example=x, **options) for model in models)
        assert len(xb.summary(plain)) == 3 and torch.equal(plain(x), compiled(x))


@pytest.mark.slow
def test_compile_with_the_default_backend(model, x):
    chip = xb.convert(model, defects=0.1)
    assert_near(torch.compile(chip)(x), chip(x))


def test_gradients_pass_straight_through(model, hardware, x):
    chip = xb.convert(model, hardware.replace(**NO_WIRES), calibration=x)
    push, wanted = torch.randn(8, 5), ("0.bias", "1.weight", "1.bias", "4.bias")
    assert tuple(dict(chip.named_parameters())) == wanted
    x.requires_grad_()
    actual, expected = (
        torch.autograd.grad(each(x), [x, *map(each.get_parameter, wanted)], push) for each in (chip, model)
    )
    for pair in zip(actual, expected, strict=True):
        assert_near(*pair, 0.1 if chip[0].hardware != HARDWARE["folded"].replace(**NO_WIRES) else 1e-4)


def test_batch_norm_can_be_tuned_on_a_chip(model, hardware, x):
    chip, target = xb.convert(model, hardware, defects=0.2, mitigation="pm"), model(x).detach()
    crossbars, losses = chip[0].array.conductance.clone(), []
    optimiser = torch.optim.Adam(chip.train()[1].parameters(), 0.05)
    for _ in range(20):
        optimiser.zero_grad()
        losses.append(F.mse_loss(chip(x), target))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.6 * losses[0]
    assert torch.equal(chip[0].array.conductance, crossbars)


def multiply_in_place(layer):
    layer.weight *= 2


WRITES = {
    "data": lambda layer: layer.weight.data.mul_(2),
    "new data": lambda layer: setattr(layer.weight, "data", torch.zeros(5, 24)),
    "copy_": lambda layer: layer.weight.copy_(torch.zeros(5, 24)),
    "detach": lambda layer: layer.weight.detach().view(-1).zero_(),
    "init.zeros_": lambda layer: nn.init.zeros_(layer.weight),
    "init.kaiming": lambda layer: nn.init.kaiming_uniform_(layer.weight),
    "init.orthogonal": lambda layer: nn.init.orthogonal_(layer.weight),
    "init.eye": lambda layer: nn.init.eye_(layer.weight),
    "item": lambda layer: layer.weight.__setitem__(layer.weight > 0, 0),
    "slice": lambda layer: layer.weight[:2].T.fill_(0),
    "rows": lambda layer: [row.zero_() for row in layer.weight],
    "out": lambda layer: torch.neg(layer.weight, out=layer.weight),
    "inplace": lambda layer: F.relu(layer.weight, inplace=True),
    "operator": multiply_in_place,
    "assignment": lambda layer: setattr(layer, "weight", nn.Parameter(torch.zeros(5, 24))),
    "unfreezing": lambda layer: layer.weight.requires_grad_(),
    "pruning": lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
    "float state": lambda layer: layer.load_state_dict(nn.Linear(24, 5).state_dict(), strict=False),
    "pruned state": lambda layer: layer.load_state_dict(
        prune.identity(nn.Linear(24, 5), "weight").state_dict(), strict=False
    ),
    "normed state": lambda layer: layer.load_state_dict(
        parametrizations.weight_norm(nn.Linear(24, 5)).state_dict(), strict=False
    ),
}


@pytest.mark.parametrize("write", WRITES)
def test_writing_to_a_weight_is_refused(write):
    chip = xb.convert(network(), defects=0.1)
    before = copy.deepcopy(chip)
    with torch.no_grad(), pytest.raises(RuntimeError, match=r"'4'.*convert it again"):
        WRITES[write](chip[4])
    assert same_state(chip, before)


def test_other_ways_to_a_weight_are_closed_too():
    layer = xb.convert(nn.Linear(4, 4))
    with pytest.raises(ValueError, match="read-only"):
        layer.weight.numpy()[0] = 0
    with pytest.raises(ValueError, match="weight"):
        parametrizations.weight_norm(layer)
    attention = nn.MultiheadAttention(4, 2)
    chip = xb.convert(attention, exclude="out_proj")
    with pytest.raises(RuntimeError, match="convert it again"):
        chip.in_proj_weight = attention.in_proj_weight
    with pytest.raises(RuntimeError, match="convert it again"):
        chip.load_state_dict(attention.state_dict(), strict=False)


@pytest.mark.parametrize(
    "write",
    [
        lambda layer: layer.float_weight.mul_(2),
        lambda layer: layer.float_weight.data[0].zero_(),
        lambda layer: setattr(layer.float_weight, "data", layer.float_weight * 2),
        lambda layer: setattr(layer, "float_weight", layer.float_weight * 2),
        lambda layer: layer.state_dict()["float_weight"].mul_(2),
    ],
)
def test_an_edited_float_weight_stops_the_chip_until_it_is_put_back(chip, x, write):
    original, expected = chip[4].float_weight.clone(), next_output(chip[4], x.view(-1, 24))
    write(chip[4])
    for use in (lambda: chip(x), chip.state_dict, lambda: copy.deepcopy(chip).double()(x.double())):
        with pytest.raises(RuntimeError, match=r"'4'.*convert it again"):
            use()
    chip[4].float_weight.copy_(original)
    assert torch.equal(chip[4](x.view(-1, 24)), expected)
