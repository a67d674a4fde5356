import math

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

import torch_xbar as xb


def test_bit_accuracy_is_the_paper_s_formula():
    ideal, actual = [0.0, 3.0, 7.0, 1.0], [0.5, 3.0, 7.0, 2.5]
    assert xb.bit_accuracy(ideal, actual) == pytest.approx(math.log2(7 / 0.5 + 1))
    assert xb.bit_accuracy(ideal, actual, worst=True) == pytest.approx(math.log2(7 / 1.5 + 1))
    assert xb.bit_accuracy(ideal, ideal) == math.inf


@pytest.mark.parametrize(("actual", "message"), [([1.0], "but actual is"), ([1.0, math.nan], "NaN")])
def test_bit_accuracy_refuses_bad_values(actual, message):
    with pytest.raises(ValueError, match=message):
        xb.bit_accuracy([1.0, 2.0], actual)


def test_profile_streams_to_the_same_bits_as_one_batch():
    model = nn.Sequential(nn.Linear(9, 20), nn.ReLU(inplace=True), nn.Linear(20, 4)).double()
    chip, x = xb.convert(model, defects=0.2, mitigation="rs"), torch.randn(50, 9).double()
    first, second = xb.profile(chip, x, batch_size=7).rows
    own_input = chip[:2](x)
    assert (first.name, second.name, second.crossbar) == ("0", "2", (20, 4))
    assert first.bits == first.accumulated_bits == pytest.approx(xb.bit_accuracy(model[0](x), chip[0](x)))
    assert second.bits == pytest.approx(xb.bit_accuracy(model[2](own_input), chip(x)))
    assert second.worst_bits == pytest.approx(xb.bit_accuracy(model[2](own_input), chip(x), worst=True))
    assert second.accumulated_bits == pytest.approx(xb.bit_accuracy(model(x), chip(x)))


def test_tables_show_every_layer_as_text_and_html():
    chip = xb.convert(nn.Sequential(nn.Linear(9, 20), nn.LayerNorm(20), nn.Linear(20, 4)), defects=0.1)
    for table in (xb.summary(chip), xb.profile(chip, torch.randn(5, 9))):
        for shown in (str(table), table._repr_html_()):
            assert "9×20" in shown
            assert "20×4" in shown


def test_evaluate_counts_hits_in_every_form_of_data():
    scores = torch.eye(5).repeat(2, 1)
    labels = torch.tensor([0, 1, 2, 3, 4, 0, 1, 0, 0, 0])
    dataset, model = TensorDataset(scores, labels), nn.Dropout(1.0).train()
    for data in ((scores, labels), dataset, DataLoader(dataset, 3), list(DataLoader(dataset, 4))):
        assert xb.evaluate(model, data).accuracy == 0.7
    assert model.training


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (torch.eye(3), "needs labels"),
        ([], "no samples"),
        ((torch.eye(3), torch.tensor([0, 1, 3])), "from 0 to 2"),
        ((torch.eye(3), torch.tensor([0, 1])), "3 inputs but 2 labels"),
        ((torch.eye(3) * torch.nan, torch.tensor([0, 1, 2])), "NaN"),
    ],
)
def test_evaluate_refuses_bad_data(data, message):
    with pytest.raises(ValueError, match=message):
        xb.evaluate(nn.Identity(), data)


@pytest.mark.long
def test_mitigation_rescues_the_published_resnet(real_data):
    model = xb.models.resnet20(real_data / "resnet20-12fca82f.th")
    test = Subset(xb.data.cifar10(real_data), range(500))
    calibration = Subset(xb.data.cifar10(real_data, train=True), range(128))
    reference = xb.evaluate(model, test).accuracy

    def loss(*args, **options):
        return reference - xb.evaluate(xb.convert(model, *args, **options), test).accuracy

    assert loss(defects=0.1, mitigation="none") > 0.7
    assert loss(defects=0.1) < 0.008
    pairs = xb.Hardware(encoding="differential")
    assert loss(pairs, defects=0.3, mitigation="rs+fit", calibration=calibration) < 0.03
    whole = xb.convert(model, xb.Hardware(tile=None), defects=0.1, calibration=calibration)
    assert min(row.bits for row in xb.profile(whole, Subset(test, range(32))).rows) > 8
