"""A trainable model in the loops that people write: checkpoints, averages and mixed precision."""

import copy
import io
import pickle

import pytest
import torch
from helpers import HW
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torch_xbar as xb

SETTINGS = {
    "converters": {"hardware": HW(adc_bits=5, dac_bits=6)},
    "compensation": {"mitigation": "rs+oc"},
    "nonlinear": {"hardware": HW(memristor=xb.Sinh(0.25)), "mitigation": "pm"},
}
X = torch.randn(64, 8, generator=torch.Generator().manual_seed(1))
each_setting = pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)


def mlp():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 4))


def fresh(settings=SETTINGS["converters"]):
    return xb.trainable(mlp(), defects=0.05, **settings)


def step(net, size=1):
    net.zero_grad()
    net.train()(size * X).square().mean().backward()
    torch.optim.SGD(net.parameters(), 0.01).step()
    return net


def validated(net):
    return net.eval()(X)


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@each_setting
def test_a_state_dict_resumes_training_exactly_and_still_suits_the_float_model(settings):
    net, again = step(step(fresh(settings))), fresh(settings)
    state = through_a_file(nn.Sequential(net).state_dict())
    nn.Sequential(mlp()).load_state_dict(state)
    nn.Sequential(again).load_state_dict(state)
    assert torch.equal(validated(again), validated(net))
    for each in (net, again):
        torch.manual_seed(1)
        step(each)
    assert torch.equal(validated(again), validated(net))


def test_saving_does_not_change_the_training():
    outputs = []
    for saves in (False, True):
        net = fresh()
        for _ in range(12):
            step(net).state_dict() if saves else step(net)
        outputs.append(validated(net))
    assert torch.equal(*outputs)


def test_a_state_dict_that_lost_its_calibration_is_noticed():
    again = fresh()
    again.load_state_dict(dict(step(fresh()).state_dict()))
    with pytest.warns(UserWarning, match="no calibration"):
        validated(again)


def test_a_chip_keeps_nothing_of_the_training():
    assert b"training.trainable" not in pickle.dumps(xb.convert(step(fresh()), inplace=True))


def by_torch(net):
    average = AveragedModel(net, multi_avg_fn=get_ema_multi_avg_fn(0.0))
    return average, lambda: average.update_parameters(net)


def by_data(net):
    average = copy.deepcopy(net)
    pairs = list(zip(average.parameters(), net.parameters(), strict=True))
    return average, lambda: [own.data.copy_(other) for own, other in pairs]


@pytest.mark.parametrize("averaging", [by_torch, by_data])
def test_an_average_takes_over_the_calibration(averaging):
    """With no decay, the average is the model itself."""
    net = fresh()
    average, update = averaging(net)
    for size in (1, 3):
        step(net, size), update()
        for same in (pickle.loads(pickle.dumps(getattr(average, "module", average))), average):
            torch.testing.assert_close(validated(same), validated(net))
    average.load_state_dict(through_a_file(average.state_dict()))
    before = validated(average)
    step(net, 10)
    assert torch.equal(validated(average), before)
    update()
    torch.testing.assert_close(validated(average), validated(net))


def test_other_copies_keep_their_own_calibration():
    net = step(fresh())
    best, rival, alone = copy.deepcopy(net), copy.deepcopy(net), pickle.loads(pickle.dumps(net))
    expected = validated(net)
    step(net, 10)
    best.load_state_dict(dict(best.state_dict()))
    assert torch.equal(validated(best), expected)
    with torch.inference_mode():
        assert torch.equal(validated(copy.deepcopy(net)), validated(net))
    for each in (rival, alone):
        torch.manual_seed(1)
        step(each)
    assert torch.equal(validated(rival), validated(alone))


@pytest.mark.filterwarnings("ignore:.*no calibration")
@each_setting
@pytest.mark.parametrize("sizes", [(1, 1e5, 1), (1e5, 1, 1), (1, torch.nan, 1)])
def test_an_overflow_costs_one_step_of_the_gradient_scaler(settings, sizes):
    net, scaler = fresh(settings), torch.amp.GradScaler("cpu", init_scale=8.0)
    optimiser = torch.optim.SGD(net.parameters(), 0.01)
    for size in sizes:
        with torch.autocast("cpu", torch.float16):
            loss = net(X * size).float().square().mean()
        assert bool(loss.isfinite()) == (size == 1)
        optimiser.zero_grad()
        scaler.scale(loss).backward()
        scaler.step(optimiser)
        scaler.update()
    assert scaler.get_scale() == 4 and loss < 2 * mlp()(X).square().mean()


@each_setting
def test_a_gradient_that_overflows_reaches_the_scaler(settings):
    net = fresh(settings)
    (net(X).sum() * torch.inf).backward()
    assert not any(parameter.grad.isfinite().all() for parameter in net.parameters())
