import hashlib
import os
import pickle
import struct
import tarfile

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, Subset

from torch_xbar import data

pytestmark = pytest.mark.filterwarnings("ignore:.*unless it is an excerpt")

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 3072), dtype=np.uint8)
LABELS = [3, 9, 0, 3, 5, 1]


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def binary(labels=LABELS):
    return np.column_stack([np.uint8(labels), PIXELS[: len(labels)]]).tobytes()


def pickled(labels=LABELS):
    return pickle.dumps({"data": PIXELS[: len(labels)], "labels": labels})


def picture(path, row=0, size=(32, 32), mode="RGB"):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(PIXELS[row].reshape(3, 32, 32).transpose(1, 2, 0)).resize(size).convert(mode).save(path)
    return path


def labels_of(dataset):
    return [label for _, label in dataset]


def assert_is_the_sample(dataset):
    assert labels_of(dataset) == LABELS
    assert np.array_equal(dataset.pixels.flatten(1), PIXELS)


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize(("layout", "suffix", "encode"), [("bin", ".bin", binary), ("py", "", pickled)])
def test_batch_layouts(tmp_path, inside, layout, suffix, encode):
    folder = tmp_path / f"cifar-10-batches-{layout}"
    root = folder if inside else tmp_path
    write(folder / f"test_batch{suffix}", encode())
    assert_is_the_sample(data.cifar10(root))
    with pytest.raises(data.MissingSplitError, match="no training split"):
        data.cifar10(root, train=True)
    write(folder / f"data_batch_1{suffix}", encode([7, 8]))
    write(folder / f"data_batch_3{suffix}", encode([2]))
    assert labels_of(data.cifar10(root, train=True)) == [7, 8, 2]


def test_samples_are_normalised_alike_alone_and_in_batches(tmp_path, monkeypatch):
    write(tmp_path / "cifar" / "test_batch.bin", binary())
    monkeypatch.setenv("HOME", str(tmp_path))
    dataset = data.cifar10("~/cifar")
    image, label = dataset[1]
    assert (image.shape, image.dtype, type(label)) == ((3, 32, 32), torch.float32, int)
    assert image[2, 4, 7].item() == pytest.approx(
        (PIXELS[1, 2048 + 4 * 32 + 7] / 255 - 0.406) / 0.225, abs=1e-5
    )
    images, labels = next(iter(DataLoader(Subset(dataset, [4, 1]), batch_size=2)))
    assert torch.equal(images, torch.stack([dataset[4][0], image])) and labels.tolist() == [5, 9]


@pytest.mark.parametrize("protocol", [2, 4, 5])
@pytest.mark.parametrize("labels", [LABELS, np.array(LABELS, ">i4"), list(np.array(LABELS))])
@pytest.mark.parametrize("order", "CF")
def test_pickles_of_python_3(tmp_path, protocol, labels, order):
    batch = {b"data": np.asarray(PIXELS, order=order), b"labels": labels}
    write(tmp_path / "test_batch", pickle.dumps(batch, protocol))
    assert_is_the_sample(data.cifar10(tmp_path))


def test_pickle_of_python_2(tmp_path):
    """The official files were written by Python 2, whose strings Python 3 cannot write."""
    content = (
        b"\x80\x02}(U\x04datacnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b\x87R"
        b"(K\x01K\x06M\x00\x0c\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R"
        b"(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89T"
        + struct.pack("<i", PIXELS.size)
        + PIXELS.tobytes()
        + b"tbU\x06labels](K\x03K\x09K\x00K\x03K\x05K\x01eu."
    )
    write(tmp_path / "test_batch", content)
    assert_is_the_sample(data.cifar10(tmp_path))


