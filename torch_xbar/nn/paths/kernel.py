"""A chain and its inputs as the arguments of `torch_xbar::run_layer`. csrc/schema.cpp gives their shapes."""

import functools
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...mapping.periphery.converters import adc_step
from ...mapping.tiling import Tiling
from ..geometry import Geometry
from .chain import Chain
from .expanded import Trusted


def window_arguments(windows: Tensor, geometry: Geometry) -> tuple[Tensor, int, Tensor, Tensor]:
    """Describes `windows` as the operator's `volts`, `sample_stride` and two lists of offsets."""
    sizes, strides, samples = tuple(windows.shape), windows.stride(), len(geometry.kernel) + 1
    extent = 1 + sum((size - 1) * stride for size, stride in zip(sizes, strides, strict=True))
    return (
        windows.as_strided((extent,), (1,)),
        strides[samples],
        _offsets(sizes[:samples], strides[:samples]),
        _offsets(sizes[samples + 1 :], strides[samples + 1 :]),
    )


@functools.lru_cache(256)
def _offsets(sizes: tuple[int, ...], strides: tuple[int, ...]) -> Tensor:
    offsets = np.zeros(1, np.int64)
    for size, stride in zip(sizes, strides, strict=True):
        offsets = (offsets[:, None] + np.arange(size) * stride).ravel()
    return torch.from_numpy(offsets)


def layer_arguments(chain: Chain, trusted: Trusted | None) -> tuple[Any, ...]:
    """Returns the operator's arguments from `inputs` on. Ohmic cells need no `trusted` expansion."""
    tiling, array, hardware = chain.tiling, chain.array, chain.array.hardware
    grid = (tiling.groups, tiling.row_blocks, tiling.col_blocks, -1)
    like, amplifiers = torch.empty(0, dtype=torch.float32), array.amplifiers()
    matrices = array.response(like).mT[:, None] if trusted is None else trusted.expansion.matrices
    expansion: tuple[Any, ...] = (None, 0.0, None, None, None)
    if trusted is not None:
        lifts = _packed(_used(trusted.expansion.lifts, tiling))
        expansion = (*trusted.expansion.curves, trusted.expansion.lines, lifts, trusted.error_weights)
    return (
        chain.word_line_inputs().reshape(grid).contiguous(),
        _used(tiling.output_index, tiling).reshape(grid)[:, 0].contiguous(),
        _packed(_used(matrices, tiling, 2)),
        torch.tensor(hardware.significances, dtype=torch.float32),
        _decoders(chain),
        *_compensation(chain),
        _packed(_used(array.noise_variances(like).mT, tiling)) if hardware.read_noise else None,
        None if amplifiers is None else _packed(_used(torch.stack(amplifiers, 2), tiling)),
        hardware.output_noise**2,
        *_adcs(chain),
        *expansion,
    )


def _used(values: Tensor, tiling: Tiling, dim: int = 1, part: slice = slice(None)) -> Tensor:
    """The kernel takes each block's columns in their own order along `dim`, and no idle ones after them."""
    length = values.shape[dim] // tiling.width * int(tiling.widths.max())
    return tiling.in_block_order(values, dim, part).narrow(dim, 0, length)


def _packed(values: Tensor) -> Tensor:
    return values.float().contiguous()


def _decoders(chain: Chain) -> Tensor:
    gain, constant = chain.periphery.gain, chain.constant()
    reference = chain.array.readout(gain).reference
    if reference is None or chain.array.hardware.adc_bits is None:
        reference = torch.zeros_like(gain)
    # What the reference takes off before the ADCs is no longer the offset's to take off after them.
    offset = chain.periphery.offset - gain * reference * sum(chain.array.hardware.significances)
    fields = torch.stack([gain, offset, constant, reference], 2)
    return _packed(_used(fields, chain.tiling))


def _compensation(chain: Chain) -> tuple[Tensor | None, ...]:
    if (compensation := chain.array.active_compensation()) is None:
        return None, None, None

    def by_column(part: slice) -> tuple[Tensor, Tensor, Tensor]:
        coefficients = _used(compensation.part("coefficients", part).mT, chain.tiling, part=part)
        used = (coefficients != 0).contiguous()
        rows = torch.arange(used.shape[2], dtype=torch.int32).masked_select(used)
        return used.sum(2).flatten(), rows, coefficients.masked_select(used).float()

    counts, rows, values = map(torch.cat, zip(*map(by_column, chain.tiling.batches()), strict=True))
    return F.pad(counts.cumsum(0), (1, 0)), rows, values


def _adcs(chain: Chain) -> tuple[Tensor | None, int, float]:
    array, bits = chain.array, chain.array.hardware.adc_bits
    if bits is None or array.adc_low is None or array.adc_high is None:
        return None, 1, 0.0
    # As the chain rounds them, since zero amperes may lie exactly between two codes.
    low, high = (_used(end.float(), chain.tiling) for end in (array.adc_low, array.adc_high))
    return torch.stack([low, adc_step(bits, low, high)], 2), array.readout(low).lines_per_adc, 2.0**bits - 1
