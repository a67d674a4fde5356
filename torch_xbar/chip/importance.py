"""How far an error in each of a layer's outputs moves the network's own, from the float network's slopes."""

import contextlib
import functools
from collections.abc import Collection

import torch
from torch import Tensor, nn

from .._util.seeds import stream
from ..batching.batches import Batch
from ..batching.outputs import float_outputs
from ..nn.base import Call, XbarLayer, answering
from .calibration import Kept

# A backward pass holds every activation, so it takes few samples: at most so many, or values in one call.
_SAMPLES, _WIDEST = 16, 1 << 23


def importances(
    chip: nn.Module, layers: Collection[XbarLayer], kept: Kept, seed: int
) -> dict[XbarLayer, Tensor]:
    """Returns each layer's [outputs] factors on its errors, which are about one for an ordinary output.

    Layers that no gradient reaches are left out, as are all if the model has no backward pass.
    """
    count = min(_SAMPLES, max(1, _WIDEST * kept.batch.samples // max(1, kept.widest)))
    squares: dict[XbarLayer, Tensor] = {}
    if (batch := kept.batch.first(count)) is not None:
        # The model has already run without gradients, which shows any fault or warning that matters.
        with contextlib.suppress(Exception), torch.enable_grad():
            squares = _squared_slopes(chip, layers, batch, seed)
    # A few samples may leave an output silent that others do not, so none counts far below the median.
    factors = {layer: (own / own[own > 0].nanmedian() + 1).div(2).sqrt() for layer, own in squares.items()}
    return {layer: own for layer, own in factors.items() if own.isfinite().all()}


def _squared_slopes(
    chip: nn.Module, layers: Collection[XbarLayer], batch: Batch, seed: int
) -> dict[XbarLayer, Tensor]:
    """The sums of squared gradients of a random mix of the network's outputs, [outputs] for each layer."""
    squares: dict[XbarLayer, Tensor] = {}
    start, rng = torch.zeros((), requires_grad=True), stream(seed, "importance")

    def add(call: Call, slope: Tensor) -> None:
        samples = call.geometry.as_samples(slope.cpu()).double()
        total = samples.square().sum((0, *range(2, samples.dim())))
        squares[call.layer] = squares.get(call.layer, 0) + total

    def answer(call: Call) -> Tensor:
        output = call.exact() + start
        if call.layer in layers:
            output.register_hook(functools.partial(add, call._replace(x=start)))
        return output

    with answering(answer):
        outputs = [own for own in float_outputs(batch.through(chip)) if own.requires_grad]
        mixes = [
            torch.as_tensor(rng.integers(2, size=own.shape, dtype="int8")).to(own) * 2 - 1 for own in outputs
        ]
        torch.autograd.grad(outputs, start, mixes)
    return squares
