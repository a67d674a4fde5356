"""Where a model keeps its tensors, and which of them are matrices that inputs are multiplied by."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._torch.modules import PACKED_WEIGHTS, buffer_table, parameter_table
from ..nn.base import XbarLayer
from ..nn.geometry import Convolution
from ..nn.intercept.float_weight import FloatWeight
from ..nn.intercept.operands import tensors_in
from ..nn.intercept.sources import own_tensor, sources_of
from ..nn.physical import Physical
from .copying import held_in

# Set on a module that could have been converted, to tell `summary` why it was not.
REASON = "_torch_xbar_digital_reason"
# Set on a module, as {name: bool}, where more is known of its tensors than their shapes and names tell.
MATRICES = "_torch_xbar_matrices"
EXCLUDED = "excluded"
UNTRACED = "no product that a crossbar can hold was seen with its weights"
UNREGISTERED = "it is not a submodule; keep it in an nn.ModuleList or nn.ModuleDict"

_TABLE_OWNERS = (nn.Embedding, nn.EmbeddingBag, nn.LayerNorm, nn.RMSNorm)
_TABLE_NAMES = re.compile(r"(^|_)(pos|position|positional|emb|embed|embeddings?|bias|table|tokens?)(_|$)")


class Place(NamedTuple):
    """A parameter or buffer, by its module and name."""

    module: nn.Module
    name: str

    @property
    def tensor(self) -> Tensor:
        tensor = own_tensor(self.module, self.name)
        assert tensor is not None
        return tensor

    @property
    def is_packed(self) -> bool:
        """Whether it stands for all the weights of one of torch's quantised layers, and has no `tensor`."""
        return self.name == PACKED_WEIGHTS

    @property
    def named_as_table(self) -> bool:
        return _TABLE_NAMES.search(self.name) is not None

    @property
    def is_weight(self) -> bool:
        """Buffers hold constants such as filters and frequencies, unless they are named as weights."""
        return self.name in parameter_table(self.module) or "weight" in self.name


def places_of(model: nn.Module) -> dict[Tensor, list[Place]]:
    """Each tensor that the model itself brought, with all the places that share it."""
    places: dict[Tensor, list[Place]] = {}
    for module in model.modules():
        if not isinstance(module, Physical):
            for name, tensor in (*parameter_table(module).items(), *buffer_table(module).items()):
                if tensor is not None and not isinstance(tensor, FloatWeight):  # that one has another place
                    places.setdefault(tensor, []).append(Place(module, name))
    return places


def digital_matrices(model: nn.Module) -> dict[Place, int]:
    """The number of matrix weights in each place that are not on crossbars. Embeddings are not among them."""
    tables, counts = tables_in(model), {}
    for root in (model, *(module for _, module in unregistered(model))):
        for tensor, places in places_of(root).items():
            for place in places:
                if is_matrix(place, tables) and (left := _left_digital(place, tensor)):
                    counts[place] = left
                    break
    packed = ((module, _packed_weights(module)) for module in model.modules())
    return counts | {Place(module, PACKED_WEIGHTS): count for module, count in packed if count}


def tables_in(model: nn.Module) -> set[nn.Module]:
    """Returns the modules whose weights are looked up or scale an input, and so are no matrices."""
    owners = [module for module in model.modules() if isinstance(module, _TABLE_OWNERS)]
    parts = (inner for module in owners for inner in module.modules())
    return {*owners, *(part for part in parts if isinstance(part, parametrize.ParametrizationList))}


def is_matrix(place: Place, tables: set[nn.Module]) -> bool:
    known = getattr(place.module, MATRICES, {}).get(place.name)
    return place.module not in tables and _looks_like_matrix(place) if known is None else known


def mark_matrix(place: Place, known: bool) -> None:
    setattr(place.module, MATRICES, getattr(place.module, MATRICES, {}) | {place.name: known})


def _looks_like_matrix(place: Place) -> bool:
    if not place.is_weight or place.name == "float_weight" or place.name.endswith("_mask"):
        return False
    layer = isinstance(place.module, nn.Linear | Convolution) and place.name.startswith("weight")
    sides = sum(size > 1 for size in place.tensor.shape)
    return (layer and place.tensor.dim() > 1) or (sides > 1 and not place.named_as_table)


def _left_digital(place: Place, tensor: Tensor) -> int:
    if (source := sources_of(place.module).get(place.name)) is None:
        return tensor.numel()
    held = sum(layer.float_weight.numel() for layer in source.layers)
    return max(0, tensor.numel() - held) if held else 0


def _packed_weights(module: nn.Module) -> int:
    """Counts the weights that torch's own quantised layers keep out of sight, behind a method."""
    if not type(module).__module__.startswith("torch.ao.nn") or "Embedding" in type(module).__name__:
        return 0
    unpack = getattr(module, "get_weight", None) or getattr(module, "weight", None)
    return sum(tensor.numel() for tensor in tensors_in(unpack())) if callable(unpack) else 0


def analog_weights(chip: nn.Module) -> int:
    return sum(module.float_weight.numel() for module in chip.modules() if isinstance(module, XbarLayer))


def unregistered(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Modules with weights that are kept in a plain list, tuple or dict, where torch does not see them."""
    known = set(model.modules())
    for name, module in model.named_modules():
        for attribute, value in vars(module).items():
            for subscript, item in held_in(value).items():
                if isinstance(item, nn.Module) and any(
                    p not in known and parameter_table(p) for p in item.modules()
                ):
                    known.update(item.modules())
                    yield f"{name}.{attribute}{subscript}".lstrip("."), item
