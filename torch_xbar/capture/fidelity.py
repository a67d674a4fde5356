"""Checking that a chip, with its crossbars bypassed, still is the model that it was made from."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._util.private_draws import PrivateDraws
from .._util.threads import every_thread
from ..batching.batches import Batch
from ..batching.outputs import float_outputs, squared_error
from ..nn.base import Call, answering
from .calls import unwatched
from .snapshot import leaving_no_state


class _Unfused(TorchFunctionMode):
    """Keeps torch's transformers off their fused kernel, which treats padding differently. Any mode does."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*args, **kwargs or {})


def behaviour(model: nn.Module, batch: Batch, *, keep_weights: bool) -> list[Tensor]:
    """The float outputs of two calls in a row, so that any state shows. The model is left as it was."""
    with leaving_no_state(model, parameters=keep_weights), PrivateDraws(0), unwatched():
        for module in model.modules():
            module.training = False  # `eval` may do more, such as merging weights
            if isinstance(module, nn.DataParallel):
                module.device_ids = module.device_ids[:1]
        with torch.no_grad(), answering(Call.exact), _Unfused(), every_thread():
            return [tensor.clone() for _ in range(2) for tensor in float_outputs(batch.through(model))]


def warn_if_unlike(expected: list[Tensor], chip: nn.Module, batch: Batch, *, copied: bool) -> None:
    """Warns if the chip, with exact products, answers otherwise."""
    error, size = squared_error(expected, behaviour(chip, batch, keep_weights=False))
    dtypes = {tensor.dtype for tensor in (*expected, *chip.parameters()) if tensor.is_floating_point()}
    precision = max((torch.finfo(dtype).eps for dtype in dtypes), default=0)
    if not error <= max(1e-3, 8 * precision) ** 2 * size:
        by = f" by {(error / size) ** 0.5:.1%}" if size > 0 else ""
        cause = "The model may not survive being copied, which inplace=True avoids; or it"
        causes = cause if copied else "It"
        warnings.warn(
            f"even with exact products, the chip's outputs differ from the model's{by}. {causes} may depend "
            "on its layers' classes, or have layers that also round their inputs.",
            stacklevel=2,
        )
