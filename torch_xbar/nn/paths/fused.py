"""The whole chain in one pass of the extension: unrolling, products, noise, ADCs and decoding."""

import math
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from ..._torch.tensors import is_differentiated, is_transformed
from ..._util.threads import idle_threads, slices
from ...circuit.hardware import has_noisy_reads
from ...circuit.solver import as_linear_cells_see
from .. import counters
from ..geometry import Geometry
from .chain import Chain, in_full_precision, with_bias, working_dtype
from .expanded import Trusted, is_good_enough
from .kernel import layer_arguments, window_arguments

# Values that are worked on at once, so that they stay in the cache from the DACs to the kernel.
_CHUNK_VALUES = 1 << 20


@dataclass
class Fused:
    """A layer that runs in the extension, with the operator's `arguments` that describe it."""

    chain: Chain
    arguments: tuple[Any, ...]
    is_checked: bool = False  # the operator has accepted them once

    @property
    def name(self) -> str:
        return "fused" if self.chain.array.hardware.linear else "expansion"

    @staticmethod
    def applies(chain: Chain, x: Tensor) -> bool:
        on_cpu = x.is_cpu and chain.array.amplitude.is_cpu
        return chain.is_unwatched and on_cpu and working_dtype(x) == torch.float32 and not is_transformed()

    @classmethod
    def of(cls, chain: Chain, like: Tensor, geometry: Geometry) -> "Fused | None":
        if chain.array.hardware.linear:
            return cls(chain, layer_arguments(chain, None))
        trusted = chain.shared(Trusted.of)
        return None if trusted is None else cls(chain, layer_arguments(chain, trusted))

    @in_full_precision
    def run(self, x: Tensor, bias: Tensor | None, geometry: Geometry) -> Tensor:
        periphery, samples = self.chain.periphery, geometry.as_samples(x)
        with torch.no_grad():
            shift = with_bias(bias, periphery.working("shift", x), x.dtype)
            space = geometry.output_space(samples)
            y = x.new_empty(len(samples), geometry.out_channels, math.prod(space))
            values = max(math.prod(samples.shape[1:]), y.shape[2] * self.chain.tiling.groups)
            for part in slices(len(samples), max(1, _CHUNK_VALUES // max(1, values))):
                self._fill(y[part], samples[part].detach(), shift.detach(), geometry)
        y = with_gradient(y.view(*y.shape[:2], *space), samples, bias, self.chain, geometry)
        return geometry.like_input(y, x)

    def _fill(self, y: Tensor, samples: Tensor, shift: Tensor, geometry: Geometry) -> None:
        """Writes [samples, channels, positions] outputs."""
        reads = self.chain.periphery.drive(samples, self.chain.array.hardware)
        self._read(y, *next(reads), shift, geometry)
        for volts, per_volt in reads:
            later = torch.empty_like(y)
            self._read(later, volts, per_volt, torch.zeros_like(shift), geometry)
            y += later

    def _read(self, y: Tensor, volts: Tensor, per_volt: Tensor, shift: Tensor, geometry: Geometry) -> None:
        array, hardware = self.chain.array, self.chain.array.hardware
        windows, per_volt = geometry.windows(volts), per_volt.flatten().expand(len(y)).contiguous()
        key = int(array.next_read().integers(2**63)) if has_noisy_reads(hardware) else 0
        with idle_threads():
            power, squared_error, clipped, squared_excess = torch.ops.torch_xbar.run_layer(
                y,
                *window_arguments(windows, geometry),
                per_volt,
                shift,
                key,
                *self.arguments,
                self.is_checked,
            )
        self.is_checked = True
        if hardware.adc_bits is not None and (tally := counters.tally("ADC")) is not None:
            each = geometry.out_channels * self.chain.tiling.row_blocks * array.readout(y).adcs_per_weight
            totals = float(clipped.sum()), float(squared_excess.sum())
            tally.add_totals(each * power.shape[1], *totals, span=2.0**hardware.adc_bits - 1)
        if not hardware.linear:
            doubtful = (~is_good_enough(squared_error.sum(0), power.sum(0))).nonzero()[:, 0]
            counters.count_fallbacks(len(doubtful), power.shape[1])
            for which in doubtful.split(self.chain.chunk_vectors) if len(doubtful) else ():
                sample, position = which // y.shape[2], which % y.shape[2]
                y[sample, :, position] = torch.addcmul(
                    shift, self._solve(geometry.pick(windows, which)).T, per_volt[sample, None]
                )

    def _solve(self, vectors: Tensor) -> Tensor:
        """Sends [unrolled inputs, n] volts through the chain. The kernel has counted their conversions."""
        tiling = self.chain.tiling
        with counters.ClippingMeter().counting():
            return tiling.collect(self.chain.through_tiles(tiling.spread(vectors)))


def with_gradient(
    y: Tensor, samples: Tensor, bias: Tensor | None, chain: Chain, geometry: Geometry
) -> Tensor:
    """Gives [samples, channels, *space] outputs the chain's gradient, straight through any converters."""
    if bias is not None and is_differentiated(bias):
        y = y + (bias - bias.detach()).to(y.dtype).view(-1, *[1] * len(geometry.kernel))
    if not is_differentiated(samples):
        return y
    hardware = chain.array.hardware
    with counters.ClippingMeter().counting():  # these conversions were counted already
        reads = list(chain.periphery.drive(samples, hardware))
    terms = [(sum(volts * per_volt for volts, per_volt in reads), chain.kept_matrix(samples.dtype))]
    seen = [as_linear_cells_see(volts, float(chain.array.amplitude), hardware) for volts, _ in reads]
    if seen[0] is not reads[0][0]:
        bends = ((own - volts) * per_volt for own, (volts, per_volt) in zip(seen, reads, strict=True))
        terms.append((sum(bends), chain.shared(_analog_matrix)))
    for signal, matrix in terms:
        linear = geometry.apply(cast(Tensor, signal), geometry.to_weight(matrix), None)
        y = y + (linear - linear.detach())
    return y


def _analog_matrix(chain: Chain) -> Tensor:
    return chain.matrix(torch.float32, digital=False)
