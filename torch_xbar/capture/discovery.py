"""Finding the products that a model makes with its weights by itself, in place of calling a layer."""

import contextlib
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from .._torch.modules import forward_hooks, forward_pre_hooks
from ..batching.batches import Batch
from ..nn.base import Call, XbarLayer
from ..nn.geometry import Geometry
from ..nn.intercept.float_weight import holder_of
from ..nn.intercept.products import Product
from ..nn.layers import layer_for
from .copying import WEIGHT_HOOKS
from .naming import Names, matrices_of
from .snapshot import evaluating, leaving_no_state
from .tracing import Lineage, Tracer
from .weights import REASON, Place, digital_matrices

# Later batches are looked at only while some weights have not shown themselves.
_MOST_BATCHES = 16
_PROBE_SIZE, _MOST_PROBE_VALUES = 16, 1 << 24


@dataclass
class Finding:
    """The layers for one of the model's tensors, by their names, and all that went into them."""

    layers: dict[str, XbarLayer] = field(default_factory=dict)
    places: set[Place] = field(default_factory=set)
    mixes: frozenset[str] = frozenset()


class Trial(NamedTuple):
    """One call of a module, and the findings that it showed."""

    module: nn.Module
    call: Callable[[], object]
    showed: set[Place]


class Discovery:
    """Runs a chip whose layers are not programmed yet, on examples and then on made-up inputs.

    Attributes:
        findings: By the largest tensor that each matrix is computed from.
        trials: The calls that showed them.
        used: The crossbar layers that multiplied something by their own weight.
        constants: The buffers that inputs were multiplied by.
        tracer: Tells what else became of each tensor.
    """

    def __init__(self, chip: nn.Module, examples: Iterable[Batch], excluded: set[Place]) -> None:
        self.findings: dict[Place, Finding] = {}
        self.trials: list[Trial] = []
        self.used: set[nn.Module] = set()
        self.constants: set[Place] = set()
        self.tracer = Tracer(chip, self._multiply, self._answer, routes=False)
        self._matrices, self._excluded = digital_matrices(chip), excluded
        self._names = Names(chip)
        self._seen: dict[tuple[Lineage, object], list[tuple[Tensor, Geometry]]] = {}
        for batch in itertools.islice(examples, _MOST_BATCHES):
            self._try(chip, functools.partial(batch.through, chip), batch.inputs)
            if not self.unexplained():
                break
        parents = {child: module for module in chip.modules() for child in module.children()}
        for place in self.unexplained():
            for module in _owner_and_parent(place.module, parents):
                if self._is_unexplained(place):
                    self._probe(module, place.tensor)

    def unexplained(self) -> list[Place]:
        """The matrix weights that have not been seen at work, or only in part."""
        return list(filter(self._is_unexplained, self._matrices))

    def _is_unexplained(self, place: Place) -> bool:
        if not self._names.knows(place) or place in self._excluded or hasattr(place.module, REASON):
            return False
        if not any(place in finding.places for finding in self.findings.values()):
            return place not in self.tracer.touched and place not in self.tracer.tables
        layers = self.findings.get(place, Finding()).layers.values()
        return 0 < sum(layer.float_weight.numel() for layer in layers) < place.tensor.numel()

    def _try(self, module: nn.Module, call: Callable[[], object], inputs: Any) -> None:
        """Traces one call. What it shows counts only if it runs to the end."""
        self._seen = {}
        with leaving_no_state(module), evaluating(module), self.tracer.watching(inputs):
            call()
        products = ((*product, lineage) for (lineage, _), seen in self._seen.items() for product in seen)
        if showed := set(filter(None, itertools.starmap(self._record, products))):
            self.trials.append(Trial(module, call, showed))

    def _answer(self, call: Call) -> Tensor:
        self.used.add(call.layer)
        return call.exact()

    def _multiply(self, product: Product, lineage: Lineage) -> Tensor:
        weight = product.weight.detach()
        if weight.is_floating_point() and weight.numel():
            seen = self._seen.setdefault((lineage, product.geometry.layout), [])
            # A recurrent layer shows the same weight at every step.
            if not any(torch.equal(weight, earlier.to(weight)) for earlier, _ in seen):
                seen.append((weight.clone(), product.geometry))
        return product.compute()

    def _record(self, weight: Tensor, geometry: Geometry, lineage: Lineage) -> Place | None:
        """Returns the place of the finding, if the product is one for crossbars."""
        if not self._names.knows(*lineage.places):
            return None
        if (main := self._names.main_place(lineage)) is None:
            self.constants |= lineage.places
            return None
        if hasattr(main.module, REASON) or main in self._excluded:
            return None
        finding = self.findings.setdefault(main, Finding())
        finding.places |= lineage.places
        finding.mixes |= lineage.mixes
        if isinstance(main.module, XbarLayer) and holder_of(weight, geometry, [main.module]):
            self.used.add(main.module)
        elif not _holds(finding, weight, geometry):
            for suffix, matrix in matrices_of(weight, main, lineage).items():
                own = matrix.clone() if suffix else matrix
                finding.layers[self._names.new(main, suffix)] = layer_for("", geometry, own, None)
        return main

    def _probe(self, module: nn.Module, weight: Tensor) -> None:
        """Runs a module on made-up inputs. Most take one of a few shapes, and so need no example."""
        for shape in _likely_shapes(module, weight):
            x = torch.rand(shape, generator=torch.Generator().manual_seed(0)).to(weight.device)
            x = x.to(weight.dtype) if weight.is_floating_point() else x
            known = [(places, set(places)) for places in (self.tracer.touched, self.tracer.tables)]
            with contextlib.suppress(Exception):  # a wrong guess can fail in any way
                self._try(module, functools.partial(_call_without_the_users_hooks, module, x), x)
                if self._seen:
                    return
            for places, before in known:
                places &= before


