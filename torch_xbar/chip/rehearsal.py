"""One of a trainable model's weights, programmed into chip after chip."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from .._seeds import seed_or_draw
from .._threads import one_thread_each
from ..mapping.applied import applied_weights, folds
from ..mapping.derivative import solve_with_gradient
from ..mapping.encoding import Encoding
from ..mapping.layout import Inputs
from ..mapping.plan import Plan
from ..mapping.sparse_tiles import SparseTiles
from ..nn.base import Call, XbarLayer, blaming
from ..nn.clipping import Meter
from ..nn.concerns import Concerns
from ..nn.layers import layer_for
from ..nn.physical import plain_tensors
from ..nn.products import Product
from .calibration import Sampler
from .recipes import Recipe

# The latest training vectors, which calibrate the next chip: its ranges alone, or its least squares too.
_FEW_VECTORS, _MANY_VECTORS = 512, 4096


class Rehearsal:
    """`seed` is that of its present chip."""

    def __init__(self, name: str, recipe: Recipe) -> None:
        self._name, self._recipe = name, recipe
        self.seed: int | None = None
        fits = recipe.mitigation.compensates or "fit" in recipe.mitigation
        self._vectors = _MANY_VECTORS if fits else 0 if folds(recipe.hardware) else _FEW_VECTORS
        self._programmed: tuple[XbarLayer, Plan] | None = None
        self._sampler: Sampler | None = None
        self._inputs: Inputs | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"seed": None, "_programmed": None}

    def holds(self, product: Product) -> bool:
        if self._programmed is None:
            return False
        layer, weight = self._programmed[0], product.weight
        alike = (layer.float_weight.dtype, layer.float_weight.device) == (weight.dtype, weight.device)
        return (
            alike
            and layer.geometry.layout == product.geometry.layout
            and torch.equal(layer.float_weight, weight)
        )

    def program(self, product: Product, seed: int, concerns: Concerns, *, training: bool) -> Tensor | None:
        """Programs the chip of this `seed`, unless it is there.

        If gradients are on, it returns the weight that the chip applies, as a function of the float weight.
        """
        recipe, geometry = self._recipe, product.geometry
        is_new = seed != self.seed or not self.holds(product)
        if not is_new and not torch.is_grad_enabled():
            return None
        if is_new or self._programmed is None:
            self._programmed = None
            with plain_tensors(), one_thread_each():
                layer, plan = self._planned(product, seed, training)
        else:
            layer, plan = self._programmed
        with torch.autocast("cpu", enabled=False):
            matrix = geometry.to_matrix(product.weight)
            response, zeros = solve_with_gradient(matrix, plan, recipe.hardware, recipe.mitigation)
        if is_new:
            with plain_tensors():
                self._remember(plan, response.clone(), matrix.dtype)
                recipe.job(self._name, seed).install(layer, plan, concerns)
            self._programmed, self.seed = (layer, plan), seed
        assert plan.matrix is not None
        return geometry.to_weight(plan.matrix.to(zeros) + zeros) if torch.is_grad_enabled() else None

    def multiply(self, product: Product, applied: Tensor | None, *, training: bool) -> Tensor:
        """The chip's output, with the gradient of the product with the weight that it has `applied`."""
        assert self._programmed is not None
        (x, _, bias, geometry), layer = product, self._programmed[0]
        with blaming(self._name), torch.no_grad():
            geometry.check(x)
            call = Call(layer, x, bias, geometry)
            if training and self._sampler is not None:
                with plain_tensors():
                    self._sampler.add(call)
            if training and self._recipe.hardware.read_noise:
                layer.array.reads = seed_or_draw(None)  # so that a checkpoint's second run repeats the first
            on_chip = call.analog(Meter() if training else None)
        if applied is None or not torch.is_grad_enabled():
            return on_chip
        y = geometry.apply(x, applied, bias)
        y.detach().copy_(on_chip)  # no product's gradient depends on its output
        return y

    def _planned(self, product: Product, seed: int, training: bool) -> tuple[XbarLayer, Plan]:
        layer = layer_for(self._name, product.geometry, product.weight.detach().clone(), None)
        job = self._recipe.job(self._name, seed)
        tiling = job.checked_tiling(layer)
        with blaming(self._name):
            if self._vectors:
                self._calibrate(Call(layer, product.x.detach(), None, product.geometry), seed, training)
            plan = job.plan(layer, tiling, self._inputs)
        if plan.missed is not None:
            plan.conductance = plan.conductance.where(plan.missed.isnan(), plan.missed)
            plan.stuck = plan.stuck | ~plan.missed.isnan()
        return layer, plan

    def _calibrate(self, call: Call, seed: int, training: bool) -> None:
        """Takes over what training has sampled since the last chip. The first has only its own first call."""
        if self._inputs is not None and len(self._inputs.vectors) != math.prod(
            call.geometry.matrix_shape[:2]
        ):
            self._inputs = self._sampler = None  # another matrix has taken this name
        if self._sampler is None and training:
            self._sampler = Sampler(call.layer, seed, most=self._vectors)
            self._sampler.add(call)
        if self._sampler is None:
            return
        new, old = self._sampler.inputs(), self._inputs
        if new is not None and old is not None and new.vectors.shape[1] < self._vectors:
            vectors = torch.cat([new.vectors, old.vectors], 1)[:, : self._vectors]
            peak = max(new.peak, float(vectors.abs().max()))
            new = dataclasses.replace(new, vectors=vectors, peak=peak, signed=new.signed or old.signed)
        self._inputs, self._sampler = new or old, Sampler(call.layer, seed, most=self._vectors)

    def _remember(self, plan: Plan, response: Tensor, dtype: torch.dtype) -> None:
        """Spares the layer solving its circuits again."""
        encoding, tiling, coefficients = Encoding.of(self._recipe.hardware), plan.tiling, plan.coefficients
        if isinstance(coefficients, SparseTiles):
            coefficients = coefficients.dense(slice(None))
        weights = applied_weights(
            response.double(), encoding, plan.gain, plan.offset, plan.order, coefficients
        )
        plan.response, plan.matrix = response, tiling.empty_matrix(dtype).copy_(tiling.merge(weights))
