"""`auto`: the sets of methods among which each layer chooses. nn/trials.py tries them."""

from .interface import Method


class Automatic(Method):
    name = "auto"
    cancels_wires = fits_outputs = True


# The least digital work comes first.
TRANSFORMS: tuple[tuple[str, ...], ...] = ((), ("eq",), ("eq", "rot"))


def mappings(budget: float) -> list[tuple[str, ...]]:
    """The ways to map the weights. The first tries the transforms, and serves a layer that has no data."""
    return [("rs", "fit", "oc"), ("rs", "oc", "pm")] if budget else [("rs", "fit")]
