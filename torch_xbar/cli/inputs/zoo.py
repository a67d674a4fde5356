"""Models by name: the CIFAR ResNets and torchvision's classifiers. torchvision is slow to import."""

import dataclasses
import math
import re
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from ... import data, models
from ...data._images import Preparation
from ...models.checkpoints import cached_weights
from ..arguments.groups import RESNETS

# With their published weights these normalise their input a second time, which no state dict records.
RENORMALISING = ("googlenet", "inception_v3")
_HEAD = re.compile(r"(?:linear|fc|head|heads\.head|classifier(?:\.(\d+))?)\.weight")
_AUXILIARY = ("aux1.fc2", "aux2.fc2", "AuxLogits.fc")


def torchvision_names() -> list[str]:
    import torchvision

    return torchvision.models.list_models(torchvision.models)


def _default_weights(name: str) -> Any:
    import torchvision

    return torchvision.models.get_model_weights(name).DEFAULT


def published(name: str) -> tuple[nn.Module, Sequence[str]]:
    """The model with its published weights, and the names of their classes."""
    if name in RESNETS:
        return getattr(models, name)(), data.CIFAR10_CLASSES
    import torchvision

    weights = _default_weights(name)
    cached_weights(weights.url)  # where torchvision finds it; its own transfer does not resume
    return torchvision.models.get_model(name, weights=weights), weights.meta["categories"]


def preparation(name: str, model: nn.Module) -> Preparation:
    """What the published weights expect, but at the model's size if it takes only one."""
    if name in RESNETS:
        return Preparation((32, 32), 32)
    preset = _default_weights(name).transforms()
    (crop,), (resize,) = preset.crop_size, preset.resize_size
    own = Preparation((crop, crop), resize, tuple(preset.mean), tuple(preset.std), preset.interpolation.value)
    side = getattr(model, "image_size", crop)
    return own if side == crop else dataclasses.replace(own, size=(side, side), resize=side)


def respelt(name: str, state: Mapping[str, Any]) -> Mapping[str, Any]:
    """The state under the model's own keys. The published DenseNets and ViTs have older ones."""

    def spell(key: str) -> str:
        key = key.removeprefix("module.")
        if name.startswith("densenet"):
            return re.sub(r"\.(norm|conv)\.(?=[12]\.)", r".\1", key)
        return key.replace(".mlp.linear_1.", ".mlp.0.").replace(".mlp.linear_2.", ".mlp.3.")

    return OrderedDict((spell(key), value) for key, value in state.items())


def architecture(name: str, state: Mapping[str, Any]) -> nn.Module:
    """The model with fresh weights, and with the classes, auxiliary heads and image size of `state`."""
    shapes = {key: value.shape for key, value in state.items() if getattr(value, "ndim", 0) > 1}
    heads = {int(match[1] or 0): shape[0] for key, shape in shapes.items() if (match := _HEAD.fullmatch(key))}
    # What does not fit is left for the loader to name.
    classes = heads[max(heads)] if heads else 10
    if name in RESNETS:
        return models.ResNet(int(name.removeprefix("resnet")), classes)
    import torchvision

    settings: dict[str, Any] = {"num_classes": classes}
    auxiliary = {head: shapes[f"{head}.weight"] for head in _AUXILIARY if f"{head}.weight" in shapes}
    if name in RENORMALISING:
        settings |= {"aux_logits": bool(auxiliary), "transform_input": True, "init_weights": False}
    if name.startswith("vit_") and "encoder.pos_embedding" in shapes:
        patch = int(name.rpartition("_")[2])
        settings["image_size"] = patch * math.isqrt(shapes["encoder.pos_embedding"][1] - 1)
    model = torchvision.models.get_model(name, weights=None, **settings)
    # Fine-tuning often replaces the main head alone.
    for head in auxiliary.keys() & dict(model.named_modules()):
        model.set_submodule(head, nn.Linear(model.get_submodule(head).in_features, auxiliary[head][0]))
    return model
