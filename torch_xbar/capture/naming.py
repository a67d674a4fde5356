"""The one rule that names a product's layer, in `convert` and in `trainable`. A name fixes its defects.

Torch's plain layers keep their own names. Any other product is named after the largest tensor that its matrix
is computed from, as in `attn.xbar_weight`. A stack's matrices end in their number, and a tensor's further
matrices in `_use2`, `_use3` and so on.
"""

import itertools
from collections.abc import Collection

import torch
from torch import Tensor, nn

from .._torch.tensors import viewed_tensor
from ..nn.intercept.products import Product
from ..nn.intercept.sources import own_tensor
from .replacing import is_plain, is_plain_attention
from .tracing import Lineage
from .weights import Place, is_matrix, places_of, tables_in

# Their children are their items, so they cannot take another.
CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)
_PROJECTIONS = ("q_proj", "k_proj", "v_proj")


class Names:
    """Names the products of a model as it is now, whether its plain layers have been replaced or not."""

    def __init__(self, model: nn.Module) -> None:
        self._model, self._tables = model, tables_in(model)
        self._paths = {module: path for path, module in model.named_modules()}
        self._order = {place: turn for turn, place in enumerate(itertools.chain(*places_of(model).values()))}
        self._given: dict[str, Place] = {}
        # Other attention reads its output projection's weight rather than calling it.
        attention = (module for module in self._paths if isinstance(module, nn.MultiheadAttention))
        self._uncalled = {module.out_proj for module in attention if not is_plain_attention(module)}

    def knows(self, *places: Place) -> bool:
        """False for the tensors of a module that is not registered."""
        return all(place in self._order for place in places)

    def main_place(self, lineage: Lineage, replaced: Collection[Place] = ()) -> Place | None:
        """Returns the weight that a matrix is named after. None if it is made of constants alone.

        The `replaced` are weights of plain layers that a chip would have turned into crossbar layers by now.
        """
        weights = [place for place in lineage.places if place.is_weight and own_tensor(*place) is not None]

        def rank(place: Place) -> tuple[int, bool, int]:
            """Of those that share a tensor, a module that multiplies by it comes before an embedding."""
            multiplies = is_matrix(place, self._tables) and place not in replaced
            return place.tensor.numel(), multiplies, -self._order[place]

        return max(weights, key=rank, default=None)

    def new(self, main: Place, suffix: str) -> str:
        """Returns a name that has not been given yet. `suffix` is one of `matrices_of`."""
        home, stem = self._home(main)
        for turn in itertools.count(1):
            attribute = f"xbar_{stem}{suffix}" + f"_use{turn}" * (turn > 1)
            while hasattr(home, attribute) or self._given.get(self._below(home, attribute), main) != main:
                attribute += "_"
            if (name := self._below(home, attribute)) not in self._given:
                break
        self._given[name] = main
        return name

    def of_plain_layer(
        self, product: Product, lineage: Lineage, running: nn.Module | None
    ) -> tuple[str, nn.Module] | None:
        """Returns the name and module of the plain layer that would answer this product in a chip, if any."""
        places = sorted(lineage.places, key=lambda p: (self.owner(p) is not running, self._order[p]))
        for place in (place for place in places if place.is_weight):
            owner, weight = self.owner(place), product.weight
            if is_plain_attention(owner) and "proj_weight" in (stem := self._path(place)[-1]):
                return self._below(owner, _projection(weight, stem)), owner
            is_at_work = owner is running or (
                isinstance(running, nn.MultiheadAttention) and owner is running.out_proj
            )
            name = self.own_name(owner)
            if name is not None and (is_at_work or torch.equal(weight, place.tensor.to(weight))):
                return name, owner
            if owner is running:
                break
        return None

    def possible(self) -> dict[str, nn.Module]:
        """Returns the names that the model's weights may get, each with its module."""
        names: dict[str, nn.Module] = {}
        for place in (place for place in self._order if place.is_weight):
            owner, (home, stem) = self.owner(place), self._home(place)
            stacked = [f"_{k}" for k in range(len(place.tensor))] if place.tensor.dim() > 2 else []
            own = [self._below(home, f"xbar_{stem}{suffix}") for suffix in ("", *stacked)]
            if is_plain_attention(owner):
                own = [self._below(owner, projection) for projection in _PROJECTIONS]
            names |= dict.fromkeys(own if (name := self.own_name(owner)) is None else [name], owner)
        return names

    def own_name(self, module: nn.Module) -> str | None:
        """Returns a plain layer's name, which its crossbar layer keeps, and None for any other module."""
        return self._paths[module] if module not in self._uncalled and is_plain(module) else None

    def owner(self, place: Place) -> nn.Module:
        """Returns the module whose weight this is, or is a parametrisation's part of."""
        return self._model.get_submodule(".".join(self._path(place)[:-1]))

    def _path(self, place: Place) -> list[str]:
        path = [*filter(None, self._paths[place.module].split(".")), place.name.removeprefix("float_")]
        if "parametrizations" not in path:
            return path
        cut = path.index("parametrizations")
        return [*path[:cut], path[cut + 1]]

    def _home(self, place: Place) -> tuple[nn.Module, str]:
        """The module that takes a weight's layers, and what they are called there."""
        owner = self.owner(place)
        nearest = itertools.chain(owner.modules(), self._model.modules())
        return next((each for each in nearest if not isinstance(each, CONTAINERS)), owner), self._path(place)[
            -1
        ]

    def _below(self, module: nn.Module, name: str) -> str:
        return f"{self._paths[module]}.{name}".lstrip(".")


def matrices_of(weight: Tensor, main: Place, lineage: Lineage) -> dict[str, Tensor]:
    """Returns `weight` by the end of its name, with the rest of its stack, which an example may not reach."""
    if not lineage.picked or main.tensor.numel() % weight.numel():
        return {"": weight}
    values = main.tensor.detach().to(weight)
    stacks = [values.reshape(-1, *weight.shape)]
    if weight.dim() == 2:
        stacks.append(values.reshape(-1, *weight.mT.shape).mT)
    for stack in stacks:
        if any(torch.equal(weight, matrix) for matrix in stack):
            return {f"_{index}": matrix for index, matrix in enumerate(stack)}
    return {"": weight}


def _projection(weight: Tensor, stem: str) -> str:
    """Attention keeps its three weights apart, as in `q_proj_weight`, or as thirds of `in_proj_weight`."""
    if not stem.startswith("in_"):
        return stem.partition("_weight")[0]
    whole = viewed_tensor(weight)
    start = 0 if whole is None else weight.storage_offset() - whole.storage_offset()
    return _PROJECTIONS[int(start) // weight.numel() % 3]
