"""The expansion itself: a few matrices for each crossbar. `csrc/layer/expansion.h` is its fused form."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ...._util.threads import in_parallel
from ...hardware import Hardware
from .. import linear_response
from ..linearise import linear_hardware, secant
from .curves import STEPS, Curves, main_shapes, table_volts
from .lines import MeanLine, source_response, word_lines

# The table's lines, on each side of zero, at which every cell is solved. More curves add more between.
_FITTED_AT = (6, 18, 36, 60, 88, 114)
# Where cells are linearised, as a share of the inputs' amplitude: most inputs are well below that.
_SLOPE_AT = 0.5
_NUDGE = 1e-3


class Expansion(NamedTuple):
    """With x a row's volts v less the mean bit line's, and ḡ the weighted mean slope of the remainders:

        currents = v·M₀ + ḡ·(v·M₁) + curve₁(x)·M₂ + curve₂(x)·M₃ + …

    Attributes:
        matrices: [tiles, 2 + curves, cols, rows] siemens.
        lines: [tiles, rows, 4], the fields of `MeanLine` and then each row's weight in ḡ.
    """

    matrices: Tensor
    lines: Tensor
    curves: Curves

    @classmethod
    def of(cls, conductance: Tensor, amplitude: float, hardware: Hardware, parts: list[slice]) -> "Expansion":
        """Expands [tiles, rows, cols] float64 siemens into float32 terms, one of the `parts` at a time."""
        tiles, rows, cols = conductance.shape
        shapes = main_shapes(conductance, hardware)
        matrices, lines = (
            torch.empty(tiles, *shape, dtype=torch.float32)
            for shape in ((2 + shapes.shape[1], cols, rows), (rows, 4))
        )

        def expand(part: slice) -> Tensor:
            slopes = secant(conductance[part], amplitude * _SLOPE_AT, hardware)
            patterns, across = _patterns(conductance[part], slopes, shapes, hardware)
            matrices[part], lines[part] = _terms(slopes, patterns, across, hardware)
            return (patterns[..., :2] * patterns[..., 1:2]).sum((0, 1, 2))

        linear, first = torch.stack(in_parallel(expand, parts)).sum(0).tolist()
        curves = Curves.of(shapes, linear / first if first else 0.0, hardware)
        return cls(matrices, lines, curves._replace(table=curves.table.float()))

    def like(self, tensor: Tensor, tiles: slice = slice(None)) -> "Expansion":
        """Some of the tiles, in the dtype and on the device of `tensor`."""
        curves = self.curves._replace(table=self.curves.table.to(tensor))
        return Expansion(self.matrices[tiles].to(tensor), self.lines[tiles].to(tensor), curves)

    def currents(self, volts: Tensor) -> tuple[Tensor, Tensor]:
        """The [tiles, cols, n] amperes for [tiles, rows, n] volts, and the [tiles, n, 8] symptoms.

        Each symptom grows with the square of something that the expansion leaves out. The first is the
        vector's sum of squares, or infinite if the vector leaves the table.
        """
        *line, weight = self.lines.split(1, 2)
        rise, mean = MeanLine(*line).solve(volts)
        x = volts - rise
        g, *curves = self.curves.at(x)
        weighted, gx = weight * g, g * x
        slope, power = weighted.sum(1), volts.square().sum(1)
        currents = self.matrices[:, 0] @ volts
        for term, feature in enumerate((volts * slope[:, None], *(x * curve for curve in curves)), 1):
            currents.baddbmm_(self.matrices[:, term], feature)
        symptoms = [
            power.where(x.abs().amax(1) <= self.curves.limit, torch.inf),
            power * ((weighted * g).sum(1) - slope.square()).abs(),  # rows whose slopes differ from ḡ
            power * slope.square(),
            gx.square().sum(1),  # a row's remainder acting on itself
            mean.square(),  # errors that add up over the rows
            mean.pow(4),  # a transistor's raised source
            (weighted * x).sum(1).square(),
            (weighted * gx).sum(1).square(),  # remainders acting on each other
        ]
        return currents, torch.stack(symptoms, 2)


def _patterns(
    conductance: Tensor, slopes: Tensor, shapes: Tensor, hardware: Hardware
) -> tuple[Tensor, Tensor]:
    """Fits each cell's remainder, as a function of its row's volts x, by x and each curve(x).

    Returns the [tiles, rows, cols, 1 + curves] siemens of the fit, and the share of x that reaches each cell.
    """
    pairs = shapes.shape[1] // 2
    gaps = itertools.pairwise((0, *_FITTED_AT))
    lines = [line - (line - before) * pair // pairs for before, line in gaps for pair in range(pairs)]
    at = STEPS + torch.tensor([side * line for line in lines for side in (1, -1)])
    volts = table_volts(hardware)[at]
    across, currents = word_lines(conductance, volts, hardware)
    basis = torch.column_stack([torch.ones_like(volts), shapes[at]])
    remainders = (currents - slopes[..., None] * across) / volts
    return remainders @ torch.linalg.pinv(basis).T, (across[..., 0] / volts[0]).clamp(min=1e-6)


def _terms(slopes: Tensor, patterns: Tensor, across: Tensor, hardware: Hardware) -> tuple[Tensor, Tensor]:
    """`Expansion.matrices` and `lines`."""
    columns = (slopes > 0).any(1).sum(1, keepdim=True).clamp(min=1)
    line = MeanLine.of((slopes * across).sum(2) / columns, hardware)
    sources = torch.cat([slopes[..., None], patterns], 3)
    base, linear, *curves = source_response(slopes, sources, hardware).unbind(1)

    # M₁ is what a change of slope does in the whole circuit, less what the mean bit line makes of it.
    change = patterns[..., 1] / across
    step = _NUDGE / (change.abs() / slopes.clamp(min=1e-300)).amax((1, 2), keepdim=True).clamp(min=1e-100)
    nudged = linear_response(slopes + step * change, linear_hardware(hardware))
    missed = (nudged - base) / step - line.through(curves[0])
    weight = line.reach * line.solve(torch.ones_like(line.reach))[0] * change.sum(2, keepdim=True).abs()
    weight /= weight.sum(1, keepdim=True).clamp(min=1e-300)
    return torch.stack([base + line.through(linear), missed, *curves], 1).mT, torch.cat([*line, weight], 2)
