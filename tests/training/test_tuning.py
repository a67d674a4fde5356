import copy
import json
import pickle
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import ALL_METHODS, HW, assert_near, correlated, measured_cell, network, same_state
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_xbar as xb
from torch_xbar.batching.batches import Batch
from torch_xbar.nn.base import Call, answering
from torch_xbar.training.feed import endless, varied

PAIRS = HW(encoding="differential", tile=(16, 16))
pytestmark = pytest.mark.filterwarnings("ignore:.*beyond compensation's budget")


def mlp():
    return nn.Sequential(nn.Linear(24, 20), nn.ReLU(), nn.Linear(20, 20), nn.ReLU(), nn.Linear(20, 4)).eval()


@pytest.fixture
def data():
    return correlated(800, 24).float().split(600)


def chip_of(model, x, hardware=PAIRS, defects=0.5, mitigation="rs+fit"):
    return xb.convert(model, hardware, defects=defects, mitigation=mitigation, calibration=x)


@torch.no_grad()
def error(chip, model, x):
    return float((chip(x) - model(x)).norm() / (model(x) - model(x).mean(0)).norm())


def layers(chip):
    return [module for module in chip.modules() if isinstance(module, xb.XbarLayer)]


def assert_within_reach(tuned, chip):
    for new, old in zip(layers(tuned), layers(chip), strict=True):
        hardware, array = new.hardware, new.array
        assert torch.equal(new.stuck_map().nan_to_num(-1), old.stuck_map().nan_to_num(-1))
        assert torch.equal(new.word_line_inputs(), old.word_line_inputs())
        assert torch.equal(new.tiling.output_index, old.tiling.output_index)
        assert (new.mitigation, new.tuned_steps > 0) == (old.mitigation, True)
        asked = (array.conductance if array.target is None else array.target)[
            ~array.stuck & new.tiling.present()
        ]
        assert hardware.g_off * (1 - 1e-9) <= asked.min() <= asked.max() <= hardware.g_on * (1 + 1e-9)
        if hardware.levels:
            steps = (asked - hardware.g_off) / (hardware.g_on - hardware.g_off) * (hardware.levels - 1)
            assert (steps - steps.round()).abs().max() < 1e-9
    for new, old in zip(xb.summary(tuned), xb.summary(chip), strict=True):
        assert new.digital_macs == old.digital_macs <= 0.1 * new.weights


def test_it_improves_on_fit_for_unseen_inputs_and_leaves_the_chip_alone(data):
    (x, unseen), model = data, mlp()
    chip = chip_of(model, x)
    before = copy.deepcopy(chip)
    tuned = xb.tune(chip, x, steps=200)
    assert error(tuned, model, unseen) < 0.9 * error(chip, model, unseen)
    assert same_state(chip, before)
    assert_within_reach(tuned, chip)
    assert not any(layer.periphery.offset.any() for layer in layers(tuned))  # pairs gain no digital term
    assert all(parameter.grad is None for parameter in tuned.parameters())


def test_the_outputs_come_from_the_cells_through_the_solver(data):
    (x, unseen), layer = data, nn.Linear(24, 6)
    tuned = xb.tune(chip_of(layer, x, HW(r_wire=100), 0.3, "none"), x, steps=30)
    (tile,), periphery = tuned.tiles(), tuned.periphery
    volts = unseen.double()[:, tile.inputs]
    columns = xb.solve(
        tile.conductance, volts, tuned.hardware
    ) * periphery.gain - periphery.offset * volts.sum(1, True)
    assert_near(tuned(unseen).double(), columns + periphery.shift + layer.bias)


HARDWARE = st.builds(
    lambda *parts: HW(tile=(16, 12), **{key: value for part in parts for key, value in part.items()}),
    st.sampled_from([{}, {"encoding": "differential"}]),
    st.sampled_from([{}, {"levels": 16}, {"write_noise": 0.03}, {"read_noise": 0.01, "levels": 32}]),
    st.sampled_from([{}, {"dac_bits": 8, "adc_bits": 10}, {"adc_bits": 9, "subtract": "analog"}]),
    st.sampled_from(
        [{}, {}, {"memristor": xb.Sinh(0.4), "transistor": xb.Transistor()}, {"memristor": measured_cell()}]
    ),
    st.sampled_from([{}, {"fixed_tiles": True}, {"spare_rows": 2}]),
)

NOISY_PAIRS = HW(tile=(16, 12), encoding="differential", write_noise=0.03, spare_rows=2)


@torch.no_grad()
def documented_loss(chip, model, x):
    """For two layers. The second's input counts for most, so a short run may trade the outputs for it."""
    output, hidden = (F.mse_loss(chip[:end](x), model[:end](x)) / model[:end](x).var() for end in (3, 2))
    return output + 8 * 2 / 3 * hidden


