"""Training a float model for chips that are not made yet."""

import contextlib
import copy
import functools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._torch.modules import CALL
from .._torch.tensors import is_transformed, without_function_modes
from .._util.checks import listed
from .._util.seeds import seed_or_draw
from ..capture.calls import (
    bypass_error,
    intercept,
    intercept_state,
    interceptor_of,
    release,
    running,
    would_rerun_unseen,
)
from ..capture.copying import copy_model
from ..capture.naming import Names, matrices_of
from ..capture.selection import (
    Selector,
    as_selectors,
    covers_layer,
    only_for,
    selected,
    uncompiled_name,
    unmatched,
)
from ..capture.source_scan import mark_multiplied, methods_that_multiply
from ..capture.tracing import Lineage, Tracer
from ..capture.weights import Place
from ..chip.programming import Recipe, recipes
from ..circuit.hardware import Hardware
from ..mapping.layout import Inputs
from ..mapping.mitigation import Mitigation
from ..mapping.stuck import LayerDefects, read_if_file
from ..nn.base import Call, XbarLayer
from ..nn.intercept.products import Product
from ..nn.job import PlanWarnings
from .hardware_aware import HardwareAwareWeight, Use

_CALIBRATION = "torch_xbar.calibration"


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
    net = copy_model(model)
    if any(isinstance(module, XbarLayer) for module in net.modules()):
        raise ValueError("this model is already converted; pass the float model, or use tune() on a chip")
    for name, module in net.named_modules():
        if isinstance(module, torch.jit.ScriptModule):
            raise ValueError(
                f"{listed([name])} is TorchScript, whose products are hidden; pass Python modules"
            )
    mark_multiplied(net)
    chips = _Chips(net, as_selectors(exclude), (hardware, read_if_file(defects), mitigation))
    chips.intercept()
    return net.train()


