"""Training a float model for chips that are not made yet."""

import contextlib
import functools
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._torch.tensors import is_transformed, without_function_modes
from .._util.checks import listed
from .._util.seeds import seed_or_draw
from ..capture.calls import intercept, is_intercepted, running, would_rerun_unseen
from ..capture.copying import copy_model
from ..capture.naming import Names
from ..capture.selection import Selector, as_selectors, only_for, uncompiled_name
from ..capture.source_scan import methods_that_multiply
from ..capture.tracing import Lineage, Tracer
from ..chip.programming import Recipe, recipes
from ..circuit.hardware import Hardware
from ..mapping.mitigation import Mitigation
from ..mapping.stuck import LayerDefects, read_if_file
from ..nn.base import Call, XbarLayer
from ..nn.intercept.products import Product
from ..nn.job import PlanWarnings
from .hardware_aware import HardwareAwareWeight, Use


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
    chips = _Chips(copy, as_selectors(exclude), (hardware, read_if_file(defects), mitigation))
    chips.intercept()
    return copy.train()


class _Chips:
    """Answers a model's products with weights on crossbars. Its layers may change between calls."""

    def __init__(self, model: nn.Module, exclude: list[Selector], settings: tuple[Any, Any, Any]) -> None:
        """`settings` are the hardware, the defects and the mitigation, as they were given."""
        self._model, self._exclude, self._settings = model, exclude, settings
        self._rehearsals: dict[str, HardwareAwareWeight] = {}
        self._has_warned = False
        if not (names := Names(model, exclude).expected()):
            raise ValueError("the model has no weights left to put on crossbars")
        self._recipes(names, settings)

    def intercept(self) -> None:
        for module in self._model.modules():
            if not is_intercepted(module) and next(module.parameters(), None) is not None:
                intercept(
                    module,
                    methods_that_multiply(module) | ({"forward"} if module is self._model else set()),
                    self,
                )

    @contextlib.contextmanager
    def __call__(self, module: nn.Module, inputs: Any) -> Iterator[None]:
        if is_transformed():
            raise RuntimeError("a trainable model cannot run under torch.func or vmap; use torch.autograd")
        self.intercept()
        concerns = PlanWarnings()
        multiply = functools.partial(self._multiply, Names(self._model, self._exclude), {}, concerns)
        with Tracer(module, multiply, Call.analog, routes=False).watching(inputs):
            yield
        if not self._has_warned:
            self._has_warned = True
            concerns.warn()

    def _multiply(
        self,
        names: Names,
        met: dict[str, list[Use]],
        concerns: PlanWarnings,
        product: Product,
        lineage: Lineage,
    ) -> Tensor:
        """`met` has this call's weights so far, by name. One that is used again stays on its chip."""
        with without_function_modes():
            if (name := names.of(product, lineage, running())) is None:
                return product.compute()
            if would_rerun_unseen():
                raise RuntimeError(
                    f"layer {name!r} is in a checkpointed function, whose second run would bypass the "
                    "crossbars; checkpoint a module or one of its methods instead"
                )
            earlier = met.setdefault(name, [])
            draw = seed_or_draw(None) if self._model.training else None
            use = next((own for own in earlier if own.holds(product)), None)
            if use is None:
                own_name = f"{name}_use{len(earlier) + 1}" if earlier else name
                if own_name not in self._rehearsals:
                    self._rehearsals[own_name] = HardwareAwareWeight(
                        uncompiled_name(own_name), self._recipe(name)
                    )
                earlier.append(use := self._rehearsals[own_name].begin(product, draw, concerns))
            return use.multiply(product, draw)

    def _recipe(self, name: str) -> Recipe:
        """Keys that are for other layers were checked at the start."""
        return self._recipes([name], tuple(only_for(name, setting) for setting in self._settings))[name]

    @staticmethod
    def _recipes(names: list[str], settings: tuple[Any, ...]) -> dict[str, Recipe]:
        hardware, defects, mitigation = settings
        return recipes({name: [name] for name in names}, hardware, defects, mitigation, None, default="none")
