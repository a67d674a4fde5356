"""--model and --checkpoint: the float model, and what is known of its weights."""

import argparse
import contextlib
import functools
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from ... import models
from ..._util.checks import unknown
from ..._util.seeds import seeded
from ...data._images import Preparation
from ...data._pictures import some
from ...models.checkpoints import load_state, read_state
from ..console import describe
from ..options import import_users_module
from . import zoo
from .random_weights import Draws


@dataclass
class Network:
    """A float model. `classes` is known for published weights, and `preparation` for a model by name."""

    name: str
    model: nn.Module
    checkpoint: Path | None = None
    classes: Sequence[str] | None = None
    preparation: Preparation | None = None
    random: Sequence[str] = ()

    @property
    def published(self) -> bool:
        return self.classes is not None

    @property
    def from_torchvision(self) -> bool:
        return self.preparation is not None and self.name not in zoo.RESNETS

    def settings(self) -> dict[str, Any]:
        return {"model": self.name, "checkpoint": self.checkpoint, "random_weights": list(self.random)}

    def text(self) -> str:
        if self.random:
            return f"{self.name}, RANDOM WEIGHTS in {some(self.random)}"
        weights = self.checkpoint or ("published weights" if self.published else None)
        return f"{self.name}, {weights}" if weights else self.name

    def warn(self) -> None:
        if self.random:
            warnings.warn(
                f"{self.name} has random weights ({some(self.random)}), so the results are not those of a "
                "trained model; give --checkpoint, or load the weights in the factory",
                stacklevel=2,
            )
        if self.name in zoo.RENORMALISING and not self.published:
            warnings.warn(
                f"{self.name} is built with transform_input=True, as for its published weights and those "
                "tuned from them; weights trained without it need a factory",
                stacklevel=2,
            )


def model_name(args: argparse.Namespace) -> str:
    name = zoo.RESNETS[0] if args.model is None else args.model
    if ":" in name:
        return name
    if name.lower() not in (*zoo.RESNETS, "digits") and name.lower() not in zoo.torchvision_names():
        raise unknown(
            "model", name, (*zoo.RESNETS, "digits", "package.module:factory", *zoo.torchvision_names())
        )
    return name.lower()


def load_network(args: argparse.Namespace, chip: Path | None = None) -> Network:
    """The model in eval mode. With a `chip` and no checkpoint, only its architecture matters."""
    name = model_name(args)
    network = (_from_factory if ":" in name else _by_name)(name, args.checkpoint, chip)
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
            state = zoo.respelt(name, read_state(checkpoint))
            model = load_state(zoo.architecture(name, state), state, checkpoint)
        elif chip is not None:
            model = zoo.architecture(name, _float_weights(chip))
        else:
            model, classes = zoo.published(name)
    return Network(name, model, checkpoint, classes, zoo.preparation(name, model))


def _from_factory(name: str, checkpoint: Path | None, chip: Path | None) -> Network:
    if checkpoint is not None:
        return Network(name, models.load_checkpoint(build_model(name), checkpoint), checkpoint)
    with Draws() as draws:
        model = build_model(name)
    drawn = draws.weights(model)
    if chip is not None:
        # The factory draws the same in every run, so a chip that was made of its draws still holds them.
        saved = _float_weights(chip)
        drawn = {key: weight for key, weight in drawn.items() if key in saved and _same(weight, saved[key])}
    return Network(name, model, random=list(drawn))


def _same(weight: Tensor, saved: Tensor) -> bool:
    return not nn.parameter.is_lazy(weight) and torch.equal(weight.to(saved), saved)


def _float_weights(chip: Path) -> dict[str, Tensor]:
    """A saved chip's weights, under the float model's keys."""
    try:
        with safe_open(chip, "pt") as file:
            keys = [key for key in file.keys() if key.endswith(("weight", "pos_embedding"))]  # noqa: SIM118
            return {key.replace("float_weight", "weight"): file.get_tensor(key) for key in keys}
    except SafetensorError as error:
        raise ValueError(f"{chip}: the file is truncated, or is not a chip file ({error})") from None


def build_model(spec: str) -> nn.Module:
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
        raise ValueError(
            f"--model {spec}: {attribute}() gave a {type(model).__name__}, not a torch.nn.Module"
        )
    return model
