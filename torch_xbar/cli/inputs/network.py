"""Loads the float model of --model and --checkpoint. torchvision is slow to import, so it comes late."""

import argparse
import contextlib
import functools
import math
import re
import sys
import warnings
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from ... import data, models
from ..._util.checks import unknown
from ..._util.seeds import seeded
from ...data._images import Preparation
from ...data._pictures import some
from ...models.checkpoints import cached_weights, load_state, read_state
from ..arguments.groups import RESNETS
from ..console import describe
from ..options import import_users_module
from . import hub
from .random_weights import Draws

# With their published weights these normalise their input a second time, which no state dict records.
_RENORMALISING = ("googlenet", "inception_v3")
_HEAD = re.compile(r"(?:linear|fc|head|heads\.head|classifier(?:\.(\d+))?)\.weight")
_AUXILIARY = ("aux1.fc2", "aux2.fc2", "AuxLogits.fc")


@dataclass
class Network:
    """A float model. `classes` is known for published weights, and `preparation` for a model by name."""

    name: str
    model: nn.Module
    checkpoint: Path | None = None
    classes: Sequence[str] | None = None
    preparation: Preparation | None = None
    random: Sequence[str] = ()  # the names of the weights that were never loaded or trained
    is_approximate: bool = False  # then `preparation` only comes near the model's own
    tokenizer: Any = None  # a language model's
    is_from_chip: bool = False  # then the weights that were loaded are replaced

    @property
    def published(self) -> bool:
        return self.classes is not None

    @property
    def has_own_preparation(self) -> bool:
        """Whether it says how it takes its images, and that is not CIFAR's way."""
        return self.preparation is not None and self.name not in RESNETS

    def settings(self) -> dict[str, Any]:
        return {"model": self.name, "checkpoint": self.checkpoint, "random_weights": list(self.random)}

    def text(self) -> str:
        if self.random:
            return f"{self.name}, RANDOM WEIGHTS in {some(self.random)}"
        weights = self.checkpoint or (
            "published weights" if self.published and not self.is_from_chip else None
        )
        return f"{self.name}, {weights}" if weights else self.name

    def warn(self) -> None:
        if self.random:
            warnings.warn(
                f"{self.name} has random weights ({some(self.random)}), so the results are not those of a "
                "trained model; give --checkpoint, or load the weights in the factory",
                stacklevel=2,
            )
        if self.name in _RENORMALISING and not self.published:
            warnings.warn(
                f"{self.name} is built with transform_input=True, as for its published weights and those "
                "tuned from them; weights trained without it need a factory",
                stacklevel=2,
            )


def model_name(args: argparse.Namespace) -> str:
    name = RESNETS[0] if args.model is None else args.model
    if ":" in name or hub.is_hub_name(name):
        return name
    if name.lower() not in (*RESNETS, "digits") and name.lower() not in _torchvision_names():
        raise unknown(
            "model", name, (*RESNETS, "digits", "OWNER/NAME", "package.module:factory", *_torchvision_names())
        )
    return name.lower()


def load_network(args: argparse.Namespace, chip: Path | None = None) -> Network:
    """Returns the model in eval mode. With a `chip` and no checkpoint, only its architecture matters."""
    name = model_name(args)
    load = _from_hub if hub.is_hub_name(name) else _from_factory if ":" in name else _by_name
    network = load(name, args.checkpoint, chip)
    for key, tensor in (*network.model.named_parameters(), *network.model.named_buffers()):
        if not (nn.parameter.is_lazy(tensor) or tensor.is_meta) and tensor.isnan().any():
            raise ValueError(f"{args.checkpoint or name}: {key} contains NaN")
    network.model.eval()
    return network


def _by_name(name: str, checkpoint: Path | None, chip: Path | None) -> Network:
    classes = None
    with seeded(0):
        if name == "digits":
            net = models.digits_net(pretrained=checkpoint is None and chip is None)
            net = net if checkpoint is None else models.load_checkpoint(net, checkpoint)
            return Network(name, net, checkpoint)
        if checkpoint is not None:
            state = _with_current_keys(name, read_state(checkpoint))
            model = load_state(_architecture(name, state), state, checkpoint)
        elif chip is not None:
            model = _architecture(name, _float_weights(chip, ("weight", "pos_embedding")))
        else:
            model, classes = _pretrained(name)
    return Network(name, model, checkpoint, classes, _preparation(name, model))


def _from_hub(name: str, checkpoint: Path | None, chip: Path | None) -> Network:
    """Other weights keep the classes and the preprocessing that the model's files give."""
    with seeded(0):
        network = Network(name, **hub.load(name)._asdict())
    if checkpoint is not None:
        models.load_checkpoint(network.model, checkpoint)
        return replace(network, checkpoint=checkpoint, random=())
    if chip is None:
        return network
    missing = {key: weight for key, weight in network.model.state_dict().items() if key in network.random}
    # Vectors start as constants, which other weights may have too, so matrices are the better witnesses.
    matrices = {key: weight for key, weight in missing.items() if weight.dim() > 1}
    return replace(network, is_from_chip=True, random=_held(chip, matrices or missing))


def _from_factory(name: str, checkpoint: Path | None, chip: Path | None) -> Network:
    if checkpoint is not None:
        return Network(name, models.load_checkpoint(_call_factory(name), checkpoint), checkpoint)
    with Draws() as draws:
        model = _call_factory(name)
    drawn = draws.weights(model)
    return Network(name, model, random=list(drawn) if chip is None else _held(chip, drawn))


