"""Large temporaries: quick to fill, and given back afterwards."""

import ctypes
import math

import numpy as np
import torch

_LARGE, _ALIGNMENT = 1 << 22, 64


def scratch(*shape: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
    """`torch.empty` on the CPU. NumPy asks Linux for huge pages, which are far quicker to touch first."""
    size = math.prod(shape) * dtype.itemsize
    if size < _LARGE:
        return torch.empty(shape, dtype=dtype, device="cpu")
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT  # BLAS rounds by the alignment, so it must not vary
    return torch.from_numpy(memory[start : start + size]).view(dtype).view(shape)


def give_back() -> None:
    """glibc keeps what each thread has freed, which is hundreds of megabytes after a large layer."""
    getattr(ctypes.CDLL(None), "malloc_trim", lambda pad: 0)(0)