class _Chips:
    """Answers a model's products with weights on crossbars. Its layers may change between calls.

    A deep copy whose weights change without its being trained, as those of an average do, takes over the
    calibration of the model that it was copied from.
    """

    _leader: dict[str, HardwareAwareWeight] | None = None
    _products = 0

    def __init__(self, model: nn.Module, exclude: list[Selector], settings: tuple[Any, Any, Any]) -> None:
        """`settings` are the hardware, the defects and the mitigation, as they were given."""
        self._model, self._exclude, self._settings = model, exclude, settings
        self._weights: dict[str, HardwareAwareWeight] = {}
        self._sums: list[float] = []
        self._has_warned = False
        call = _Call(model, exclude)
        possible = call.names.possible()
        for selector in exclude:
            if not selected(model, selector) and not any(covers_layer(selector, name) for name in possible):
                raise unmatched(selector, possible)
        if not (names := [name for name, owner in possible.items() if not call.is_excluded(name, owner)]):
            raise ValueError("the model has no weights left to put on crossbars")
        _recipes(names, settings)

    def __getstate__(self) -> dict[str, Any]:
        self._follow_leader()
        return vars(self) | {"_leader": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_rehearsals" in state:  # their name in release 0.2
            self._weights = vars(self).pop("_rehearsals")
            hardware, *others = self._settings
            self._settings = _with_tile_scale(hardware), *others
            for weight in self._weights.values():
                weight._recipe = weight._recipe._replace(hardware=_with_tile_scale(weight._recipe.hardware))

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Chips":
        twin = memo[id(self)] = object.__new__(_Chips)
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        twin._leader = self._weights
        twin._sums = _sums_of(self._model)
        return twin

    def intercept(self) -> None:
        intercept_state(self._model)
        modules = dict.fromkeys(self._model.modules())
        for module in modules:
            if isinstance(other := interceptor_of(module), _Chips) and other._model not in modules:
                release(module)  # a copy of a part, or a part of another model
            if interceptor_of(module) is None and next(module.parameters(), None) is not None:
                methods = methods_that_multiply(module) | ({"forward"} if module is self._model else set())
                intercept(module, methods, self)

    @contextlib.contextmanager
    def __call__(self, module: nn.Module, method: str, inputs: Any) -> Iterator[None]:
        if is_transformed():
            raise RuntimeError("a trainable model cannot run under torch.func or vmap; use torch.autograd")
        self.intercept()
        if self._model.training and torch.is_grad_enabled():
            self._leader = None
        self._follow_leader()
        call, before = _Call(self._model, self._exclude), self._products
        tracer = Tracer(module, functools.partial(self._multiply, call), Call.analog, routes=False)
        with tracer.watching(inputs):
            yield
        if self._products == before and module is self._model and method in (CALL, "forward"):
            raise bypass_error(module, "trainable model")
        tracer.warn_of_strangers()
        if not self._has_warned:
            self._has_warned = True
            call.report.warn()

    def save(self, metadata: dict[str, Any]) -> None:
        self._follow_leader()
        known = {name: weight.calibration() for name, weight in self._weights.items()}
        if calibration := {name: dict(vars(inputs)) for name, inputs in known.items() if inputs is not None}:
            metadata[_CALIBRATION] = calibration

    def load(self, metadata: dict[str, Any]) -> None:
        for name, fields in metadata.get(_CALIBRATION, {}).items():
            self._weight(name).calibrate_on(Inputs(**fields | {"vectors": fields["vectors"].cpu().float()}))
        if _CALIBRATION in metadata and self._leader is not None:
            self._sums = _sums_of(self._model)

    def _follow_leader(self) -> None:
        if self._leader is not None:
            before, self._sums = self._sums, _sums_of(self._model)
            for name, weight in list(self._leader.items()):
                if self._sums != before or self._weight(name).calibration() is None:
                    self._weight(name).calibrate_on(weight.calibration())

    def _multiply(self, call: "_Call", product: Product, lineage: Lineage) -> Tensor:
        with without_function_modes():
            if (name := call.name_of(product, lineage)) is None:
                return product.compute()
            if would_rerun_unseen():
                raise RuntimeError(
                    f"layer {name!r} is in a checkpointed function, whose second run would bypass the "
                    "crossbars; checkpoint a module or one of its methods instead"
                )
            self._products += 1
            draw = seed_or_draw(None) if self._model.training else None
            if name not in call.uses:
                call.uses[name] = self._weight(name).begin(product, draw, call.report)
            return call.uses[name].multiply(product, draw)

    def _weight(self, name: str) -> HardwareAwareWeight:
        if name not in self._weights:  # keys that are for other layers were checked at the start
            (recipe,) = _recipes([name], [only_for(name, setting) for setting in self._settings]).values()
            self._weights[name] = HardwareAwareWeight(uncompiled_name(name), recipe)
        return self._weights[name]


class _Call:
    """The layers that one call of the model has met. A weight that is used again stays on its chip."""

    def __init__(self, model: nn.Module, exclude: list[Selector]) -> None:
        self.names, self.report, self._exclude = Names(model), PlanWarnings(), exclude
        self.uses: dict[str, Use] = {}
        self._digital = set().union(*(selected(model, selector) for selector in exclude))
        self._given: dict[tuple[Place, str], list[str]] = {}

    def is_excluded(self, name: str, owner: nn.Module) -> bool:
        return owner in self._digital or any(covers_layer(selector, name) for selector in self._exclude)

    def _is_replaced(self, place: Place, lineage: Lineage) -> bool:
        """Whether its plain layer runs by itself. One that is mere raw material stays a float layer."""
        owner = self.names.owner(place)
        if (name := self.names.own_name(owner)) is None or self.is_excluded(name, owner):
            return False
        return name in self.uses or sum(other.tensor is place.tensor for other in lineage.places) > 1

    def name_of(self, product: Product, lineage: Lineage) -> str | None:
        """Returns the name of the product's layer, or None if it stays digital."""
        names, weight = self.names, product.weight.detach()
        if not (weight.is_floating_point() and weight.numel() and names.knows(*lineage.places)):
            return None
        if plain := names.of_plain_layer(product, lineage, running()):
            name, owner = plain
            if name not in self.uses or self.uses[name].holds(product):
                return None if self.is_excluded(name, owner) else name
        replaced = [place for place in lineage.places if self._is_replaced(place, lineage)]
        if (main := names.main_place(lineage, replaced)) is None:
            return None
        matrices = matrices_of(weight, main, lineage)
        suffix = next(key for key, matrix in matrices.items() if not key or torch.equal(weight, matrix))
        given = self._given.setdefault((main, suffix), [])
        fitting = (own for own in given if own not in self.uses or self.uses[own].holds(product))
        if not (name := next(fitting, "")):
            given.append(name := names.new(main, suffix))
        return None if self.is_excluded(name, names.owner(main)) else name


def _with_tile_scale(hardware: Any) -> Any:
    """The `hardware` argument with release 0.2's only weight scale, for which its models were trained."""
    if isinstance(hardware, Mapping):
        return {key: _with_tile_scale(own) for key, own in hardware.items()}
    return hardware and hardware.replace(weight_scale="tile")


def _recipes(names: list[str], settings: Sequence[Any]) -> dict[str, Recipe]:
    hardware, defects, mitigation = settings
    return recipes({name: [name] for name in names}, hardware, defects, mitigation, None, default="none")


def _sums_of(model: nn.Module) -> list[float]:
    """Enough to tell that its weights have changed, without a copy of them."""
    return [float(own.detach().sum(dtype=torch.float32)) for own in model.parameters() if not own.is_meta]
