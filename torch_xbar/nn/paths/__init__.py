"""The chain from a layer's input to its output, and its faster forms."""

import functools
from typing import Protocol

from torch import Tensor

from ..geometry import Geometry
from ..physical import Cache
from .chain import Chain
from .fold import Fold
from .precision import working_dtype
from .stages import Stages


class Path(Protocol):
    def run(self, x: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
        """The layer's output."""


class FastForm(Protocol):
    def applies(self, chain: Chain, x: Tensor) -> bool:
        """Asked on every call, so it must be quick."""

    def of(self, chain: Chain, like: Tensor, geometry: Geometry) -> Path | None:
        """Derives the path for a dtype and device, once. It may still find that there is none."""


FAST_FORMS: tuple[FastForm, ...] = (Fold, Stages)


def choose_path(chain: Chain, x: Tensor, geometry: Geometry, cache: Cache) -> Path:
    """The first fast form that applies, or else the chain itself."""
    for form in FAST_FORMS:
        if form.applies(chain, x):
            key = (id(form), x.dtype, working_dtype(x), x.device)
            path = cache.get(chain.sources, key, functools.partial(_derive, form, chain, x, geometry))
            if path is not None:
                return path
    return chain


def _derive(form: FastForm, chain: Chain, like: Tensor, geometry: Geometry) -> Path | None:
    path = form.of(chain, like, geometry)
    if path is not None:
        chain.array.forget()  # the path holds all that it needs
    return path