@pytest.mark.long
@settings(max_examples=11)
@example(hardware=HW(tile=(16, 12), write_noise=0.03), mitigation="fit+oc")
@example(hardware=NOISY_PAIRS, mitigation="rs+fit+oc")
@example(hardware=NOISY_PAIRS, mitigation="rs+fit+oc-a")
@given(HARDWARE, st.sampled_from(ALL_METHODS))
def test_every_setting_is_respected_and_saved(tmp_path_factory, hardware, mitigation):
    torch.manual_seed(0)
    model, x = mlp()[2:], correlated(256, 20).float()
    chip = chip_of(model, x, hardware, 0.45, mitigation)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tuned = xb.tune(chip, x, steps=60)
    # After `fit`, what is left may be rounding and noise, which tuning can only draw again.
    has_little_to_gain = "fit" in mitigation and any(
        (hardware.levels, hardware.write_noise, hardware.adc_bits)
    )
    if any("left as it was" in str(warning.message) for warning in caught):
        assert has_little_to_gain
        assert same_state(tuned, chip)
        return
    assert_within_reach(tuned, chip)
    path = tmp_path_factory.mktemp("tuned") / "chip.safetensors"
    xb.save(tuned, path)
    copies = xb.load(model, path), pickle.loads(pickle.dumps(tuned))
    assert all(same_state(each, tuned) for each in copies)
    assert_near(copies[0](x), tuned(x), 2e-2 if hardware.adc_bits else 1e-4)
    # Tuning judges by a sample of the data, on which a small gain may be chance.
    allowed = 1.1 if has_little_to_gain else 1
    assert documented_loss(tuned, model, x) < allowed * documented_loss(chip, model, x)


def test_the_float_model_inside_is_the_original():
    model, x = network(), torch.randn(64, 3, 4, 4)
    chip = chip_of(model, x)
    tuned = xb.tune(chip, x, steps=40)
    with answering(Call.exact):
        assert torch.equal(tuned(x), model(x))
    assert xb.profile(tuned, x).rows[-1].accumulated_bits == pytest.approx(
        xb.bit_accuracy(model(x), tuned(x)), abs=0.01
    )
    assert "Tuned for 40 steps" in str(xb.summary(tuned))
    assert xb.tune(tuned, x, steps=80).get_submodule("4").tuned_steps == 120


@pytest.mark.long
def test_the_seed_decides_and_torch_s_generator_is_left_alone(data):
    chip = chip_of(mlp(), data[0], PAIRS.replace(write_noise=0.02, read_noise=0.01))
    loader, state = DataLoader(TensorDataset(data[0]), 50, shuffle=True), torch.get_rng_state()
    first = xb.tune(chip, loader, steps=40, seed=3)
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(99)
    with torch.inference_mode():
        assert same_state(first, xb.tune(chip, loader, steps=40, seed=3))
    assert not same_state(first, xb.tune(chip, loader, steps=40, seed=4))


def test_writing_draws_new_noise(data):
    chip = chip_of(mlp(), data[0], PAIRS.replace(write_noise=0.02))
    old, new = (each[0].array for each in (chip, xb.tune(chip, data[0], steps=60)))
    inside = ~old.stuck & (old.target > 1e-5) & (new.target > 1e-5) & (old.target.maximum(new.target) < 6e-5)
    draws = torch.stack([(each.conductance / each.target - 1)[inside] for each in (old, new)])
    assert draws[1].std() == pytest.approx(0.02, rel=0.3)
    assert draws.corrcoef()[0, 1].abs() < 0.4


def test_undetected_cells_stay_hidden_and_stuck(data):
    model, x = mlp(), data[0]
    chip = chip_of(model, x, defects=xb.Defects(0.5, undetected=0.01))
    unaware = copy.deepcopy(chip)
    for layer in layers(unaware):  # the same chip, had those cells been stuck at other values
        layer.array.conductance[layer.array.undetected] *= 0.999
    tuned, other = (xb.tune(each, x, steps=100) for each in (chip, unaware))
    assert_within_reach(tuned, chip)
    for new, twin, old in zip(layers(tuned), layers(other), layers(chip), strict=True):
        assert torch.equal(new.array.undetected, old.array.undetected)
        assert torch.equal(new.array.target, twin.array.target)


