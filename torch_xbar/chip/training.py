"""Training a float model for chips that are not made yet."""

import contextlib
import functools
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import listed
from .._seeds import seed_or_draw, stream
from ..circuit.hardware import Hardware
from ..mapping.mitigation import Mitigation
from ..mapping.stuck import LayerDefects
from ..nn.base import Call, XbarLayer
from ..nn.concerns import Concerns
from ..nn.products import Product
from .copying import copy_model
from .intercepting import intercept
from .recipes import Recipe, recipes
from .rehearsal import Rehearsal
from .selection import Selector, as_selectors, covers, selected
from .surgery import is_plain
from .tracing import Lineage, Tracer
from .weights import Place


def trainable(
    model: nn.Module,
    hardware: Hardware | Mapping[str, Hardware] | None = None,
    *,
    defects: LayerDefects | Mapping[str, LayerDefects | str] | str | os.PathLike[str] = 0.0,
    mitigation: str | Mitigation | Mapping[str, str | Mitigation] = "none",
    exclude: Selector | Iterable[Selector] = (),
) -> Any:
    """Returns a copy of `model`, in training mode, whose products run on a new chip in every call.

    It keeps the model's class, parameters and `state_dict`, so any loop and optimiser train it, and
    `convert` takes it. Torch's generator seeds the chips. In eval mode there is one chip, that of seed 0.
    The arguments are those of `convert`, but for the default mitigation.
    """
    copy = copy_model(model)
    if any(isinstance(module, XbarLayer) for module in copy.modules()):
        raise ValueError("this model is already converted; pass the float model, or use tune() on a chip")
    if scripted := [
        name for name, module in copy.named_modules() if isinstance(module, torch.jit.ScriptModule)
    ]:
        raise ValueError(
            f"{listed(scripted, 1)} is TorchScript, whose products cannot be seen; pass Python modules"
        )
    names = _layer_names(copy, as_selectors(exclude))
    aliases = {name: [name] for name in names.values()}
    intercept(
        copy, _Chips(copy, names, recipes(aliases, hardware, defects, mitigation, None, default="none"))
    )
    return copy.train()


def _layer_names(model: nn.Module, exclude: list[Selector]) -> dict[Place, str]:
    """The name of the layer that each weight would get from `convert`."""
    names: dict[Place, str] = {}
    for path, module in model.named_modules():
        for name, tensor in (*module._parameters.items(), *module._buffers.items()):
            if tensor is None or not Place(module, name).is_weight:
                continue
            owner, _, part = path.partition("parametrizations.")
            owner, stem = owner.rstrip("."), part or name
            is_layer = is_plain(model.get_submodule(owner))
            names[Place(module, name)] = owner if is_layer else f"{owner}.xbar_{stem}".lstrip(".")
    for selector in exclude:
        modules = selected(model, selector)
        spellings = (
            (place, own) for place, name in names.items() for own in (name, name.replace("xbar_", ""))
        )
        named = {place for place, name in spellings if isinstance(selector, str) and covers(selector, name)}
        if not modules and not named:
            raise ValueError(f"exclude: the model has no {getattr(selector, '__name__', repr(selector))}")
        names = {
            place: name for place, name in names.items() if place.module not in modules and place not in named
        }
    if not names:
        raise ValueError("the model has no weights left to put on crossbars")
    return names


class _Chips:
    """Answers a model's products with weights, on the chip of the moment."""

    def __init__(self, model: nn.Module, names: dict[Place, str], recipes: dict[str, Recipe]) -> None:
        self._model, self._names, self._recipes = model, names, recipes
        self._seed, self._has_warned = 0, False
        self._rehearsals: dict[str, Rehearsal] = {}

    @contextlib.contextmanager
    def __call__(self, module: nn.Module, inputs: Any) -> Iterator[None]:
        if module is self._model and module.training:
            self._seed = seed_or_draw(None)
        concerns = Concerns()
        multiply = functools.partial(self._multiply, {}, concerns)
        with Tracer(module, multiply, Call.analog, routes=False).watching(inputs):
            yield
        if not self._has_warned:
            self._has_warned = True
            concerns.warn()

    def _multiply(
        self,
        met: dict[str, dict[Rehearsal, Tensor | None]],
        concerns: Concerns,
        product: Product,
        lineage: Lineage,
    ) -> Tensor:
        """`met` has this call's weights so far, by name, each as its chip applies it."""
        with torch._C.DisableTorchFunction():
            weights = [place for place in lineage.places if place.is_weight]
            main = max(
                weights, key=lambda place: (place.tensor.numel(), self._names.get(place, "")), default=None
            )
            if main not in self._names or not (product.weight.is_floating_point() and product.weight.numel()):
                return product.compute()
            name, training = self._names[main], self._model.training
            earlier = met.setdefault(name, {})
            rehearsal = next((own for own in earlier if own.holds(product)), None)
            if rehearsal is None:
                own_name = f"{name}_use{len(earlier) + 1}" if earlier else name
                rehearsal = self._rehearsals.setdefault(own_name, Rehearsal(own_name, self._recipes[name]))
                if training and rehearsal.seed == self._seed and not rehearsal.holds(product):
                    # The weights took a step without a call of the whole model.
                    self._seed = int(stream(self._seed, "next").integers(2**53))
            # A weight that is used again shares its chip, and one solve of the adjoint.
            applied = earlier.get(rehearsal)
            if applied is None or (product.weight.requires_grad and not applied.requires_grad):
                seed = self._seed if training else 0
                earlier[rehearsal] = applied = rehearsal.program(product, seed, concerns, training=training)
            return rehearsal.multiply(product, applied, training=training)
