import hashlib
import os

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_xbar import data, models
from torch_xbar._util import download


def same_weights(a, b):
    return all(
        torch.equal(x, y) for x, y in zip(a.state_dict().values(), b.state_dict().values(), strict=True)
    )


@torch.no_grad()
def correct(model, dataset):
    return sum(int((model(x).argmax(1) == y).sum()) for x, y in DataLoader(dataset, batch_size=100))


@pytest.fixture
def fresh():
    return models.resnet20(pretrained=False)


@pytest.fixture
def saved(fresh, tmp_path):
    torch.save(fresh.state_dict(), tmp_path / "weights.th")
    return tmp_path / "weights.th"


@pytest.fixture
def site(saved, tmp_path, monkeypatch, mirror):
    """A mirror that publishes `saved`, and an empty hub cache."""
    mirror.body = saved.read_bytes()
    prefix = hashlib.sha256(mirror.body).hexdigest()[:8]
    mirror.cached = tmp_path / "hub" / "checkpoints" / f"resnet20-{prefix}.th"
    monkeypatch.setitem(models._SHA256, 20, prefix)
    monkeypatch.setattr(torch.hub, "get_dir", lambda: str(tmp_path / "hub"))
    return mirror


@pytest.mark.parametrize(
    ("depth", "parameters"), [(20, 269_722), (32, 464_154), (44, 658_586), (56, 853_018)]
)
def test_architectures(depth, parameters):
    model = getattr(models, f"resnet{depth}")(pretrained=False)
    assert sum(p.numel() for p in model.parameters()) == parameters
    assert sum(isinstance(m, nn.Conv2d | nn.Linear) for m in model.modules()) == depth
    assert not any(m.training for m in model.modules())


@pytest.mark.parametrize("size", [(1, 1), (8, 8), (33, 47)])
def test_any_image_size(fresh, size):
    assert fresh(torch.randn(2, 3, *size)).shape == (2, 10)


def test_impossible_requests(saved):
    with pytest.raises(ValueError, match="pretrained=False"):
        models.resnet20(saved, pretrained=False)
    with pytest.raises(ValueError, match=r"6n \+ 2"):
        models.ResNet(18)


@pytest.mark.parametrize("prefix", ["", "module."])
@pytest.mark.parametrize("wrapper", [None, "state_dict", "model_state_dict"])
def test_checkpoint_spellings(fresh, tmp_path, prefix, wrapper):
    state = {prefix + key: value for key, value in fresh.state_dict().items() if "num_batches" not in key}
    torch.save({wrapper: state, "epoch": 3} if wrapper else state, tmp_path / "w.th")
    before = torch.get_rng_state()
    model = models.resnet20(tmp_path / "w.th")
    assert same_weights(model, fresh) and not model.training
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("prefix", ["", "module."])
def test_model_with_a_child_called_module(tmp_path, monkeypatch, prefix):
    source, target = nn.Linear(3, 2), nn.ModuleDict({"module": nn.Linear(3, 2)})
    torch.save(source.state_dict(prefix=prefix), tmp_path / "w.pt")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert models.load_checkpoint(target, "~/w.pt") is target
    assert same_weights(target, source)


def test_safetensors_checkpoint_whatever_its_name(fresh, saved):
    safetensors.torch.save_file(fresh.state_dict(), saved)
    assert same_weights(models.resnet20(saved), fresh)
    saved.write_bytes(saved.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"weights\.th is truncated"):
        models.resnet20(saved)


def test_only_tied_weights_may_be_stored_once(tmp_path):
    source, tied, untied = (nn.Sequential(nn.Embedding(5, 3), nn.Linear(3, 5)) for _ in range(3))
    for model in (source, tied):
        model[1].weight = model[0].weight
    safetensors.torch.save_model(source, tmp_path / "w.safetensors")
    assert same_weights(models.load_checkpoint(tied, tmp_path / "w.safetensors"), source)
    with pytest.raises(ValueError, match=r"lacks \d\.weight"):
        models.load_checkpoint(untied, tmp_path / "w.safetensors")


def test_checkpoint_that_is_not_a_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.th does not exist"):
        models.resnet20(tmp_path / "absent.th")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        models.resnet20(tmp_path)


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("keep", [0, 10, 5_000, -100])
def test_truncated_checkpoint(fresh, saved, zipped, keep):
    torch.save(fresh.state_dict(), saved, _use_new_zipfile_serialization=zipped)
    saved.write_bytes(saved.read_bytes()[:keep])
    with pytest.raises(ValueError, match=r"weights\.th is truncated"):
        models.resnet20(saved)


