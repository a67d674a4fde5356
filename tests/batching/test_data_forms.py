"""The forms that batches take, and measures other than accuracy."""

import collections
import math
import warnings
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from helpers import PERFECT
from torch import Tensor, nn
from torch.utils.data import DataLoader, StackDataset, TensorDataset

import torch_xbar as xb
from torch_xbar.chip import calibration

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Two(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc = nn.Linear(6, 4)

    def forward(self, first, second):
        return self.fc(first * second)


class Optional(Two):
    def forward(self, first, second=1):
        return super().forward(first, second)


def measure_all(model, pack, accuracy, vectors=1):
    chip = xb.convert(model, PERFECT, calibration=pack())
    assert xb.evaluate(chip, pack(), batch_size=7).accuracy == pytest.approx(accuracy)
    assert xb.profile(chip, pack()).rows[0].bits > 15
    assert xb.summary(chip, pack()).rows[0].vectors_per_sample == vectors


@pytest.mark.parametrize(
    ("kind", "pack"),
    [
        (Two, lambda a, b, y: (a, b, y)),
        (Two, lambda a, b, y: TensorDataset(a, b, y)),
        (Two, lambda a, b, y: ((a.numpy(), b.numpy()), y.numpy())),
        (Optional, lambda a, b, y: ((a, b), y)),
        (Optional, lambda a, b, y: [((a[:5], b[:5]), y[:5]), ((a[5:], b[5:]), y[5:])]),
        (Optional, lambda a, b, y: DataLoader(StackDataset(TensorDataset(a, b), y), 8)),
        (Optional, lambda a, b, y: ({"first": a, "second": b}, y)),
        (Optional, lambda a, b, y: StackDataset(first=a, second=b, label=y)),
        (Optional, lambda a, b, y: [collections.UserDict(first=a, second=b, labels=y)]),
        (Optional, lambda a, b, y: StackDataset(image=a * b, target=y, file=["x"] * len(y))),
    ],
)
def test_several_inputs_and_labels_in_a_dict(kind, pack):
    model, (a, b) = kind(), torch.randn(2, 20, 6)
    y = (model(a, b).argmax(1) + (torch.arange(20) < 5)) % 4
    measure_all(model, lambda: pack(a, b, y), 0.75)


def test_labels_for_each_token_and_pixel():
    tokens, tagger = torch.randint(9, (6, 5)), nn.Sequential(nn.Embedding(9, 6), nn.Linear(6, 4))
    tags = tagger(tokens).argmax(2)
    tags[:, 0], tags[:, 1] = -100, (tags[:, 1] + 1) % 4
    measure_all(tagger, lambda: (tokens, tags), 0.75, vectors=5)

    images, segmenter = torch.randn(6, 3, 8, 8), nn.Conv2d(3, 4, 1)
    masks = segmenter(images).argmax(1)
    masks[:, :2] = (masks[:, :2] + 1) % 4
    for pack in (lambda: (images, masks), lambda: TensorDataset(images, masks[:, None].byte())):
        measure_all(segmenter, pack, 0.75, vectors=64)


class Detector(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(3, 4, 1)

    def forward(self, images: list[Tensor], targets=None):
        assert targets is None
        return [{"boxes": self.conv(image).flatten(1).T} for image in images]


@pytest.mark.parametrize("form", ["pair", "loader", "dataset", "unlabelled"])
def test_detection_batches(form):
    images = [torch.randn(3, 2, width) for width in (2, 3, 4, 5)]
    targets = [{"boxes": torch.rand(count, 4)} for count in (1, 2, 3, 6)]
    samples = list(zip(images, targets, strict=True))
    data = {
        "pair": (images, targets),
        "loader": DataLoader(samples, 2, collate_fn=lambda batch: tuple(zip(*batch, strict=True))),
        "dataset": StackDataset(images, targets),
        "unlabelled": [images[:2], images[2:]],
    }[form]
    chip = xb.convert(Detector(), PERFECT, mitigation="fit", calibration=data)
    assert xb.profile(chip, data).rows[0].output_error < 1e-4
    assert xb.summary(chip, data).rows[0].vectors_per_sample == 7

    def boxes(output, target):
        return sum(
            len(found["boxes"]) - len(true["boxes"]) for found, true in zip(output, target, strict=True)
        ) / len(output)

    if form != "unlabelled":
        assert xb.evaluate(chip, data, metric=boxes, batch_size=3).score == pytest.approx(4)


def test_a_guess_at_the_labels_is_flagged_and_can_be_settled():
    model, x = nn.Linear(8, 10), torch.randn(50, 8)
    three = TensorDataset(x, torch.randint(1, 10, (50,)), model(x).argmax(1))
    with pytest.warns(UserWarning, match="labels="):
        assert xb.evaluate(model, three).accuracy < 0.5
    assert xb.evaluate(model, three, labels=2).accuracy == xb.evaluate(model, three, labels=-1).accuracy == 1
    assert xb.sweep(model, three, {"mitigation": "pm"}, labels=2).rows[0]["float_accuracy"] == 1
    named = StackDataset(image=x, answer=model(x).argmax(1))
    with pytest.warns(UserWarning, match="'answer', so it was taken for the labels"):
        assert xb.evaluate(model, named).accuracy == 1
    assert xb.evaluate(model, named, labels="answer").accuracy == 1
    for data, labels, message in ((three, 3, "no position"), (named, "anwser", "did you mean 'answer'")):
        with pytest.raises(ValueError, match=message):
            xb.evaluate(model, data, labels=labels)


def test_other_guesses_are_flagged_too():
    model, (a, b) = Optional(), torch.randn(2, 20, 6)
    with pytest.warns(UserWarning, match="the first 2 went to the model"):
        assert xb.evaluate(model, (a, b, model(a, b).argmax(1))).accuracy == 1
    with pytest.warns(UserWarning, match="not passed to the model"):
        xb.convert(model, calibration=[(a, (b > 0).long())])
    with pytest.warns(UserWarning, match="taken for inputs and labels"):
        xb.convert(model, calibration=(a, torch.randn(20, 4)))
    tokens = torch.randint(9, (6, 5))
    with pytest.warns(UserWarning, match="shift them"):
        xb.evaluate(nn.Embedding(9, 9), (tokens, tokens))
    with pytest.warns(UserWarning, match="dimension 2 .* taken for the classes"):
        xb.evaluate(nn.Embedding(9, 5), (tokens, tokens % 5))


class SumOfSquares:
    total = 0.0

    def update(self, output, target):
        self.total += float((output - target).square().sum())

    def compute(self):
        return self.total


def test_metrics_as_functions_and_as_objects():
    torchmetrics = pytest.importorskip("torchmetrics")
    model, x, y = nn.Linear(6, 3).requires_grad_(False), torch.randn(23, 6), torch.randn(23, 3)
    mean = float(F.mse_loss(model(x), y))
    for metric, expected in (
        (F.mse_loss, mean),
        (torchmetrics.MeanSquaredError(), mean),
        (SumOfSquares(), 69 * mean),
    ):
        for _ in range(2):
            result = xb.evaluate(model, (x, y), metric=metric, batch_size=10)
            assert (result.score, result.total) == (pytest.approx(expected), 23)
    assert not hasattr(result, "accuracy") and xb.evaluate(model, (x, model(x).argmax(1))).score == 1
    for metric, message in (
        (lambda a, b: a - b, "one number"),
        (lambda a, b: math.nan, "NaN"),
        ("mse", "function"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            xb.evaluate(model, (x, y), metric=metric)


def test_a_sweep_keeps_its_metric(tmp_path):
    def scaled(factor):
        return lambda output, target: factor * F.mse_loss(output, target)

    model, x, out = nn.Linear(16, 8).requires_grad_(False), torch.randn(30, 16), tmp_path / "sweep.jsonl"
    data, grid = (x, model(x)), {"defects": [0.05, 0.1], "mitigation": "none"}
    results = xb.sweep(model, data, grid, metric=scaled(-1), out=out)
    by_hand = xb.evaluate(xb.convert(model, defects=0.1, mitigation="none"), data, metric=scaled(-1))
    assert results.rows[1]["score"] == by_hand.score < 0 == results.rows[1]["float_score"]
    assert (
        xb.sweep(model, data, grid, metric=scaled(-1), out=out).rows
        == xb.read_results(out).rows
        == results.rows
    )
    with warnings.catch_warnings(action="ignore"):  # an old matplotlib warns as it is imported
        assert "score" in str(results) and xb.plots.curves(results).axes[0].get_ylabel() == "score"
    for other in (scaled(2), F.l1_loss, SumOfSquares(), None):
        with pytest.raises(ValueError, match="another metric"):
            xb.sweep(model, data, grid, metric=other, out=out)


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(48, 48), nn.Linear(48, 16)

    def forward(self, tokens):
        return self.second(self.first(tokens).tanh())


@pytest.mark.long
@pytest.mark.parametrize("form", ["dicts", "ragged", "once", "beyond memory"])
@torch.no_grad()
def test_fit_learns_from_all_the_data_whatever_its_form(form):
    model, (sample, x) = Tokens(), (torch.randn(128, 8, 16) @ torch.randn(16, 48)).split(64)
    # The first batches alone would mislead it.
    sample[:8, :, 8:] = 0
    dicts = [{"tokens": row[None]} for row in sample]
    data = {"ragged": [row[None, : 8 - turn % 3] for turn, row in enumerate(sample)], "once": iter(dicts)}

    def error(data):
        hardware = xb.Hardware(encoding="differential")
        chip = xb.convert(model, hardware, defects=0.2, mitigation="rs+fit", calibration=data)
        return float((chip(x) - model(x)).norm())

    whole = error(sample)
    assert error(dicts[:8]) > 2 * whole
    with mock.patch.object(
        calibration, "_KEPT_VALUES", sample.numel() // (2 if form == "beyond memory" else 1)
    ):
        assert error(data.get(form, dicts)) < (1.5 if form == "beyond memory" else 1.15) * whole


def test_fit_never_joins_more_tokens_than_it_can_hold():
    model, seen = nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 64)), []
    model[0].register_forward_hook(lambda module, inputs, output: seen.append(len(output)))
    with mock.patch("torch_xbar.chip.running_order._JOINED_VALUES", 10 * 5 * 64):
        xb.convert(model, mitigation="fit", calibration=list(torch.randint(9, (40, 5)).split(4)))
    assert max(seen) == 4


@torch.no_grad()
def test_the_output_error_finds_the_layer_that_matters():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.faint, self.main = nn.Linear(32, 8), nn.Linear(32, 8)

        def forward(self, x):
            return 0.01 * self.faint(x) + self.main(x)

    model, x = Branches(), torch.randn(40, 32)
    chip = xb.convert(model, defects={"faint": 0.3, "main": 0.02}, mitigation="pm")
    faint, main = xb.profile(chip, x, batch_size=8, output_samples=16)
    assert faint.bits < main.bits and faint.output_error < main.output_error
    alone = chip.main(x[:16]) - model.main(x[:16])
    assert main.output_error == pytest.approx(float(alone.norm() / model(x[:16]).norm()), rel=1e-4)
    assert math.isnan(xb.profile(chip, x, output_samples=0).rows[0].output_error)


def test_packed_sequences_as_batches():
    packed = nn.utils.rnn.pack_sequence([torch.randn(length, 3) for length in (5, 3, 1)])
    chip = xb.convert(nn.GRU(3, 4), PERFECT, mitigation="fit", calibration=[(packed, torch.zeros(3))])
    assert [(row.calibrated, row.vectors_per_sample) for row in xb.summary(chip, packed)] == [(True, 3)] * 2


def test_the_work_of_an_unregistered_layer_is_counted():
    model = Two()
    model.hidden = [nn.Linear(6, 6)]
    model.forward = lambda x: model.fc(model.hidden[0](x))
    with pytest.warns(UserWarning, match="digital"):
        chip = xb.convert(model, example=torch.randn(3, 6))
    assert xb.summary(chip, torch.randn(3, 6)).analog_share == xb.summary(chip).analog_share == 24 / 60


def test_a_profile_is_not_misled_by_a_models_own_state_or_randomness():
    class Restless(Two):
        memory = 0

        def forward(self, x):
            self.memory = 0.5 * self.memory + x + torch.randn_like(x)
            return self.fc(self.memory)

    (row,) = xb.profile(xb.convert(Restless(), PERFECT), torch.randn(24, 6), batch_size=8)
    assert row.output_error < 1e-5 and row.accumulated_bits > 15


def test_inputs_are_not_lost_for_looking_like_labels():
    class Keywords(Two):
        def forward(self, x, flag=False, **more):
            return self.fc(x + more.get("y", 0))

    x, y = torch.zeros(4, 6), torch.full((4, 6), 9.0)
    assert xb.convert(Keywords(), calibration=[{"x": x, "y": y}]).fc.periphery.full_scale == 9
    with pytest.warns(UserWarning, match="taken for batches"):
        assert xb.convert(Keywords(), calibration=[x, y[:, None]]).fc.periphery.full_scale == 9
    with pytest.warns(UserWarning, match="the first 1 went to the model"):
        assert xb.evaluate(Keywords(), [(x, torch.zeros(4, 1), torch.arange(4))]).total == 4