def _held(chip: Path, drawn: Mapping[str, Tensor]) -> list[str]:
    """Names the random weights that a chip was made of. They are drawn the same in every run."""
    saved = _float_weights(chip, tuple(drawn))
    return [key for key, weight in drawn.items() if key in saved and _same(weight, saved[key])]


def _same(weight: Tensor, saved: Tensor) -> bool:
    return not nn.parameter.is_lazy(weight) and torch.equal(weight.to(saved), saved)


def _float_weights(chip: Path, endings: tuple[str, ...]) -> dict[str, Tensor]:
    """Reads a saved chip's tensors under the float model's keys, for the keys that have one of `endings`."""
    try:
        with safe_open(chip, "pt") as file:
            stored = {key.replace("float_weight", "weight"): key for key in file.keys()}  # noqa: SIM118
            return {key: file.get_tensor(own) for key, own in stored.items() if key.endswith(endings)}
    except SafetensorError as error:
        raise ValueError(f"{chip}: the file is truncated, or is not a chip file ({error})") from None


def _call_factory(spec: str) -> nn.Module:
    """Imports the factory, from the current folder too, and calls it with no arguments."""
    module_name, _, attribute = spec.partition(":")
    if not module_name or not attribute or module_name.endswith(".py") or {"/", "\\"} & set(module_name):
        raise ValueError(f"--model {spec}: write package.module:factory, as in net:build for ./net.py")

    # Weights that the factory draws are the same in every run, and what it prints is not a result.
    with seeded(0), contextlib.redirect_stdout(sys.stderr):
        module = import_users_module(module_name, f"--model {spec}")
        try:
            factory = functools.reduce(getattr, attribute.split("."), module)
        except AttributeError as error:
            raise ValueError(f"--model {spec}: {module_name} has no {attribute}") from error
        if isinstance(factory, nn.Module):
            return factory
        try:
            model = factory()  # type: ignore[operator]
        except (Exception, SystemExit) as error:
            raise ValueError(f"--model {spec}: {attribute}() failed ({describe(error)})") from error
    if not isinstance(model, nn.Module):
        kind = type(model).__name__
        raise ValueError(f"--model {spec}: {attribute}() gave a {kind}, not a torch.nn.Module")
    return model


def _torchvision_names() -> list[str]:
    import torchvision

    return torchvision.models.list_models(torchvision.models)


def _default_weights(name: str) -> Any:
    import torchvision

    return torchvision.models.get_model_weights(name).DEFAULT


def _pretrained(name: str) -> tuple[nn.Module, Sequence[str]]:
    """Returns the model with its published weights, and the names of their classes."""
    if name in RESNETS:
        return getattr(models, name)(), data.CIFAR10_CLASSES
    import torchvision

    weights = _default_weights(name)
    cached_weights(weights.url)  # where torchvision finds it; its own transfer does not resume
    return torchvision.models.get_model(name, weights=weights), weights.meta["categories"]


def _preparation(name: str, model: nn.Module) -> Preparation:
    """Returns the preprocessing of the published weights, at the model's own size if that is fixed."""
    if name in RESNETS:
        return Preparation((32, 32), 32)
    preset = _default_weights(name).transforms()
    (crop,), (resize,) = preset.crop_size, preset.resize_size
    own = Preparation((crop, crop), resize, tuple(preset.mean), tuple(preset.std), preset.interpolation.value)
    side = getattr(model, "image_size", crop)
    return own if side == crop else replace(own, size=(side, side), resize=side)


def _with_current_keys(name: str, state: Mapping[str, Any]) -> Mapping[str, Any]:
    """Renames a state dict's keys to the model's. The published DenseNets and ViTs have older ones."""

    def spell(key: str) -> str:
        key = key.removeprefix("module.")
        if name.startswith("densenet"):
            return re.sub(r"\.(norm|conv)\.(?=[12]\.)", r".\1", key)
        return key.replace(".mlp.linear_1.", ".mlp.0.").replace(".mlp.linear_2.", ".mlp.3.")

    return OrderedDict((spell(key), value) for key, value in state.items())


def _architecture(name: str, state: Mapping[str, Any]) -> nn.Module:
    """Builds the model with fresh weights, and the classes, auxiliary heads and image size of `state`."""
    shapes = {key: value.shape for key, value in state.items() if getattr(value, "ndim", 0) > 1}
    heads = {int(match[1] or 0): shape[0] for key, shape in shapes.items() if (match := _HEAD.fullmatch(key))}
    # What does not fit is left for the loader to name.
    classes = heads[max(heads)] if heads else 10
    if name in RESNETS:
        return models.ResNet(int(name.removeprefix("resnet")), classes)
    import torchvision

    settings: dict[str, Any] = {"num_classes": classes}
    auxiliary = {head: shapes[f"{head}.weight"] for head in _AUXILIARY if f"{head}.weight" in shapes}
    if name in _RENORMALISING:
        settings |= {"aux_logits": bool(auxiliary), "transform_input": True, "init_weights": False}
    if name.startswith("vit_") and "encoder.pos_embedding" in shapes:
        patch = int(name.rpartition("_")[2])
        settings["image_size"] = patch * math.isqrt(shapes["encoder.pos_embedding"][1] - 1)
    model = torchvision.models.get_model(name, weights=None, **settings)
    # Fine-tuning often replaces the main head alone.
    for head in auxiliary.keys() & dict(model.named_modules()):
        model.set_submodule(head, nn.Linear(model.get_submodule(head).in_features, auxiliary[head][0]))
    return model