def test_ageing_export_and_repair(data, tmp_path):
    model, x = mlp(), data[0]
    chip = chip_of(model, x, HW.preset("pcm", encoding="differential"), 0.4)
    aged = xb.age(chip, 0.1, seconds=3600, rescale=True)
    tuned = xb.tune(aged, x, steps=100)
    assert tuned[0].array.age == 0
    assert error(tuned, model, x) < 0.7 * error(aged, model, x)
    later = xb.age(tuned, seconds=3600)
    assert later[0].tuned_steps == 100
    assert error(later, model, x) > error(tuned, model, x)

    xb.export(tuned, tmp_path / "files")
    entry = json.loads((tmp_path / "files" / "manifest.json").read_text())["layers"][0]
    assert (entry["tuned_steps"], entry["fitted_to_simulated_cells"]) == (100, True)
    assert np.array_equal(np.load(tmp_path / "files" / entry["tiles"][0])["target"], tuned[0].array.target[0])
    with pytest.warns(UserWarning, match="undoes this chip's tuning"):
        assert xb.repair(tuned, calibration=x)[0].tuned_steps == 0


@pytest.mark.long
def test_tuning_again_after_rescaled_drift_keeps_what_was_learnt(data):
    (x, unseen), model = data, mlp()
    for hardware in (PAIRS, HW()):
        tuned = xb.tune(
            chip_of(model, x, hardware, 0.0, "rs+fit+oc"),
            (x, -model(x).detach()),
            steps=150,
            loss=F.mse_loss,
            learning_rate=0.05,
        )
        aged = xb.age(xb.age(tuned, drift=0.3, drift_spread=0.05, rescale=True), drift=0.3)
        again = xb.tune(aged, (x, tuned(x).detach()), steps=1, loss=F.mse_loss, learning_rate=1e-9)
        assert error(again, tuned, unseen) < 0.2 < error(aged, tuned, unseen)


@pytest.mark.long
def test_small_or_sorted_batches_still_calibrate_on_enough(data):
    (x, _), model = data, mlp()
    chip = chip_of(model, x, PAIRS.replace(dac_bits=8, adc_bits=8))
    rising = TensorDataset(x[x.amax(1).argsort()].repeat_interleave(4, 0))
    for loader in (DataLoader(TensorDataset(x), 2), DataLoader(rising, 16)):
        tuned = xb.tune(chip, loader, steps=150, learning_rate=0.005)
        assert tuned[0].tuned_steps
        assert tuned[0].periphery.full_scale > x.amax(1).quantile(0.9)


def test_a_model_that_works_in_place_and_a_removed_hook(data):
    class Residual(nn.Sequential):
        def forward(self, x):
            hidden = self[0](x).relu_()
            hidden += self[2](hidden)
            return hidden

    model, x = Residual(*mlp()[:3]), data[0]
    chip = chip_of(model, x, mitigation="rs+oc+pm")
    chip[0].array.compensation.remove()
    tuned = xb.tune(chip, x, steps=30)
    assert error(tuned, model, x) < 0.7 * error(chip, model, x)
    assert [row.digital_macs > 0 for row in xb.summary(tuned)] == [False, True]


def test_a_loss_learns_labels_that_the_float_model_does_not_know(data):
    (x, unseen), model = data, mlp()
    order = x[:, 0].argsort()  # sorted by class, as folders of pictures are

    def labelled(inputs):
        return inputs, (inputs[:, 0] > 1).long()

    chip = chip_of(model, x, defects=0.2)
    tuned = xb.tune(chip, labelled(x[order]), steps=300, loss=F.cross_entropy, learning_rate=0.05)
    assert xb.evaluate(tuned, labelled(unseen)).accuracy > 0.9 > xb.evaluate(chip, labelled(unseen)).accuracy


def test_a_chip_with_nothing_to_gain_is_left_as_it_was(data):
    chip = chip_of(mlp(), data[0], defects=0.0, mitigation="rs+oc+pm")
    with pytest.warns(UserWarning, match="did not lower the loss"):
        tuned = xb.tune(chip, data[0], steps=5, learning_rate=1)
    assert same_state(tuned, chip)
    assert torch.equal(tuned(data[1]), chip(data[1]))


class Sequences(nn.Module):
    """Products in its own code, a weight that is used many times, state, and a branch that never runs."""

    def __init__(self):
        super().__init__()
        self.recurrent, self.attention = (
            nn.GRU(6, 8, batch_first=True),
            nn.MultiheadAttention(8, 2, batch_first=True),
        )
        self.head, self.spare = nn.Parameter(torch.randn(8, 3)), nn.Linear(8, 3)
        self.last = None

    def forward(self, x, *, mask=None):
        self.last = x = self.recurrent(x)[0]
        return {"logits": self.attention(x, x, x)[0].mean(1) @ self.head}


