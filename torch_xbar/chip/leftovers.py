"""What stays digital in a chip: noting why for `summary`, and warning of what the user did not ask for."""

import warnings

from torch import nn

from .._checks import listed
from .discovery import Discovery
from .surgery import LAYERS
from .weights import (
    EXCLUDED,
    REASON,
    UNREGISTERED,
    UNTRACED,
    Place,
    analog_weights,
    digital_matrices,
    mark_matrix,
    unregistered,
)

_CONSTANT = "it multiplies by a buffer, which counts as a constant; make that a parameter to convert it"
# A large model's odd matrix, such as a gate's, is not worth a warning once a run has shown what it does.
_NEGLIGIBLE = 0.1


def report_digital(chip: nn.Module, discovery: Discovery, excluded: set[Place], *, traced: bool) -> None:
    """`traced` is whether the whole model ran on an example."""
    for name, _ in unregistered(chip):
        warnings.warn(f"layer {name!r} stays digital: {UNREGISTERED}", stacklevel=2)
    paths, tracer = {module: name for name, module in chip.named_modules()}, discovery.tracer
    tables, left = tracer.tables - tracer.touched - discovery.findings.keys(), {}
    ran = {place.module for place in tracer.read}
    for place, count in digital_matrices(chip).items():
        # Quantisation libraries keep a second copy of a weight, for export.
        spare = place.name in place.module._buffers and place not in tracer.read and place.module in ran
        if place in tables or spare:
            mark_matrix(place, False)
        elif getattr(place.module, REASON, None) != EXCLUDED and place not in excluded:
            left[place] = count
    constants = [
        place for place in discovery.constants if place.name not in place.module._non_persistent_buffers_set
    ]
    for places, reason in ((left, UNTRACED), (excluded, EXCLUDED), (constants, _CONSTANT)):
        for place in places:
            if place.module in paths and not hasattr(place.module, REASON):
                setattr(place.module, REASON, reason)

    share = sum(left.values()) / (sum(left.values()) + analog_weights(chip))
    telling = [
        f"{paths[place.module]}.{place.name}".lstrip(".")
        for place in left
        if place.module in paths
        and (share > _NEGLIGIBLE or place not in tracer.touched or isinstance(place.module, LAYERS))
    ]
    if telling or share > 0.5:
        remedy = (
            "see register_layer" if traced else "pass an example= input or calibration= data to find them"
        )
        warnings.warn(
            f"{share:.1%} of the matrix weights stay digital and have no defects, since no product that a "
            f"crossbar can hold was seen with {listed(telling) or 'them'}; {remedy}",
            stacklevel=2,
        )
