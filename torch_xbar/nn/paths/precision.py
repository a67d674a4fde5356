"""Currents are small differences of large sums, so they need at least true single precision."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def working_dtype(x: Tensor) -> torch.dtype:
    """float32, unless `x` has more or torch has been told to round float32's matrix products."""
    if x.is_cuda:
        rounded = torch.backends.cuda.matmul.fp32_precision == "tf32"
    else:
        rounded = x.is_cpu and torch.backends.mkldnn.matmul.fp32_precision == "bf16"  # type: ignore[attr-defined]
    return torch.float64 if rounded else torch.promote_types(x.dtype, torch.float32)


def in_full_precision(run: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Makes a path's `run` work in `working_dtype`, and return the dtype that torch's own layer would."""

    @functools.wraps(run)
    def wrapper(path: Any, x: Tensor, *args: Any) -> Tensor:
        with torch.autocast(x.device.type, enabled=False) if _autocasts(x) else contextlib.nullcontext():
            y = run(path, x.to(working_dtype(x)), *args)
        return y.to(result_dtype(x))

    return wrapper


def result_dtype(x: Tensor) -> torch.dtype:
    """Returns the dtype in which torch's own layer would multiply `x`."""
    return torch.get_autocast_dtype(x.device.type) if _autocasts(x) and x.dtype != torch.float64 else x.dtype


def _autocasts(x: Tensor) -> bool:
    return torch.amp.is_autocast_available(x.device.type) and torch.is_autocast_enabled(x.device.type)