@pytest.mark.long
def test_any_model_and_any_form_of_data():
    model, x = Sequences().eval(), torch.randn(128, 5, 6)
    chip = chip_of(model, x)
    with pytest.warns(UserWarning, match="did not reach 'spare'"):
        tuned = xb.tune(chip, ({"x": part} for part in x.split(32)), steps=40)
    assert same_state(tuned.spare, chip.spare)
    assert tuned.last is None or not tuned.last.requires_grad
    distances = [(each(x)["logits"] - model(x)["logits"]).norm() for each in (tuned, chip)]
    assert distances[0] < 0.9 * distances[1]
    with warnings.catch_warnings(action="ignore"):  # of the spare layer
        labelled = xb.tune(chip, (x, torch.zeros(128).long()), steps=10, loss=F.cross_entropy)
    assert "Tuned for 10 steps" in str(xb.profile(labelled, x[:4]))


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_other_precisions_and_layers_of_zeros(data, dtype):
    model, x = mlp().to(dtype), data[0].to(dtype)
    model[2].weight.data[:10] = 0
    chip = chip_of(model, x, HW(tile=(32, 10)), 0.3, "rs+pm")
    assert error(xb.tune(chip, x, steps=30), model, x) < error(chip, model, x)


def test_pictures_are_moved_and_mirrored_and_each_pass_has_every_sample():
    generator, pictures = torch.Generator().manual_seed(0), torch.arange(16.0).expand(40, 3, 16, 16)
    middles = varied(Batch(pictures), generator).inputs[:, 0, 0, 7:9]
    assert set(middles.diff().flatten().tolist()) == {-1, 1}
    assert set(middles.amin(1).tolist()) == {5, 6, 7, 8, 9}
    batches = endless(torch.arange(64.0)[:, None], nn.Linear(1, 1), None, False, generator)
    first, second = (torch.cat([next(batches).inputs for _ in range(2)]).flatten().tolist() for _ in range(2))
    assert first != second
    assert sorted(first) == sorted(second) == list(range(64))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be at least 1"),
        ({"learning_rate": 0}, "learning_rate must be above 0"),
        ({"loss": "ce"}, "loss must be a function"),
        ({"loss": F.cross_entropy}, "needs labels"),
        ({"data": []}, "no samples"),
        ({"data": torch.ones(8, 5)}, r"must be \[..., 24\]"),
        ({"data": torch.full((8, 24), torch.nan)}, "NaN"),
        ({"data": [(torch.ones(8, 24), torch.ones(8))], "loss": lambda output, _: output}, "one number"),
        (
            {"data": [(torch.ones(8, 24), torch.ones(8))], "loss": lambda y, _: y.argmax() * 1.0},
            "no gradient",
        ),
        ({"data": [(torch.ones(8, 24), torch.ones(8))], "loss": lambda y, _: y.sum() / 0}, "at step 1"),
    ],
)
def test_bad_input_names_the_cause_and_loses_nothing(data, options, message):
    chip = chip_of(mlp(), data[0], mitigation="none")
    before = copy.deepcopy(chip)
    with pytest.raises((ValueError, TypeError), match=message):
        xb.tune(chip, **{"data": data[0], "steps": 3, "inplace": True} | options)
    assert same_state(chip, before)


def test_a_float_model_is_refused_and_progress_is_shown(data, capsys):
    with pytest.raises(ValueError, match="convert"):
        xb.tune(mlp(), data[0])
    xb.tune(chip_of(mlp(), data[0], mitigation="none"), data[0], steps=3, progress=True)
    assert "Tuning" in capsys.readouterr().err


def test_a_sweep_s_point_equals_the_calls_by_hand(data, tmp_path):
    (x, unseen), model, out = data, mlp(), tmp_path / "results.jsonl"
    test = [(unseen, model(unseen).detach())]
    grid = {"defects": 0.5, "mitigation": "rs+fit", "tune_steps": [0, 30], "seed": 2}
    options = {"hardware": PAIRS, "calibration": x, "metric": F.mse_loss, "out": out}
    plain, tuned = xb.sweep(model, test, grid, tuning=x, **options)
    chip = xb.convert(model, PAIRS, defects=0.5, mitigation="rs+fit", calibration=x, seed=2)
    by_hand = xb.evaluate(xb.tune(chip, x, steps=30, seed=2), test, metric=F.mse_loss).score
    assert tuned["score"] == pytest.approx(by_hand)
    assert (tuned["score"] < plain["score"], tuned["tuned"]) == (True, True)
    assert "tuned for 30 steps" in str(xb.read_results(out).where(tune_steps=30))
    with pytest.raises(ValueError, match="another tuning"):
        xb.sweep(model, test, grid, tuning=x[1:], **options)
    with pytest.raises(ValueError, match="tuning="):
        xb.sweep(model, test, grid)
    with pytest.raises(ValueError, match="tune_steps"):
        xb.sweep(model, test, {"defects": 0.1}, tuning=x)
    plain, tuned = xb.sweep_vmm({"size": 16, "defects": 0.2, "mitigation": "none", "tune_steps": [0, 10]})
    assert tuned["bits"] > plain["bits"]
