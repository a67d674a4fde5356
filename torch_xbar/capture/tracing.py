"""Watching a model run, to see which of its products are with weights."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from .._torch.tensors import is_transformed_tensor, viewed_tensor
from ..nn.base import Call, answering
from ..nn.intercept.float_weight import FloatWeight, unwrap
from ..nn.intercept.operands import Operands, map_tensors, tensors_in
from ..nn.intercept.products import Product, is_product, route
from .weights import Place, places_of, unregistered

_RANDOM = re.compile(r"rand.*|(normal|uniform|bernoulli|exponential)_?")
_JOINS = re.compile(r"_*[ir]?(add|sub|cat|concat|stack)_*")


class Lineage(NamedTuple):
    """How a tensor came from the model's own, without any input.

    Attributes:
        places: Where those are kept.
        mixes: The `Operands.shapes` of the steps at which other constants went into it.
        picked: Whether it was chosen from a stack of matrices.
    """

    places: frozenset[Place]
    mixes: frozenset[str] = frozenset()
    picked: bool = False


class Tracer(TorchFunctionMode):
    """Follows each tensor as coming from the weights, from the inputs, or from neither.

    Args:
        multiply: Answers each product of an input with a weight that is not a call of a crossbar layer.
        answer: Answers the calls of crossbar layers.
        routes: Whether a `FloatWeight` keeps its behaviour, or is taken for its plain values.

    Attributes:
        tables: The tensors that were looked up, given to a layer as its input, or added to one as tables are.
        touched: Those that met an input in any other way than these or a product.
        read: Those that were used at all.
        written: Those that were written to.
    """

    def __init__(
        self,
        model: nn.Module,
        multiply: Callable[[Product, Lineage], Tensor],
        answer: Callable[[Call], Tensor],
        *,
        routes: bool,
    ) -> None:
        super().__init__()
        self._multiply, self._answer, self._routes = multiply, answer, routes
        self._lineages, self._inputs = WeakIdKeyDictionary(), WeakIdKeyDictionary()
        self._paused = self._met_stranger = False
        self.touched: set[Place] = set()
        self.written: set[Place] = set()
        self.tables: set[Place] = set()
        self.read: set[Place] = set()
        self._model = model
        self._own: dict[Tensor, list[Place]] = {}
        self._find_own()

    def _find_own(self) -> None:
        for root in (*(module for _, module in unregistered(self._model)), self._model):
            self._own |= places_of(root)
        for tensor, places in self._own.items():
            self._mark(tensor, Lineage(frozenset(places)))

    @contextlib.contextmanager
    def watching(self, inputs: Any) -> Iterator[None]:
        self._mark(inputs, None)
        with answering(self._call), self:
            yield

    def _call(self, call: Call) -> Tensor:
        self._note_input(call.x)
        return self._as_input(lambda: self._answer(call))

    def _as_input(self, compute: Callable[[], Tensor]) -> Tensor:
        """The result of a product, whose own steps are not followed."""
        paused, self._paused = self._paused, True
        try:
            return self._mark(compute(), None)
        finally:
            self._paused = paused

    def _note_input(self, x: Tensor) -> None:
        if lineage := self._lineage(x):
            self.tables.update(lineage.places)

    def _lineage(self, tensor: Any) -> Lineage | None:
        # Sharding and offloading hand a module other parameters just before it runs.
        if type(tensor) is nn.Parameter and tensor not in self._own:
            self._find_own()
        if isinstance(tensor, FloatWeight) and tensor not in self._lineages:
            own = [self._lineages.get(source) for source in tensor.origins.values()]
            return Lineage(frozenset(place for lineage in own if lineage for place in lineage.places))
        return self._lineages.get(tensor) if isinstance(tensor, Tensor) else None

    def _mark(self, value: Any, lineage: Lineage | None) -> Any:
        """Records where the tensors in `value` came from. With no lineage, they count as inputs."""
        for tensor in tensors_in(value):
            (self._inputs if lineage else self._lineages).pop(tensor, None)
            (self._lineages if lineage else self._inputs)[tensor] = lineage
        return value

    def _product(self, product: Product) -> Tensor:
        lineage = self._lineage(product.weight)
        assert lineage is not None
        self.read.update(lineage.places)
        self._note_input(product.x)
        # Under vmap, the input's values are out of reach.
        if is_transformed_tensor(product.x):
            self.touched.update(lineage.places)
            return self._as_input(product.compute)
        plain = product if self._routes else map_tensors(product, unwrap)
        return self._as_input(lambda: self._multiply(plain, lineage))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._paused:
            return func(*args, **kwargs)
        if is_product(func):
            with self:  # a rewrite's own calls must be seen too
                result = route(func, args, kwargs, self._is_weight, self._product)
            if result is not NotImplemented:
                return self._mark(result, None)
        operands = Operands.of(func, args, kwargs)
        lineages = [self._lineage(tensor) for tensor in operands.read]
        targets = [self._lineage(tensor) for tensor in operands.written]
        if not self._routes:
            args, kwargs = map_tensors(args, unwrap), map_tensors(kwargs, unwrap)
        result = func(*args, **kwargs)
        if tensors_in(result) or operands.written:
            self._follow(operands, lineages, targets, result)
        return result

    def _is_weight(self, value: Any) -> bool:
        if self._lineage(value) is not None:
            return value.layout == torch.strided
        for own in (value, viewed_tensor(value)) if isinstance(value, Tensor) else ():
            self._met_stranger |= (
                type(own) is nn.Parameter and own not in self._inputs and own not in self._own
            )
        return False

    def warn_of_strangers(self) -> None:
        if self._met_stranger:
            warnings.warn(
                "the model multiplies by a parameter that is not its own, which stays digital. If a wrapper "
                "or hook leads to the model that this is a copy of, add it after copying",
                stacklevel=2,
            )

    def _follow(
        self, operands: Operands, lineages: list[Lineage | None], targets: list[Lineage | None], result: Any
    ) -> None:
        known = [lineage for lineage in lineages if lineage]
        places = frozenset(place for lineage in known for place in lineage.places)
        self.read.update(places)
        self.written.update(place for lineage in targets if lineage for place in lineage.places)
        varies = any(tensor in self._inputs for tensor in operands.read) or _RANDOM.fullmatch(operands.name)
        picks = bool(lineages and lineages[0]) and operands.picks_matrices
        changed = [result, operands.written]
        if operands.embeds or (varies and not picks) or (known and None in targets):
            joins = varies and _JOINS.fullmatch(operands.name)
            for place in places:
                as_table = operands.embeds or operands.indexes or (joins and place.named_as_table)
                (self.tables if as_table else self.touched).add(place)
            self._mark([changed, [viewed_tensor(tensor) for tensor in operands.written]], None)
        elif known:
            mixes = {shapes for lineage in known for shapes in lineage.mixes}
            mixes |= {operands.shapes} if None in lineages and not picks else set()
            lineage = Lineage(places, frozenset(mixes), picks or any(lineage.picked for lineage in known))
            for tensor in tensors_in(changed):
                # One of the model's own tensors stays itself, whatever is written into it.
                if tensor not in self._own:
                    self._mark(tensor, lineage)
