"""Chip files."""

import copy
import json
import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from helpers import FIXTURES, HARDWARE, assert_near, network, same_state
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

import torch_xbar as xb


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "chip.safetensors"
    xb.save(xb.convert(network(), defects=0.1), path)
    return path


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("hardware", HARDWARE)
def test_a_loaded_chip_is_the_saved_one(hardware, dtype, path):
    x, blank = torch.randn(8, 3, 4, 4).to(dtype), network()
    chip = xb.convert(network(), HARDWARE[hardware], defects=0.1, calibration=x, seed=3).to(dtype)
    chip[0].array.shuffle.remove()
    chip.train()(x)
    xb.save(chip.eval(), path)
    nn.init.constant_(blank[0].weight, torch.nan)  # as memory that was never initialised may be
    for model in (blank, xb.convert(network(), mitigation="none")):
        loaded, expected = xb.load(model, str(path)), copy.deepcopy(chip)
        assert same_state(loaded, chip) and str(xb.summary(loaded)) == str(xb.summary(chip))
        assert torch.equal(loaded(x), expected(x)) and not loaded.training
    assert type(blank[0]) is nn.Conv2d and blank[0].weight.isnan().all()


def test_shared_tied_and_excluded_layers(path):
    def build():
        shared, embedding, head = nn.Linear(4, 4), nn.Embedding(6, 4), nn.Linear(4, 6)
        head.weight = embedding.weight
        return nn.Sequential(embedding, shared, nn.TransformerEncoderLayer(4, 2, 8), shared, head)

    chip, x = xb.convert(build(), defects=0.1, exclude=["*.k_proj", "2.linear1"]), torch.arange(6)
    xb.save(chip, path)
    with torch.inference_mode():
        loaded = xb.load(build(), path)
    assert loaded[1] is loaded[3] and xb.summary(loaded).digital == xb.summary(chip).digital
    assert torch.equal(loaded(x), chip(x))
    loaded(x).sum().backward()


def test_a_single_layer(path):
    chip, x = xb.convert(nn.ConvTranspose1d(2, 3, 2), defects=0.1), torch.randn(2, 5)
    xb.save(chip, path)
    assert torch.equal(xb.load(nn.ConvTranspose1d(2, 3, 2), path)(x), chip(x))


@pytest.mark.parametrize("length", [0, 5, 200, -1])
def test_a_truncated_file(path, length):
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match=r"chip\.safetensors.*truncated"):
        xb.load(network(), path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
        lambda data: data.replace(b'"F32"', b'"I32"', 1),
        lambda data: data.replace(b'[\\"0\\", \\"4\\"]', b'[\\"0\\", \\"0\\"]'),
    ],
)
def test_a_damaged_file(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        xb.load(network(), path)


def test_files_of_other_kinds_and_versions(path):
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["torch_xbar"])
    other = path.with_name("other")
    with pytest.raises(FileNotFoundError):
        xb.load(network(), other)
    for write, message in [
        (
            lambda: save_file(load_file(path), other, {"torch_xbar": json.dumps(header | {"format": 99})}),
            "newer",
        ),
        (lambda: save_file(network().state_dict(), other), "not written by"),
        (lambda: torch.save(network(), other), "not a chip file"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            xb.load(network(), other)
    with pytest.raises(ValueError, match="no crossbar layers"):
        xb.save(network(), other)


@pytest.mark.parametrize(
    ("index", "layer"),
    [
        (0, lambda: nn.Conv2d(3, 6, 3, stride=2)),
        (0, lambda: nn.Conv2d(3, 6, 3, bias=False)),
        (0, lambda: nn.ConvTranspose2d(3, 6, 3)),
        (1, lambda: nn.BatchNorm2d(7)),
        (1, nn.Identity),
        (2, nn.PReLU),
        (2, lambda: nn.Linear(2, 2)),
        (4, lambda: nn.Linear(24, 6)),
        (4, nn.Identity),
        (4, lambda: None),
    ],
)
def test_another_architecture(path, index, layer):
    model = network()
    model[index] = layer()
    with pytest.raises(ValueError, match=r"chip\.safetensors.*another architecture"):
        xb.load(model, path)


@pytest.mark.parametrize("failure", [OSError("the disk is full"), KeyboardInterrupt()])
def test_a_failed_save_keeps_the_old_file(path, failure):
    def write_part(tensors, target, metadata):
        Path(target).write_bytes(b"half")
        raise failure

    before = path.read_bytes()
    with mock.patch("torch_xbar.chip.storage.save_file", write_part), pytest.raises(type(failure)):
        xb.save(xb.convert(network()), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_permissions_are_those_of_an_ordinary_file(path):
    ordinary = path.with_name("ordinary")
    ordinary.touch()
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    xb.save(xb.convert(network()), path)
    assert path.stat().st_mode & 0o777 == 0o640


class Keeper(nn.Identity):
    kept = torch.ones(3)

    def get_extra_state(self):
        return self.kept

    def set_extra_state(self, state):
        self.kept = state


def test_a_loaded_chip_does_not_need_its_file(path):
    model = network().append(Keeper())
    chip = xb.convert(model, defects=0.1)
    xb.save(chip, path)
    loaded = xb.load(model, path)
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))
    assert same_state(loaded, chip)


class Archived(nn.Module):
    """The architecture of chip-format-1.safetensors. Neither it nor the file may ever change."""

    def __init__(self):
        super().__init__()
        self.grouped = nn.Conv2d(4, 6, 3, padding=1, groups=2, padding_mode="reflect")
        self.norm = nn.BatchNorm2d(6)
        self.up = nn.ConvTranspose2d(6, 4, 2, stride=2)
        self.attention = nn.MultiheadAttention(4, 2, batch_first=True)
        self.hidden, self.head = nn.Linear(4, 6), nn.Linear(6, 3)

    def forward(self, x):
        x = self.up(self.norm(self.grouped(x)).relu()).flatten(2).mT
        return self.head(self.hidden(x + self.attention(x, x, x)[0]).tanh())


def test_a_chip_of_format_1_still_opens():
    chip = xb.load(Archived(), FIXTURES / "chip-format-1.safetensors")
    recorded = load_file(FIXTURES / "chip-format-1.expected.safetensors")
    assert_near(chip(recorded["input"]), recorded["output"], 1e-5)
    assert chip.grouped.hardware == xb.Hardware(
        tile=(12, 4), encoding="differential", dac_bits=6, adc_bits=8, write_noise=0.02, spare_rows=1
    )
    summary = xb.summary(chip)
    assert {layer.name: layer.reason for layer in summary.digital}["head"] == "excluded"
    assert [row.mitigation for row in summary.rows] == ["rs+oc+pm", "rs+fit", *["oc-a"] * 4, "rs+oc+pm"]
    assert all(row.calibrated and row.stuck for row in summary.rows)