def _call_without_the_users_hooks(module: nn.Module, x: Tensor) -> None:
    """Calls it with `x` for every input that it needs. The trial around this puts the hooks back."""
    for inner in module.modules():
        forward_hooks(inner).clear()
        for key, hook in list(forward_pre_hooks(inner).items()):
            if not isinstance(hook, WEIGHT_HOOKS):
                del forward_pre_hooks(inner)[key]
    needed = [p for p in inspect.signature(module.forward).parameters.values() if p.default is p.empty]
    module(*[x] * max(1, sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in needed)))


def _holds(finding: Finding, weight: Tensor, geometry: Geometry) -> bool:
    layers = (layer for layer in finding.layers.values() if layer.geometry.layout == geometry.layout)
    return any(torch.equal(weight, layer.float_weight.to(weight)) for layer in layers)


def _owner_and_parent(module: nn.Module, parents: dict[nn.Module, nn.Module]) -> Iterable[nn.Module]:
    def upward(module: nn.Module | None) -> Iterator[nn.Module]:
        while module is not None:
            callable_alone = not isinstance(module, ParametrizationList | torch.jit.ScriptModule)
            if callable_alone and type(module).forward is not nn.Module.forward:
                yield module
            module = parents.get(module)

    return itertools.islice(upward(module), 2)


def _likely_shapes(module: nn.Module, weight: Tensor) -> list[tuple[int, ...]]:
    """Images with the channels that `weight` suggests, and vectors and sequences as wide as its sides."""
    channels = [getattr(module, "in_channels", None), *weight.shape[1::-1]] if 2 < weight.dim() < 6 else []
    sizes = [max(_PROBE_SIZE, 2 * side) for side in weight.shape[2:]]
    images = [(1, count, *sizes) for count in dict.fromkeys(channels) if isinstance(count, int)]
    widths = dict.fromkeys(weight.shape[::-1]) if weight.dim() < 4 else {}
    shapes = images + [shape for width in widths for shape in ((2, width), (1, 2, width))]
    return [shape for shape in shapes if math.prod(shape) <= _MOST_PROBE_VALUES]