def test_code_in_a_pickle_is_not_run(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    write(tmp_path / "test_batch", pickle.dumps({"data": PIXELS, "labels": LABELS, "x": MakesFolder()}))
    with pytest.raises(ValueError, match=r"test_batch holds more than data.*mkdir"):
        data.cifar10(tmp_path)
    assert not (tmp_path / "ran").exists()


BAD_BATCHES = [
    ("test_batch.bin", binary()[:-1], "is truncated"),
    ("test_batch.bin", b"", "is empty"),
    ("test_batch.bin", binary([1, 10]), "image 1 has label 10"),
    ("test_batch", pickled()[:5000], "is truncated"),
    ("test_batch", b"", "is truncated"),
    ("test_batch", pickle.dumps([1]), "not a CIFAR-10 batch"),
    ("test_batch", pickled([-1]), "label -1"),
    ("test_batch", pickled([0.5]), "whole numbers"),
    ("test_batch", pickle.dumps({"data": PIXELS, "labels": [1]}), r"shape \[6, 3072\]"),
    ("test_batch", pickle.dumps({"data": PIXELS / 255, "labels": LABELS}), "float64"),
]


@pytest.mark.parametrize(("name", "content", "cause"), BAD_BATCHES, ids=[case[2] for case in BAD_BATCHES])
def test_bad_batches(tmp_path, name, content, cause):
    path = write(tmp_path / name, content)
    with pytest.raises(ValueError, match=cause) as error:
        data.cifar10(tmp_path)
    assert str(path) in str(error.value)


def test_batch_cut_between_records_warns(tmp_path):
    write(tmp_path / "test_batch.bin", binary())
    with pytest.warns(UserWarning, match=r"test_batch\.bin holds 6 images") as caught:
        data.cifar10(tmp_path)
    assert caught[0].filename == __file__


def test_class_folders_keep_their_labels_and_take_turns(tmp_path):
    for row, name in enumerate(
        ["Truck/a.png", "Truck/b.PNG", "cat/a.png", "cat/b.bmp", "cat/c.png", "5/a.png"]
    ):
        picture(tmp_path / name, row)
    for litter in ["cat/._a.png", "cat/Thumbs.db", "cat/.ipynb_checkpoints/a.png", "__MACOSX/x", "notes.txt"]:
        write(tmp_path / litter, b"x")
    dataset = data.cifar10(tmp_path)
    assert labels_of(dataset) == [3, 5, 9, 3, 9, 3]
    assert np.array_equal(dataset.pixels.flatten(1), PIXELS[[2, 5, 0, 3, 1, 4]])
    with pytest.raises(data.MissingSplitError, match="no training split"):
        data.cifar10(tmp_path, train=True)


def test_class_folders_in_splits(tmp_path):
    picture(tmp_path / "train" / "dog" / "a.png", mode="RGBA")
    with pytest.raises(data.MissingSplitError, match="no test split"):
        data.cifar10(tmp_path)
    picture(tmp_path / "Test" / "ship" / "a.jpg", mode="L")
    assert labels_of(data.cifar10(tmp_path, train=True)) == [5]
    assert labels_of(data.cifar10(tmp_path)) == [8]


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("zebra/a.png", {}, "zebra is not a CIFAR-10 class"),
        ("10/a.png", {}, "10 is not a CIFAR-10 class"),
        ("dog/a.png", {"size": (64, 32)}, r"a\.png is 64×32"),
        ("dog/a.tif", {"mode": "I"}, r"a\.tif has more than 8 bits"),
    ],
)
def test_bad_class_folders(tmp_path, name, options, cause):
    picture(tmp_path / "cat" / "good.png")
    picture(tmp_path / name, **options)
    with pytest.raises(ValueError, match=cause):
        data.cifar10(tmp_path)


def test_truncated_or_absent_pictures(tmp_path):
    path = picture(tmp_path / "cat" / "a.png")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match=r"a\.png is truncated"):
        data.cifar10(tmp_path)
    path.unlink()
    with pytest.raises(ValueError, match="hold no images"):
        data.cifar10(tmp_path)


def test_roots_that_hold_something_else(tmp_path):
    archive = write(tmp_path / "cifar.tar.gz", b"x")
    with pytest.raises(NotADirectoryError, match=r"cifar\.tar\.gz is a file"):
        data.cifar10(archive)
    with pytest.raises(FileNotFoundError, match=r"which holds cifar\.tar\.gz") as error:
        data.cifar10(tmp_path, train=True)
    assert not isinstance(error.value, data.MissingSplitError)


@pytest.mark.parametrize("root", [None, ".", "new/folder"])
def test_no_network_leaves_nothing(tmp_path, monkeypatch, root):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(OSError, match=r"offline.*root=.*--data"):
        data.cifar10(root and tmp_path / root)
    assert list(tmp_path.iterdir()) == []


