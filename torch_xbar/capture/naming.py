"""The names that `convert` would give the layers of a float model's products, without converting it."""

import itertools
import re

import torch
from torch import Tensor, nn

from .._torch.tensors import viewed_tensor
from .._util.checks import unknown
from ..nn.intercept.products import Product
from .discovery import stack_of
from .replacing import is_plain
from .selection import Selector, covers, selected
from .tracing import Lineage
from .weights import Place, places_of

_PROJECTIONS = ("q_proj", "k_proj", "v_proj")


class Names:
    """For the model as it is now."""

    def __init__(self, model: nn.Module, exclude: list[Selector]) -> None:
        self._model, self._exclude = model, exclude
        self._paths = {module: path for path, module in model.named_modules()}
        self._digital = set().union(*(selected(model, selector) for selector in exclude))

    def expected(self) -> list[str]:
        """All that its weights may get, but for the excluded. Raises if a selector matches nothing."""
        names: dict[str, nn.Module] = {}
        places = itertools.chain.from_iterable(places_of(self._model).values())
        for place in (place for place in places if place.is_weight):
            owner, path, stem = self._owner(place)
            if is_plain(owner):
                own = [path]
            elif isinstance(owner, nn.MultiheadAttention):
                own = [_joined(path, projection) for projection in _PROJECTIONS]
            else:
                stacked = range(len(place.tensor)) if place.tensor.dim() > 2 else ()
                own = [_joined(path, f"xbar_{stem}{suffix}") for suffix in ("", *(f"_{k}" for k in stacked))]
            names |= dict.fromkeys(own, owner)
        for selector in self._exclude:
            if not selected(self._model, selector) and not any(_names(selector, name) for name in names):
                if isinstance(selector, str):
                    raise ValueError(f"exclude: {unknown('layer', selector, names)}")
                raise ValueError(f"exclude: the model has no {selector.__name__}")
        return [name for name, owner in names.items() if not self._is_excluded(owner, name)]

    def of(self, product: Product, lineage: Lineage, running: nn.Module | None) -> str | None:
        """None if the product stays digital."""
        weight, places = product.weight, [place for place in lineage.places if place.is_weight]
        places = [place for place in places if place.module in self._paths]
        if not places or not weight.is_floating_point() or not weight.numel():
            return None

        def rank(place: Place) -> tuple[int, bool, bool, str]:
            """Of the modules that share a tensor, the one at work comes first, and then any layer."""
            owner, path, _ = self._owner(place)
            return place.tensor.numel(), owner is running, is_plain(owner), path

        main = max(places, key=rank)
        owner, path, stem = self._owner(main)
        is_its_own = owner is running or weight is main.tensor or isinstance(running, nn.MultiheadAttention)
        if is_plain(owner) and is_its_own:
            name = path
        elif isinstance(owner, nn.MultiheadAttention) and "proj_weight" in stem:
            name = _joined(path, _projection(weight, stem))
        else:
            stack = (stack_of(weight.detach(), main.tensor) if lineage.picked else None) or {}
            suffix = next((key for key, matrix in stack.items() if torch.equal(weight, matrix)), "")
            name = _joined(path, f"xbar_{stem}{suffix}")
        return None if self._is_excluded(owner, name) else name

    def _owner(self, place: Place) -> tuple[nn.Module, str, str]:
        """The module whose weight it is or makes, that module's path, and the weight's name there."""
        path, _, made = self._paths[place.module].partition("parametrizations.")
        return self._model.get_submodule(path.rstrip(".")), path.rstrip("."), made or place.name

    def _is_excluded(self, owner: nn.Module, name: str) -> bool:
        return owner in self._digital or any(_names(selector, name) for selector in self._exclude)


def _projection(weight: Tensor, stem: str) -> str:
    """Attention keeps its three weights apart, as in `q_proj_weight`, or as thirds of `in_proj_weight`."""
    if not stem.startswith("in_"):
        return stem.partition("_weight")[0]
    whole = viewed_tensor(weight)
    start = 0 if whole is None else weight.storage_offset() - whole.storage_offset()
    return _PROJECTIONS[int(start) // weight.numel() % 3]


def _names(selector: Selector, name: str) -> bool:
    """A weight in a module's own code goes by its own name too, which covers a whole stack."""
    spellings = {name, re.sub(r"(xbar_.*)_\d+$", r"\1", name)}
    spellings |= {each.replace("xbar_", "") for each in spellings}
    return isinstance(selector, str) and any(covers(selector, each) for each in spellings)


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}".lstrip(".")
