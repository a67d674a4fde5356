"""The chain of a linear array with converters, folded on each side of them.

Only the converters are not affine. So each block of rows is one convolution from volts to ADC codes,
and all that bypasses the ADCs, the compensation and the offsets, is one more.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...mapping.converters import adc_step, to_codes
from .. import clipping
from ..geometry import Geometry
from .chain import Chain, with_bias
from .precision import in_full_precision, working_dtype

# Output values that are worked on at once, so that they stay in the cache between the stages.
_CHUNK_VALUES = 1 << 19


class Stage(NamedTuple):
    """One ADC of each output, in one block of rows. `channels` are each group's that reach it."""

    channels: slice
    weight: Tensor
    zero_code: Tensor
    output_per_code: Tensor


class Stages(NamedTuple):
    chain: Chain
    weight: Tensor
    at_rest: Tensor
    stages: list[Stage]

    @staticmethod
    def applies(chain: Chain, x: Tensor) -> bool:
        """Its chunks are sized for a CPU's cache, and it has no gradient to `x`."""
        on_cpu = x.is_cpu and chain.array.conductance.is_cpu
        needs_gradient = x.requires_grad and torch.is_grad_enabled()
        return chain.is_fixed_and_linear and chain.rounds and on_cpu and not needs_gradient

    @classmethod
    def of(cls, chain: Chain, like: Tensor, geometry: Geometry) -> "Stages":
        tiling, array, hardware = chain.tiling, chain.array, chain.array.hardware
        dtype = working_dtype(like)
        if hardware.adc_bits is None or array.adc_low is None or array.adc_high is None:
            matrix, at_rest = chain.probe(chain.through_tiles, dtype)
            return cls(chain, geometry.to_weight(tiling.merge(matrix)), at_rest.to(dtype), [])

        low, step = array.adc_low, adc_step(hardware.adc_bits, array.adc_low, array.adc_high)
        readout = array.readout(low)

        def around_adc(volts: Tensor) -> Tensor:
            lowest = low[:, None].expand(-1, volts.shape[2], -1)
            return chain.from_currents(readout.as_lines(lowest, volts.mT), volts)

        def to_steps(line: int, volts: Tensor) -> Tensor:
            sensed = readout.sensed(chain.routed(volts) @ array.response(low), volts.mT)
            return readout.adcs.by_weight(sensed / step[:, None])[..., line].mT

        matrix, at_rest = chain.probe(around_adc, dtype)
        stages = []
        for line, significance in enumerate(readout.adcs.significances):
            own_low, own_step = (readout.adcs.by_weight(values)[..., line] for values in (low, step))
            codes, _ = chain.probe(functools.partial(to_steps, line), dtype)
            columns = torch.stack([-own_low / own_step, significance * chain.periphery.gain * own_step], -1)
            stages += _by_row_block(tiling.merge(codes), columns.to(dtype), chain, geometry)
        return cls(chain, geometry.to_weight(tiling.merge(matrix)), at_rest.to(dtype), stages)

    @in_full_precision
    def run(self, x: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
        periphery, hardware = self.chain.periphery, self.chain.array.hardware
        samples = geometry.as_samples(x)
        per_channel = (-1, *[1] * len(geometry.kernel))
        shift = with_bias(bias, periphery.working("shift", samples), samples.dtype).view(per_channel)
        values = math.prod(samples.shape[2:]) * max(geometry.in_channels, geometry.out_channels)
        outputs = []
        for chunk in samples.split(max(8, _CHUNK_VALUES // max(1, values))):
            volts, per_volt = periphery.drive(_channels_last(chunk), hardware)
            y = geometry.apply(volts, self.weight, self.at_rest)
            for stage in self.stages:
                reaching = volts.unflatten(1, (geometry.groups, -1))[:, :, stage.channels].flatten(1, 2)
                steps = geometry.apply(_channels_last(reaching), stage.weight, stage.zero_code)
                codes = to_codes(steps, hardware.adc_bits or 0, clipping.watch("ADC"))
                y.addcmul_(codes, stage.output_per_code.view(per_channel))
            outputs.append(y.mul_(per_volt).add_(shift).contiguous())
        return geometry.like_input(torch.cat(outputs), x)


def _channels_last(x: Tensor) -> Tensor:
    """The layout in which torch's convolutions need no copies of their own."""
    return x.contiguous(memory_format=torch.channels_last) if x.dim() == 4 else x


def _by_row_block(matrix: Tensor, columns: Tensor, chain: Chain, geometry: Geometry) -> list[Stage]:
    """Cuts [groups, inputs, outputs] codes per volt and the [tiles, width, 2] ADC terms into stages."""
    tiling, window = chain.tiling, math.prod(geometry.kernel)
    grid = columns.unflatten(0, (tiling.groups, tiling.row_blocks, tiling.col_blocks))
    stages = []
    for block in range(tiling.row_blocks):
        inputs = tiling.input_index[block * tiling.col_blocks]
        start, end = int(inputs[inputs >= 0].min()), int(inputs.max()) + 1
        # A block may begin or end inside a channel's window; the rest of that window gets zeros.
        first, last = start // window, math.ceil(end / window)
        rows = torch.nn.functional.pad(
            matrix[:, start:end], (0, 0, start - first * window, last * window - end)
        )
        zero_code, output_per_code = tiling.by_output(grid[:, block]).T.contiguous()
        stages.append(Stage(slice(first, last), geometry.to_weight(rows), zero_code, output_per_code))
    return stages