def test_a_download_resumes_is_checked_and_happens_once(tmp_path, monkeypatch, mirror):
    from torchvision.datasets import CIFAR10

    source = write(tmp_path / "cifar-10-batches-py" / "test_batch", pickled()).parent
    write(source / "data_batch_1", pickled([4]))
    with tarfile.open(tmp_path / "archive.tar.gz", "w:gz") as tar:
        tar.add(source, source.name)
    mirror.body = (tmp_path / "archive.tar.gz").read_bytes()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with pytest.raises(OSError, match="md5 hash starts with"):
        data.cifar10()
    monkeypatch.setattr(CIFAR10, "tgz_md5", hashlib.md5(mirror.body).hexdigest())
    mirror.script = [{"cut": 1000}, {"status": 404}]
    with pytest.raises(OSError, match="1,000 bytes so far are kept"):
        data.cifar10()
    assert_is_the_sample(data.cifar10())
    assert labels_of(data.cifar10(train=True)) == [4]
    assert mirror.requests == [(f"/files/{CIFAR10.filename}", start) for start in (0, 0, 1000, 1000)]
    assert os.listdir(tmp_path / "cache" / "torch_xbar" / "cifar10") == [source.name]


FINE = [3, 99, 0, 42, 17, 64]


def hundred(suffix, fine=FINE):
    if suffix:
        return np.column_stack([np.uint8(LABELS), np.uint8(fine), PIXELS]).tobytes()
    return pickle.dumps({"data": PIXELS, "coarse_labels": LABELS, "fine_labels": fine})


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize(("layout", "suffix"), [("binary", ".bin"), ("python", "")])
def test_cifar100_has_its_fine_labels(tmp_path, inside, layout, suffix):
    folder = tmp_path / f"cifar-100-{layout}"
    root = folder if inside else tmp_path
    write(folder / f"test{suffix}", hundred(suffix))
    assert labels_of(data.cifar100(root)) == FINE
    assert np.array_equal(data.cifar100(root).pixels.flatten(1), PIXELS)
    with pytest.raises(data.MissingSplitError, match="no training split"):
        data.cifar100(root, train=True)
    write(folder / f"train{suffix}", hundred(suffix, [100] * 6))
    with pytest.raises(ValueError, match="label 100, not 0 to 99"):
        data.cifar100(root, train=True)
    with pytest.raises(FileNotFoundError, match="no CIFAR-10 in"):
        data.cifar10(root)


def test_cifar100_downloads_what_torchvision_reads(tmp_path, monkeypatch, mirror):
    from torchvision.datasets import CIFAR100, cifar
    from torchvision.transforms import Compose, Normalize, ToTensor

    source = write(tmp_path / "cifar-100-python" / "test", hundred("")).parent
    write(source / "meta", pickle.dumps({"fine_label_names": []}))
    with tarfile.open(tmp_path / "archive.tar.gz", "w:gz") as tar:
        tar.add(source, source.name)
    mirror.body = (tmp_path / "archive.tar.gz").read_bytes()
    monkeypatch.setattr(CIFAR100, "tgz_md5", hashlib.md5(mirror.body).hexdigest())
    monkeypatch.setattr(cifar, "check_integrity", lambda *_: True)
    ours = data.cifar100(tmp_path / "new")
    assert mirror.requests == [("/files/cifar-100-python.tar.gz", 0)]
    transform = Compose([ToTensor(), Normalize((0.5071, 0.4865, 0.4409), (0.2673, 0.2564, 0.2762))])
    torch.testing.assert_close(list(ours), list(CIFAR100(tmp_path / "new", False, transform)))


def test_digits():
    train, test = data.digits(train=True), data.digits()
    assert (len(train), len(test)) == (1347, 450)
    assert set(labels_of(test)) == set(range(10))
    assert len(torch.cat([train.pixels, test.pixels]).unique(dim=0)) == 1797
    images = torch.stack([image for image, _ in train])
    assert images.shape[1:] == (3, 8, 8)
    assert abs(images.mean()) < 0.01 and abs(images.std() - 1) < 0.01


@pytest.mark.filterwarnings("error")
def test_real_cifar10(real_data):
    test, train = data.cifar10(real_data), data.cifar10(real_data, train=True)
    assert test.labels.bincount().tolist() == [1000] * 10
    assert test.labels[:5].tolist() == [3, 8, 8, 0, 6]
    assert train.labels[:5].tolist() == [6, 9, 9, 4, 1]
