"""Trying mitigations on a few of a layer's columns, and judging them on inputs that they have not seen."""

import copy
import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from .._util.seeds import stream
from .._util.threads import in_parallel
from ..circuit.amplifiers import Amplifiers
from ..circuit.hardware import Hardware, scales_columns
from ..defects.faults import Faults
from ..mapping.ir_drop import NoRangeLeft
from ..mapping.layout import SAMPLE_VECTORS, Inputs, split_run
from ..mapping.least_squares import for_outputs
from ..mapping.methods.auto import TRANSFORMS, mappings
from ..mapping.mitigation import Mitigation
from ..mapping.pieces import input_transform, plan_layer
from ..mapping.tiling import Tiling
from .base import Call, XbarLayer
from .counters import ClippingMeter
from .geometry import Geometry

_COLUMNS = 32
_LEAST_VECTORS = 16
# A later candidate must take off this share of the layer's own squared error.
_CLEARLY = 0.05
# No digital work is spent on squared errors far below this share of the outputs' variance.
_NEGLIGIBLE = 0.005**2


class Twin:
    """A layer's narrow twin: all of its rows, with their stuck cells, and outputs from all over it."""

    def __init__(
        self, layer: XbarLayer, tiling: Tiling, hardware: Hardware, faults: Faults, inputs: Inputs, seed: int
    ) -> None:
        self._name, self._seed = layer.name, seed
        self._whole, self._taps = layer.geometry.to_matrix(layer.float_weight.cpu()), layer.geometry.taps
        width = min(_COLUMNS, int(tiling.widths.min()))
        outputs = torch.arange(width) * tiling.outputs // width
        self._matrix = self._whole[..., outputs].float()
        cols = Tiling(tiling.groups, tiling.inputs, width, hardware).cols
        self.faults = Faults._make(
            None if own is None else own[:: tiling.col_blocks, :, :cols] for own in faults
        )
        # Fewer cells on a word line lose as much voltage if its wire is longer in proportion.
        fewer = tiling.cols / cols
        ohms = {"r_wire": hardware.r_wire * fewer**2, "r_in": hardware.r_in * fewer}
        self.hardware = hardware.replace(**ohms, r_wire_bit=hardware.r_bit)

        own = for_outputs(inputs, self._whole, outputs)
        vectors, wanted = own.vectors[:, :SAMPLE_VECTORS], own.wanted
        if wanted is None:
            wanted = (self._matrix.mT @ vectors.unflatten(0, (tiling.groups, -1))).flatten(0, 1)
        (seen, self._held_out), (wanted_there, self._wanted) = map(
            split_run, (vectors, wanted[:, :SAMPLE_VECTORS])
        )
        self._seen = dataclasses.replace(own, vectors=seen.contiguous(), wanted=wanted_there)
        importance = 1 if own.importance is None else own.importance[:, None]
        deviation = float((wanted.double() * importance).var(1, correction=0).mean().sqrt()) or 1.0
        self._weighting = importance / deviation

    def on(self, faults: Faults | None = None, **changes: Any) -> "Twin":
        """The same twin with other faults or hardware settings, and the weights' scale as it was."""
        other, scale = copy.copy(self), "column" if scales_columns(self.hardware) else "tile"
        other.faults = faults or self.faults
        other.hardware = self.hardware.replace(weight_scale=scale, **changes)
        return other

    def errors(self, mitigation: Mitigation) -> Tensor:
        """The errors of its held-out outputs through the circuit, by importance, in their standard deviation.

        They are vast if the wires leave the methods no range.
        """
        try:
            return (self._outputs(mitigation) - self._wanted).double() * self._weighting
        except NoRangeLeft:
            return torch.full(self._wanted.shape, 1e30, dtype=torch.float64)

    def _outputs(self, mitigation: Mitigation) -> Tensor:
        hardware, rng = self.hardware, stream(self._seed, self._name, "trial")
        groups, inputs, width = self._matrix.shape
        tiling, geometry = Tiling(groups, inputs, width, hardware), Geometry.of_matrix(groups, inputs, width)
        # With fewer slices it has fewer cells.
        known, missed = (None if own is None else own[..., : tiling.cols].clone() for own in self.faults)
        assert known is not None
        transform = input_transform(self._whole, self._taps, self._seen, hardware, mitigation, rng)
        own_rng = stream(self._seed, self._name, "amplifiers")
        amplifiers = Amplifiers.drawn(tiling.bit_lines, tiling.cols, hardware, own_rng)
        given = self._matrix, known, amplifiers, tiling, hardware, mitigation, self._seen, transform
        plan = plan_layer(*given, rng, lambda weights: None, may_pack=False)
        # The vectors are unrolled already, so the twin is a plain matrix and leaves the transform to us.
        x = self._held_out if transform is None else transform.of_vectors(self._held_out)
        layer = XbarLayer.unprogrammed(self._name, geometry, geometry.to_weight(self._matrix), None)
        layer.install(plan.with_transform(None), hardware, mitigation, self._seed)
        layer.array.stick_unnoticed(missed)
        return Call(layer, x.T[..., None], None, geometry).analog(ClippingMeter())[..., 0].T


def best_mitigation(
    layer: XbarLayer,
    hardware: Hardware,
    budget: float,
    tiling: Tiling,
    stuck: Tensor,
    inputs: Inputs | None,
    seed: int,
) -> Mitigation:
    """What `auto` stands for in this layer."""
    first, *others = mappings(budget)
    if inputs is None or inputs.vectors.shape[1] < _LEAST_VECTORS:
        return Mitigation(first, budget)
    twin = Twin(layer, tiling, hardware, Faults(stuck), inputs, seed)
    errors: dict[tuple[str, ...], Tensor] = {}

    def best(candidates: list[tuple[str, ...]]) -> tuple[str, ...]:
        new = [methods for methods in candidates if methods not in errors]
        found = in_parallel(lambda methods: twin.errors(Mitigation(methods, budget)), new)
        errors.update(zip(new, found, strict=True))
        return functools.reduce(lambda a, b: b if _is_clearly_less(errors[b], errors[a]) else a, candidates)

    chosen = best([transform + first for transform in TRANSFORMS])
    transform = chosen[: -len(first)]
    return Mitigation(best([chosen, *(transform + other for other in others)]), budget)


def _is_clearly_less(new: Tensor, old: Tensor) -> bool:
    """Both hold what earlier layers left, which may be far more. They differ in the layer's own part."""
    own = (new - old).square().mean() / 2 + _NEGLIGIBLE
    return bool(old.square().mean() - new.square().mean() > _CLEARLY * own)
