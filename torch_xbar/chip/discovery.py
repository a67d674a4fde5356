"""Finding the products that a model makes with its weights by itself, in place of calling a layer."""

import contextlib
import inspect
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from ..nn.base import Call, XbarLayer
from ..nn.float_weight import holder_of
from ..nn.geometry import Geometry
from ..nn.layers import layer_for
from ..nn.products import Product
from ..nn.sources import own_tensor
from .batches import Batch, evaluating
from .copying import WEIGHT_HOOKS
from .snapshot import undone
from .tracing import Lineage, Tracer
from .weights import REASON, Place, digital_matrices, places_of

# Later batches are looked at only while some weights have not shown themselves.
_MOST_BATCHES = 16
_PROBE_SIZE, _MOST_PROBE_VALUES = 16, 1 << 24


@dataclass
class Finding:
    """The layers for one of the model's tensors, by the ends of their names, and all that went into them."""

    layers: dict[str, XbarLayer] = field(default_factory=dict)
    places: set[Place] = field(default_factory=set)
    mixed: bool = False


class Discovery:
    """Runs a chip whose layers are not programmed yet, on examples and then on made-up inputs.

    Attributes:
        findings: By the largest tensor that each matrix is computed from.
        used: The crossbar layers that multiplied something by their own weight.
        written: The tensors that the model writes to as it runs.
        touched: Those that met inputs in other ways.
    """

    def __init__(self, chip: nn.Module, examples: Iterable[Batch]) -> None:
        self.findings: dict[Place, Finding] = {}
        self.used: set[nn.Module] = set()
        self._chip, self._matrices = chip, digital_matrices(chip)
        self._order = {place: turn for turn, place in enumerate(itertools.chain(*places_of(chip).values()))}
        self._seen: dict[tuple[Lineage, object], list[tuple[Tensor, Geometry]]] = {}
        tracer = Tracer(chip, self._multiply, self._answer, routes=False)
        self.written, self.touched = tracer.written, tracer.touched
        for batch in itertools.islice(examples, _MOST_BATCHES):
            with self._trial(chip), tracer.watching(batch.inputs):
                batch.through(chip)
            if not self.unexplained():
                break
        parents = {child: module for module in chip.modules() for child in module.children()}
        for place in self.unexplained():
            for module in _owner_and_parent(place.module, parents):
                if place in self.unexplained():
                    self._probe(module, place.tensor, tracer)

    def unexplained(self) -> list[Place]:
        """The matrix weights that have not been seen at work, or only in part."""
        helping = {place for finding in self.findings.values() for place in finding.places}
        return [
            place
            for place in self._matrices
            if place in self._order
            and not hasattr(place.module, REASON)
            and (self._is_partial(place) if place in helping else place not in self.touched)
        ]

    def _is_partial(self, place: Place) -> bool:
        layers = self.findings.get(place, Finding()).layers.values()
        return 0 < sum(layer.float_weight.numel() for layer in layers) < place.tensor.numel()

    @contextlib.contextmanager
    def _trial(self, module: nn.Module) -> Iterator[None]:
        """Its findings count only if it runs to the end, and it leaves no state in the model."""
        buffers = (buffer for name, buffer in module.named_buffers() if not name.endswith("float_weight"))
        self._seen = {}
        with undone(module, buffers), evaluating(module):
            yield
        for (lineage, _), seen in self._seen.items():
            for weight, geometry in seen:
                self._record(weight, geometry, lineage)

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

    def _record(self, weight: Tensor, geometry: Geometry, lineage: Lineage) -> None:
        weights = [place for place in lineage.places if place.is_weight and own_tensor(*place) is not None]
        if not weights or not lineage.places <= self._order.keys():  # an unregistered module's stay digital
            return
        # Of the modules that share a tensor, one that multiplies by it comes before an embedding.
        main = max(weights, key=lambda p: (p.tensor.numel(), p in self._matrices, -self._order[p]))
        if hasattr(main.module, REASON):
            return
        finding = self.findings.setdefault(main, Finding())
        finding.places |= lineage.places
        finding.mixed |= lineage.mixed
        if isinstance(main.module, XbarLayer) and holder_of(weight, geometry, [main.module]):
            self.used.add(main.module)
        elif not _holds(finding, weight, geometry):
            stack = _stack_of(weight, main.tensor) if lineage.picked else None
            for suffix, matrix in ({"": weight} if stack is None else stack).items():
                if not _holds(finding, matrix, geometry):
                    names = (suffix if turn == 1 else f"{suffix}_use{turn}" for turn in itertools.count(1))
                    name = next(name for name in names if name not in finding.layers)
                    finding.layers[name] = layer_for(
                        "", geometry, matrix if stack is None else matrix.clone(), None
                    )

    def _probe(self, module: nn.Module, weight: Tensor, tracer: Tracer) -> None:
        """Most layers take one of a few shapes, so they need no example."""
        for shape in _likely_shapes(module, weight):
            x = torch.rand(shape, generator=torch.Generator().manual_seed(0)).to(weight.device)
            x = x.to(weight.dtype) if weight.is_floating_point() else x
            touched = set(tracer.touched)
            with contextlib.suppress(Exception):  # a wrong guess can fail in any way
                with self._trial(module), tracer.watching(x):
                    _call_without_the_users_hooks(module, x)
                if self._seen:
                    return
            tracer.touched &= touched


def _call_without_the_users_hooks(module: nn.Module, x: Tensor) -> None:
    """Only within a trial, which puts the hooks back. `x` stands for every input that the module needs."""
    for inner in module.modules():
        inner._forward_hooks.clear()
        for key, hook in list(inner._forward_pre_hooks.items()):
            if not isinstance(hook, WEIGHT_HOOKS):
                del inner._forward_pre_hooks[key]
    needed = [p for p in inspect.signature(module.forward).parameters.values() if p.default is p.empty]
    module(*[x] * max(1, sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in needed)))


def _holds(finding: Finding, weight: Tensor, geometry: Geometry) -> bool:
    layers = (layer for layer in finding.layers.values() if layer.geometry.layout == geometry.layout)
    return any(torch.equal(weight, layer.float_weight.to(weight)) for layer in layers)


def _stack_of(weight: Tensor, source: Tensor) -> dict[str, Tensor] | None:
    """All the matrices of a stack that `weight` is one of, since an example may not reach every expert."""
    if source.numel() % weight.numel():
        return None
    values = source.detach().to(weight)
    stacks = [values.reshape(-1, *weight.shape)]
    if weight.dim() == 2:
        stacks.append(values.reshape(-1, *weight.mT.shape).mT)
    for stack in stacks:
        if any(torch.equal(weight, matrix) for matrix in stack):
            return {f"_{index}": matrix for index, matrix in enumerate(stack)}
    return None


def _owner_and_parent(module: nn.Module, parents: dict[nn.Module, nn.Module]) -> Iterable[nn.Module]:
    def upward(module: nn.Module | None) -> Iterator[nn.Module]:
        while module is not None:
            if type(module).forward is not nn.Module.forward and not isinstance(module, ParametrizationList):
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
