import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import ImageFolder
from torchvision.models import ResNet18_Weights
from torchvision.transforms import ToTensor

from torch_xbar import data


def fill(root, *names, mode="RGB"):
    for seed, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        pixels = np.random.default_rng(seed).integers(0, 256, (9 + seed, 12, 3), dtype=np.uint8)
        Image.fromarray(pixels).convert(mode).save(root / name)


def labels(root, **options):
    return {file.split("/")[-2]: label for file, label in data.image_folder(root, **options).samples}


def test_it_reads_what_image_folder_does(tmp_path):
    fill(tmp_path, "bus/a.png", "bus/b.JPG", "bus/c.bmp", "Tram/deep/a.png")
    for mode, name in {"L": "a.png", "RGBA": "b.png", "P": "c.png", "CMYK": "d.jpg", "1": "e.png"}.items():
        fill(tmp_path, f"train/{name}", mode=mode)
    theirs = ImageFolder(tmp_path, ResNet18_Weights.DEFAULT.transforms())
    fill(tmp_path, ".cache/a.png", "bus/._a.png")
    ours = data.image_folder(tmp_path)
    assert sorted(ours.samples) == sorted(theirs.samples)
    torch.testing.assert_close(list(ours), [theirs[theirs.samples.index(one)] for one in ours.samples])
    assert {label for _, label in ours.samples[:3]} == {0, 1, 2}


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.pgm"])
def test_sixteen_bits_are_scaled(tmp_path, name):
    (tmp_path / "x").mkdir()
    image = Image.fromarray(np.uint16([[0, 257 * 51, 65535]]))
    (image.convert("I") if name == "a.pgm" else image).save(tmp_path / "x" / name)
    image, _ = data.image_folder(tmp_path, transform=ToTensor())[0]
    assert image[1, 0].tolist() == pytest.approx([0, 0.2, 1])


def test_bad_pictures_are_named_when_they_are_read(tmp_path):
    fill(tmp_path, "x/a.tif", mode="F")
    (tmp_path / "x/b.jpg").write_text("no picture")
    images = data.image_folder(tmp_path)
    for index, cause in enumerate([r"a\.tif has signed or 32-bit", r"b\.jpg is truncated"]):
        with pytest.raises(ValueError, match=cause):
            images[index]


def test_the_test_split_never_stands_in_for_training(tmp_path):
    fill(tmp_path, "val/a/1.png", "val/b/1.png", "test/unlabelled.png")
    assert labels(tmp_path) == {"a": 0, "b": 1}
    for root in (tmp_path, tmp_path / "val"):
        with pytest.raises(data.MissingSplitError, match="no training split"):
            data.image_folder(root, train=True)
    (tmp_path / "train").symlink_to("val")
    with pytest.raises(data.MissingSplitError, match="is the test split"):
        data.image_folder(tmp_path, train=True)


def test_splits_share_one_numbering(tmp_path):
    fill(tmp_path, "train/a/1.png", "train/b/1.png", "train/c/1.png", "test/c/1.png")
    with pytest.warns(UserWarning, match="only the training split has a, b"):
        assert labels(tmp_path) == {"c": 2}
    fill(tmp_path, "test/d/1.png")
    with pytest.raises(ValueError, match=r"different classes.*only the test split has d"):
        labels(tmp_path)
    assert labels(tmp_path, classes=list("dcba")) == {"c": 1, "d": 0}


def test_numbers_that_sort_otherwise_must_be_settled(tmp_path):
    fill(tmp_path, "0/a.png", "1/a.png")
    assert labels(tmp_path) == {"0": 0, "1": 1}
    fill(tmp_path, "2/a.png", "10/a.png")
    with pytest.raises(ValueError, match="sort as 0, 1, 10, 2"):
        labels(tmp_path)
    assert labels(tmp_path, classes="sorted") == ImageFolder(tmp_path).class_to_idx
    assert labels(tmp_path, classes="numbers") == {"0": 0, "1": 1, "2": 2, "10": 10}


def test_an_empty_class_keeps_its_number(tmp_path):
    fill(tmp_path, "b/1.png")
    (tmp_path / "a").mkdir()
    with pytest.warns(UserWarning, match="no images in .*: a"):
        assert labels(tmp_path) == {"b": 1}


@pytest.mark.parametrize(
    ("files", "classes", "cause"),
    [
        (["1.png"], None, "no class folders"),
        (["train/1.png", "test/1.png"], None, "no class folders"),
        (["train/a/1.png"], None, "no test split"),
        (["a/1.png"], "numbers", "not named by a number: a"),
        (["a/1.png"], "sortde", "did you mean 'sorted'"),
        (["a/1.png"], ["b"], "not in the list of classes: a"),
        (["a/1.png"], ["a", "a"], "more than once"),
    ],
)
def test_bad_folders(tmp_path, files, classes, cause):
    fill(tmp_path, *files)
    with pytest.raises((ValueError, FileNotFoundError), match=cause):
        data.image_folder(tmp_path, classes=classes)
