"""Models by name, the user's own images, and random weights."""

import hashlib
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from torchvision import transforms as T
from torchvision.datasets import ImageFolder

import torch_xbar as xb
from torch_xbar.cli import build_parser
from torch_xbar.cli.inputs.images import ImageData
from torch_xbar.cli.inputs.network import load_network

NETS = """
import copy, functools, torch
from torch import nn

def drawn(classes=3):
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, classes))

def fixed(classes=3):
    model = drawn(classes)
    state = model.state_dict()
    model.load_state_dict({key: torch.arange(t.numel()).sin().view_as(t) for key, t in state.items()})
    return model

twelve, hundred = functools.partial(fixed, 12), functools.partial(fixed, 100)
instance = drawn()

def self_seeded():
    torch.manual_seed(5)
    model = drawn()
    nn.init.trunc_normal_(model[0].weight)
    nn.init.orthogonal_(model[3].weight)
    return copy.deepcopy(model).double()

def new_head():
    return fixed()[:3].append(nn.Linear(4, 3))

def lazy():
    return fixed()[:3].append(nn.LazyLinear(3))

def set_by_hand():
    model = drawn()
    nn.init.dirac_(model[0].weight)
    model[3].weight.detach().numpy()[:] = 1
    return model

def loaded():
    model = drawn()
    model.load_state_dict(torch.load("own.pt"))
    return model

def trained():
    model = drawn()
    model(torch.randn(2, 3, 4, 4)).square().sum().backward()
    torch.optim.SGD(model.parameters(), 0.1).step()
    return model
"""
QUICK = "--mitigation none --defects 0"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(torch.hub, "get_dir", lambda: str(tmp_path / "hub"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    Path("own_nets.py").write_text(NETS)
    pictures("pets/train", "cat dog newt")
    pictures("pets/val", "cat dog newt")
    yield
    sys.modules.pop("own_nets", None)


def pictures(root, classes, size=None):
    rng = np.random.default_rng(len(root))
    for name in classes.split():
        Path(root, name).mkdir(parents=True)
        pixels = rng.integers(0, 256, (*(size or rng.integers(20, 40, 2)), 3), dtype=np.uint8)
        Image.fromarray(pixels).save(Path(root, name, "1.png"))


def cifar100(root):
    Path(root).mkdir()
    pixels = np.random.default_rng(0).integers(0, 256, (3, 3072), dtype=np.uint8)
    for split in ("train", "test"):
        Path(root, split).write_bytes(pickle.dumps({"data": pixels, "fine_labels": [99, 5, 40]}))
    return pixels.reshape(3, 3, 32, 32).transpose(0, 2, 3, 1)


def network(words):
    args = build_parser().parse_args(["evaluate", *words.split()])
    return load_network(args, args.chip)


def images(words):
    return ImageData(build_parser().parse_args(["evaluate", *words.split()]), network(words)).test_samples()


def labels(words):
    return {Path(file).parent.name: label for file, label in images(words).dataset.samples}


def assert_same_samples(ours, theirs):
    torch.testing.assert_close(sorted(ours, key=lambda sample: sample[1]), list(theirs))


@pytest.fixture
def squeezenet(mirror, monkeypatch):
    """What the mirror publishes as torchvision's weights."""
    model = torchvision.models.squeezenet1_1().eval()
    torch.save(model.state_dict(), "published.pth")
    mirror.body = Path("published.pth").read_bytes()
    url = f"file:///nowhere/squeezenet1_1-{hashlib.sha256(mirror.body).hexdigest()[:8]}.pth"
    monkeypatch.setattr(torchvision.models.SqueezeNet1_1_Weights.DEFAULT.value, "url", url)
    return model


def test_published_weights_come_once_with_their_preparation_and_classes(squeezenet, mirror, run):
    pictures("fish", "Goldfish great_white_shark tench")
    words = "--model SqueezeNet1_1 --data fish"
    torch.testing.assert_close(network(words).model.state_dict(), squeezenet.state_dict())
    assert labels(words) == {"tench": 0, "Goldfish": 1, "great_white_shark": 2}
    preset = torchvision.models.SqueezeNet1_1_Weights.DEFAULT.transforms()
    torch.testing.assert_close(dict(map(reversed, images(words)))[0], preset(Image.open("fish/tench/1.png")))
    pictures("numbered", "7 980")
    assert labels("--model squeezenet1_1 --data numbered") == {"7": 7, "980": 980}
    run("evaluate --model squeezenet1_1 --data pets").assert_one_error("cannot place these folders")
    run("evaluate --model squeezenet1_1").assert_one_error("1,000 outputs, but CIFAR-10 has 10")
    assert len(mirror.requests) == 1


def test_a_failed_download_is_an_error(squeezenet, mirror, run):
    mirror.body = b"something else"
    run("summary --model squeezenet1_1").assert_one_error("hash starts with")


def test_a_checkpoint_and_its_chip_give_the_number_of_classes(run):
    model = torchvision.models.squeezenet1_1(num_classes=3).eval()
    torch.save(model.state_dict(), "mine.pt")
    common = "--model squeezenet1_1 --data pets --image-size 32"
    assert run(f"convert {common} --checkpoint mine.pt {QUICK} --exclude features --save chip.st").code == 0
    result = run(f"evaluate {common} --chip chip.st --json").json
    reference = ImageFolder(
        "pets/val", torchvision.models.SqueezeNet1_1_Weights.DEFAULT.transforms(crop_size=32, resize_size=32)
    )
    assert result["float"]["correct"] == xb.evaluate(model, reference).correct
    assert result["settings"]["data"]["guessed"] == ["mean", "std"]


def test_checkpoints_with_their_own_heads_prefixes_or_old_keys():
    googlenet = torchvision.models.googlenet(init_weights=False, transform_input=True)
    googlenet.fc = torch.nn.Linear(1024, 3)
    x = torch.randn(1, 3, 32, 32)
    for name, model, spell in [
        ("googlenet", googlenet, str),
        ("mnasnet0_5", torchvision.models.mnasnet0_5(num_classes=3), "module.{}".format),
        (
            "densenet121",
            torchvision.models.densenet121(),
            lambda key: re.sub(r"(r\d+\.[a-z]+)(\d)", r"\1.\2", key),
        ),
        ("resnet20", xb.models.ResNet(20, 100), str),
    ]:
        torch.save({spell(key): value for key, value in model.state_dict().items()}, "mine.pt")
        assert torch.equal(network(f"--model {name} --checkpoint mine.pt").model(x), model.eval()(x))


@pytest.mark.parametrize(
    ("words", "steps"),
    [
        ("--image-size 16", [T.Resize(16), T.CenterCrop(16)]),
        ("--image-size 16x24", [T.Resize((16, 24))]),
        ("--image-size 16 --resize 20", [T.Resize(20), T.CenterCrop(16)]),
        ("", [T.Resize(256), T.CenterCrop(224)]),
    ],
)
def test_size_and_normalisation(words, steps):
    transform = T.Compose([*steps, T.ToTensor(), T.Normalize((0.1, 0.2, 0.3), 0.5)])
    words = f"--model own_nets:fixed {words} --mean 0.1,0.2 0.3 --std 0.5"
    assert_same_samples(images(f"{words} --data pets"), ImageFolder("pets/val", transform))


def test_cifar100_is_recognised_or_asked_for(run, mirror):
    pixels = cifar100("data")
    words = "--model own_nets:hundred --data data"
    torch.testing.assert_close(list(images(words)), list(xb.data.cifar100("data")))
    for size in (32, 40):
        expected = T.functional.to_tensor(T.functional.resize(Image.fromarray(pixels[1]), size))
        torch.testing.assert_close(images(f"{words} --image-size {size} --mean 0 --std 1")[1], (expected, 5))
    assert "3 CIFAR-100 test images" in run(f"evaluate {words} {QUICK}").out
    run("evaluate --model own_nets:twelve --data data").assert_one_error("CIFAR-100 has 100 classes")
    run(f"evaluate {words} --classes sorted").assert_one_error("--classes has no effect")
    mirror.script = [{"status": 404}] * 2
    for way in ("--dataset cifar100", "--data my-cifar100"):
        run(f"summary --model own_nets:hundred {way}").assert_one_error("cifar-100-python.tar.gz")


@pytest.mark.parametrize("command", ["evaluate", "profile", "summary", "convert --save chip.st", "sweep"])
def test_each_command_says_what_it_used(run, command):
    line = f"{command} --model own_nets:drawn --data pets --image-size 8 --mean 0.5 {QUICK}"
    result = run(line)
    assert "RANDOM WEIGHTS" in result.out and "has random weights" in result.err and "pets" in result.out
    assert "8×8, mean 0.5 0.5 0.5, std 0.229 0.224 0.225 (guessed: --std)" in result.out
    assert "give --std" in result.err
    settings = run(f"{line} --std 0.25 --json").json["settings"]
    assert (settings["random_weights"], settings["calibration"]) == (["0.weight", "3.weight"], 3)
    used = {"dataset": "folder", "image_size": [8, 8], "mean": [0.5] * 3, "std": [0.25] * 3, "guessed": []}
    assert settings["data"].items() >= used.items()


def test_class_folders_alone_are_not_calibrated_on(run):
    result = run(f"evaluate --model own_nets:fixed --data pets/val --image-size 8 {QUICK} --json")
    assert result.json["settings"]["calibration"] == 0 and "uncalibrated" in result.err


def test_cifar10_s_names_are_not_enough_to_be_it(run):
    for root, size, model in (("small", (32, 32), "twelve"), ("large", (40, 48), "fixed")):
        pictures(root, "cat dog frog", size)
        result = run(f"profile --model own_nets:{model} --data {root} {QUICK} --json").json
        assert result["settings"]["data"]["image_size"] == list(size)
        assert result["settings"]["data"]["dataset"] == ("cifar10" if root == "small" else "folder")
    assert labels("--model own_nets:fixed --data small --classes sorted") == {"cat": 0, "dog": 1, "frog": 2}


def test_folders_named_by_number(run):
    pictures("all", " ".join(map(str, range(12))))
    words = "--model own_nets:twelve --data all"
    run(f"evaluate {words}").assert_one_error("sort as 0, 1, 10, 11, 2")
    assert labels(f"{words} --classes sorted") == ImageFolder("all").class_to_idx
    assert labels(f"{words} --classes numbers") == {str(number): number for number in range(12)}
    with pytest.warns(UserWarning, match="as labels, out of 100"):
        assert labels("--model own_nets:hundred --data all")["11"] == 11
    run("evaluate --model own_nets:fixed --data all").assert_one_error("has a class folder 11")
    pictures("from_one", "1 2 3")
    assert labels("--model own_nets:fixed --data from_one") == ImageFolder("from_one").class_to_idx


def test_a_few_classes_need_the_model_s_list(run):
    words = "--model own_nets:twelve --data pets"
    for command in ("evaluate", "sweep"):
        run(f"{command} {words}").assert_one_error("12 outputs, but pets has 3 classes")
    Path("names.txt").write_text("\n".join(["newt", *"abcdefghi", "dog", "cat", ""]))
    assert labels(f"{words} --classes names.txt") == {"newt": 0, "dog": 10, "cat": 11}
    run("evaluate --model own_nets:fixed --data pets --classes names.txt").assert_one_error("lists 12")
    run(f"evaluate {words} --resize 100").assert_one_error("too small to cut 224×224")


@pytest.mark.parametrize(
    ("factory", "random"),
    [
        *[(name, ["0.weight", "3.weight"]) for name in ("drawn", "instance", "self_seeded")],
        *[(name, ["3.weight"]) for name in ("new_head", "lazy")],
        *[(name, []) for name in ("fixed", "set_by_hand", "loaded", "trained", "drawn --checkpoint own.pt")],
    ],
)
def test_only_weights_that_are_merely_drawn_count_as_random(factory, random):
    shapes = {"0.weight": (4, 3, 3, 3), "0.bias": (4,), "3.weight": (3, 4), "3.bias": (3,)}
    torch.save({key: torch.randn(shape) for key, shape in shapes.items()}, "own.pt")
    assert list(network(f"--model own_nets:{factory}").random) == random


@pytest.mark.parametrize(("factory", "random"), [("drawn", ["0.weight", "3.weight"]), ("fixed", [])])
def test_a_chip_is_random_only_if_it_was_made_so(run, factory, random):
    assert run(f"convert --model own_nets:{factory} {QUICK} --save chip.st").code == 0
    del sys.modules["own_nets"]  # as in a new process
    assert network("--model own_nets:drawn --chip chip.st").random == random