def test_wrong_architecture(saved):
    with pytest.raises(ValueError, match=r"weights\.th does not fit.*lacks layer1\.3\.conv1\.weight"):
        models.resnet32(saved)
    with pytest.raises(ValueError, match=r"model has no layer1\.2\.conv1\.weight"):
        models.load_checkpoint(models.ResNet(14), saved)
    torch.save(torch.ones(3), saved)
    with pytest.raises(ValueError, match="Tensor that is not a state dict"):
        models.resnet20(saved)


def test_wrong_shape_leaves_the_model_unchanged(saved):
    model = models.resnet20(pretrained=False)
    model.linear = nn.Linear(64, 100)
    before = model.conv1.weight.clone()
    with pytest.raises(ValueError, match=r"linear\.weight is \[10, 64\], not \[100, 64\]"):
        models.load_checkpoint(model, saved)
    assert torch.equal(model.conv1.weight, before)


def test_code_in_a_checkpoint_is_not_run(fresh, saved, tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for content in ({"state_dict": fresh.state_dict(), "extra": MakesFolder()}, fresh):
        torch.save(content, saved)
        with pytest.raises(ValueError, match=r"weights\.th holds more than weights"):
            models.resnet20(saved)
    assert not (tmp_path / "ran").exists()


def test_download_happens_once(site, fresh, capsys):
    assert same_weights(models.resnet20(), fresh) and same_weights(models.resnet20(), fresh)
    assert site.requests == [(f"/files/{site.cached.name}", 0)]
    assert list(site.cached.parent.iterdir()) == [site.cached]
    output = capsys.readouterr()
    assert "checkpoint=" in output.err and output.out == ""


def test_damaged_cache_is_replaced_or_reported(site, fresh):
    site.cached.parent.mkdir(parents=True)
    torch.save(models.resnet20(pretrained=False).state_dict(), site.cached)
    site.script = [{"status": 503}] * 4
    with pytest.raises(OSError, match=r"cached .* fails its hash check.*503"):
        models.resnet20()
    assert same_weights(models.resnet20(), fresh)


def test_a_wrong_download_is_not_kept(site, tmp_path):
    site.body = b"<html>"
    with pytest.raises(OSError, match="sha256 hash starts with"):
        models.resnet20()
    assert not (tmp_path / "hub").exists()


def test_a_resnet_takes_a_number_of_classes():
    assert models.ResNet(8, 100)(torch.zeros(2, 3, 8, 8)).shape == (2, 100)
    with pytest.raises(ValueError, match="classes must be at least 1"):
        models.ResNet(8, 0)


def test_no_network(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.hub, "get_dir", lambda: str(tmp_path / "hub"))
    with pytest.raises(OSError, match=r"offline.*checkpoint=.*--checkpoint"):
        models.resnet20()
    assert list(tmp_path.iterdir()) == []


def test_training_depends_on_its_seed_alone(capsys):
    # 65 samples would leave batch norm a last batch of one.
    dataset = TensorDataset(torch.randn(65, 4), torch.randint(3, (65,)))

    def run(seed, noise, progress=False):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 3))
        before = torch.manual_seed(noise).get_state()
        with torch.no_grad():
            assert models.train(model, dataset, epochs=2, seed=seed, progress=progress) is model
        assert torch.equal(torch.get_rng_state(), before) and not model.training
        return model

    assert not same_weights(run(1, noise=5), run(2, noise=5))
    assert capsys.readouterr() == ("", "")
    assert same_weights(run(1, noise=5), run(1, noise=6, progress=True))
    output = capsys.readouterr()
    assert "Training" in output.err and output.out == ""


@pytest.mark.parametrize(("size", "epochs", "cause"), [(4, 0, "epochs"), (4, 1.5, "epochs"), (0, 1, "empty")])
def test_training_refuses(size, epochs, cause):
    dataset = TensorDataset(torch.randn(size, 4), torch.zeros(size, dtype=torch.long))
    with pytest.raises(ValueError, match=cause):
        models.train(nn.Linear(4, 2), dataset, epochs=epochs)


@pytest.mark.long
def test_resnet20_learns_the_digits(fresh):
    test = data.digits()
    assert correct(models.train(fresh, data.digits(train=True), epochs=3), test) / len(test) > 0.96


@pytest.mark.slow
def test_published_resnet20(real_data):
    assert correct(models.resnet20(real_data / "resnet20-12fca82f.th"), data.cifar10(real_data)) == 9173


@pytest.mark.parametrize("depth", [20, 56])
def test_published_weights_pass_the_cache_check(real_data, tmp_path, monkeypatch, depth):
    (source,) = real_data.glob(f"resnet{depth}-*.th")
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / "checkpoints" / source.name).write_bytes(source.read_bytes())
    monkeypatch.setattr(torch.hub, "get_dir", lambda: str(tmp_path))
    monkeypatch.setattr(
        download, "fetch", lambda *args, **options: pytest.fail("the cached file was not used")
    )
    assert correct(getattr(models, f"resnet{depth}")(), Subset(data.cifar10(real_data), range(100))) >= 88
