"""Approximates a nonlinear crossbar by a few matrix products. docs/fast-paths.md gives the derivation.

A cell's remainder is its current beyond that of its linear slope. Cells are known here only through the
solver, so any I-V curve will do, a measured one too. `csrc/layer/expansion.h` is the fused form.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._util.threads import in_parallel
from ..hardware import Hardware, mirrored
from . import circuit_currents, linear_response, native
from .linearise import linear_hardware, secant

# The table's lines, on each side of zero, at which every cell is solved. More curves add more between.
_FITTED_AT = (6, 18, 36, 60, 88, 114)
# Where cells are linearised, as a share of the inputs' amplitude: most inputs are well below that.
_SLOPE_AT = 0.5
_NUDGE = 1e-3
# The table's lines on each side of zero volts, as in csrc/layer/layer.h.
STEPS = 128
# Signed inputs can put more than `v_read` across a cell.
_HEADROOM = 1.25
_STATES, _ATTENUATIONS, _SAMPLED_CELLS = 17, 4, 4096
# Two curves serve a formula. Each state of a measured table may bring one more.
_MOST_CURVES, _LEFT_OUT = 12, 2.0**-14
# Cells times vectors whose nodes are held at once.
_NODES = 1 << 19


class Curves(NamedTuple):
    """A few tabulated curves, whose weighted sums give every cell's remainder.

    The table spans ±`limit` volts, evenly spaced in their square root so that small voltages are exact too.

    Attributes:
        table: [pairs, 2 × STEPS + 1, 4]. Each line has two curves' currents over their voltage, and zeros
            that align it. The first pair's third column is the derivative of a typical cell's remainder, in
            the first curve's unit.
    """

    table: Tensor
    limit: float

    def at(self, volts: Tensor) -> tuple[Tensor, ...]:
        """Interpolates that derivative, and then each curve, at `volts`. Valid only within ±`limit`."""
        place = ((volts.abs() / self.limit).sqrt().clamp(max=1).copysign(volts) + 1) * STEPS
        below = place.nan_to_num(0).floor().clamp(max=2 * STEPS - 1)
        index, fraction = below.long(), place - below
        columns = self.table[0, :, 2], *self.table[..., :2].mT.flatten(0, 1)
        return tuple(column.take(index).addcmul_(column.diff().take(index), fraction) for column in columns)

    @classmethod
    def of(cls, shapes: Tensor, linear_part: float, hardware: Hardware) -> "Curves":
        """Tabulates `shapes`. A typical cell's remainder over its volts is the first plus `linear_part`."""
        volts = _table_volts(hardware)
        (slope,) = torch.gradient(volts * (shapes[:, 0] + linear_part), spacing=(volts,))
        table = shapes.new_zeros(shapes.shape[1] // 2, len(volts), 4)
        table[..., :2], table[0, :, 2] = shapes.unflatten(1, (-1, 2)).transpose(0, 1), slope
        return cls(table, float(volts[-1]))


def _table_volts(hardware: Hardware) -> Tensor:
    """Returns the volts of each line of the table. The middle one is just above zero."""
    roots = torch.linspace(-1, 1, 2 * STEPS + 1, dtype=torch.float64)
    roots[STEPS] = 1e-6
    return roots * roots.abs() * _HEADROOM * hardware.v_read


def _main_shapes(conductance: Tensor, hardware: Hardware) -> Tensor:
    """Returns the principal components, [2 × STEPS + 1, curves], of the cells' secants by voltage."""
    lines, volts = conductance.flatten(0, 1), _table_volts(hardware)
    heaviest, typical = lines[lines.sum(1).argmax()], volts[STEPS * 3 // 2, None]
    least_across = float(_word_lines(heaviest[None, None], typical, hardware)[0].min() / typical)
    cells = torch.cat([conductance.flatten()[:: conductance.numel() // _SAMPLED_CELLS | 1], heaviest])
    states = cells.quantile(torch.linspace(0, 1, _STATES, dtype=cells.dtype), interpolation="nearest")

    across = torch.linspace(least_across, 1, _ATTENUATIONS, dtype=volts.dtype)[:, None] * volts
    alone = hardware.replace(r_wire=0, r_wire_bit=None, r_in=0, r_out=0)
    currents = circuit_currents(states[:, None, None], across.view(-1, 1), alone)
    secants = currents.reshape(-1, len(volts)) / volts
    _, sizes, shapes = torch.linalg.svd(secants - secants.mean(1, keepdim=True), full_matrices=False)
    allowed = _LEFT_OUT * secants.norm()
    enough = (count for count in range(2, _MOST_CURVES, 2) if sizes[count:].norm() <= allowed)
    return shapes[: next(enough, _MOST_CURVES)].T


def _word_lines(conductance: Tensor, volts: Tensor, hardware: Hardware) -> tuple[Tensor, Tensor]:
    """Drives each row of [tiles, rows, cols] cells with each of n `volts`, with the bit lines grounded.

    Returns the [tiles, rows, cols, n] volts across each cell and amperes through it.
    """
    lines, grounded = conductance.flatten(0, 1)[:, None], hardware.replace(r_out=0)
    parts = [
        native.run(part, volts.expand(len(part), 1, -1), grounded, with_nodes=True)[1][:, :, ::2, 0]
        for part in lines.split(max(1, _NODES // (lines.shape[2] * len(volts))))
    ]
    across, currents = torch.cat(parts).permute(2, 0, 3, 1).unflatten(1, conductance.shape[:2])
    return across, currents


def _source_response(slopes: Tensor, sources: Tensor, hardware: Hardware) -> Tensor:
    """Returns each bit line's amperes, [tiles, patterns, rows, cols], due to each row's current sources.

    `sources` is [tiles, rows, cols, patterns] amperes beside linear cells of [tiles, rows, cols] `slopes`.
    By reciprocity, a source's share in an output is the voltage across it when that output is driven.
    """
    tiles, _, cols = slopes.shape
    turned = mirrored(linear_hardware(hardware))
    slopes, sources = slopes.flip(1, 2).mT.contiguous(), sources.flip(1, 2)

    def respond(drive: Tensor) -> Tensor:
        _, nodes = native.run(slopes, drive.expand(tiles, -1, -1), turned, with_nodes=True)
        return torch.einsum("tkji,tijm->tmik", nodes[:, :, 0] - nodes[:, :, 1], sources)

    drives = torch.eye(cols, dtype=torch.float64).split(4 * max(1, _NODES // (4 * slopes.numel())), 1)
    return torch.cat(in_parallel(respond, drives), 3).flip(2, 3)


class MeanLine(NamedTuple):
    """The average bit line, a ladder solved by two running sums. Fields are unitless [tiles, rows, 1].

    Attributes:
        inflow: This row's share of the line's current, when all rows have the same voltage.
        reach: The share of a current injected at this row that leaves the line's end.
        ohms: The resistor below this row, weighted for the second sum.
    """

    inflow: Tensor
    reach: Tensor
    ohms: Tensor

    @classmethod
    def of(cls, loads: Tensor, hardware: Hardware) -> "MeanLine":
        """Builds the line from `loads`, the [tiles, rows] siemens from each word line's driver into it."""
        ohms = np.full(loads.shape[1], hardware.r_bit, float)
        ohms[-1] = hardware.r_out
        passes, above = np.empty(loads.shape), np.zeros(len(loads))
        for row, load in enumerate(loads.numpy().T):  # the factors of csrc/solver/factors.h
            passes[:, row] = 1 / (1 + (above + load) * ohms[row])
            above = (above + load) * passes[:, row]
        reach = _sum_from_below(torch.from_numpy(passes).log()).exp()
        total = torch.from_numpy(above)[:, None].clamp(min=1e-300)
        fields = loads * reach / total, reach, total * torch.from_numpy(ohms * passes) / reach.square()
        return cls(*(field[..., None] for field in fields))

    def solve(self, volts: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the line's [tiles, rows, n] volts, and the inputs' [tiles, n] mean weighted by `inflow`."""
        gathered = (self.inflow * volts).cumsum(1)
        return self.reach * _sum_from_below(self.ohms * gathered), gathered[:, -1]

    def through(self, matrix: Tensor) -> Tensor:
        """Folds the line's rise into a [tiles, rows, cols] `matrix` that acts on the inputs less it."""
        return matrix - self.inflow * _sum_from_below(self.ohms * (self.reach * matrix).cumsum(1))


def _sum_from_below(values: Tensor) -> Tensor:
    return values.flip(1).cumsum(1).flip(1)


class Expansion(NamedTuple):
    """The matrices that stand in for a batch of nonlinear crossbars.

    With x a row's volts v less the mean bit line's, and ḡ the weighted mean slope of the remainders:

        currents = v·M₀ + ḡ·(v·M₁) + curve₁(x)·M₂ + curve₂(x)·M₃ + … + lifted·lifts

    Attributes:
        matrices: [tiles, 2 + curves, cols, rows] siemens.
        lines: [tiles, rows, 6], the fields of `MeanLine`, each row's weight in ḡ, and that weight times a
            cosine and a sine along the line.
        lifts: [tiles, cols] amperes for each squared volt of `lifted`. They are 0 until they are fitted.
    """

    matrices: Tensor
    lines: Tensor
    lifts: Tensor
    curves: Curves

    @classmethod
    def of(cls, conductance: Tensor, amplitude: float, hardware: Hardware, parts: list[slice]) -> "Expansion":
        """Expands [tiles, rows, cols] float64 siemens into float32 terms, one of the `parts` at a time."""
        tiles, rows, cols = conductance.shape
        shapes = _main_shapes(conductance, hardware)
        matrices = torch.empty(tiles, 2 + shapes.shape[1], cols, rows, dtype=torch.float32)
        lines = torch.empty(tiles, rows, 6, dtype=torch.float32)

        def expand(part: slice) -> Tensor:
            slopes = secant(conductance[part], amplitude * _SLOPE_AT, hardware)
            patterns, across = _patterns(conductance[part], slopes, shapes, hardware)
            matrices[part], lines[part] = _terms(slopes, patterns, across, hardware)
            return (patterns[..., :2] * patterns[..., 1:2]).sum((0, 1, 2))

        linear, first = torch.stack(in_parallel(expand, parts)).sum(0).tolist()
        curves = Curves.of(shapes, linear / first if first else 0.0, hardware)
        return cls(matrices, lines, lines.new_zeros(tiles, cols), curves._replace(table=curves.table.float()))

    def like(self, tensor: Tensor, tiles: slice = slice(None)) -> "Expansion":
        """Returns the chosen `tiles`, in the dtype and on the device of `tensor`."""
        curves = self.curves._replace(table=self.curves.table.to(tensor))
        matrices, lines, lifts = (field[tiles].to(tensor) for field in self[:3])
        return Expansion(matrices, lines, lifts, curves)

    def lifted(self, volts: Tensor) -> Tensor:
        """The rows' weighted mean of x times the bit line's rise, [tiles, n], for [tiles, rows, n] volts.

        The rise lifts each transistor's source, which takes about that product from its cell's current.
        """
        *line, weight, _, _ = self.lines.split(1, 2)
        rise, _ = MeanLine(*line).solve(volts)
        return _lifted(weight, rise, volts - rise)

    def currents(self, volts: Tensor) -> tuple[Tensor, Tensor]:
        """Returns [tiles, cols, n] amperes and [tiles, n, 9] error symptoms for [tiles, rows, n] volts.

        Each symptom grows with the square of something that the expansion leaves out. The first is the
        vector's sum of squares, or infinite if the vector leaves the table.
        """
        *line, weight, cosine, sine = self.lines.split(1, 2)
        rise, mean = MeanLine(*line).solve(volts)
        x = volts - rise
        g, *curves = self.curves.at(x)
        weighted, gx = weight * g, g * x
        slope, power = weighted.sum(1), volts.square().sum(1)
        currents = self.matrices[:, 0] @ volts + self.lifts[..., None] * _lifted(weight, rise, x)[:, None]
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
            # Slopes that differ from one stretch of the line to another, whose errors do not average out.
            power * ((cosine * g).sum(1).square() + (sine * g).sum(1).square()),
        ]
        return currents, torch.stack(symptoms, 2)


def _lifted(weight: Tensor, rise: Tensor, x: Tensor) -> Tensor:
    return (weight * rise * x).sum(1)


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
    volts = _table_volts(hardware)[at]
    across, currents = _word_lines(conductance, volts, hardware)
    basis = torch.column_stack([torch.ones_like(volts), shapes[at]])
    remainders = (currents - slopes[..., None] * across) / volts
    return remainders @ torch.linalg.pinv(basis).T, (across[..., 0] / volts[0]).clamp(min=1e-6)


def _terms(slopes: Tensor, patterns: Tensor, across: Tensor, hardware: Hardware) -> tuple[Tensor, Tensor]:
    """Computes `Expansion.matrices` and `Expansion.lines` from the fitted patterns."""
    columns = (slopes > 0).any(1).sum(1, keepdim=True).clamp(min=1)
    line = MeanLine.of((slopes * across).sum(2) / columns, hardware)
    sources = torch.cat([slopes[..., None], patterns], 3)
    base, linear, *curves = _source_response(slopes, sources, hardware).unbind(1)

    # M₁ is what a change of slope does in the whole circuit, less what the mean bit line makes of it.
    change = patterns[..., 1] / across
    step = _NUDGE / (change.abs() / slopes.clamp(min=1e-300)).amax((1, 2), keepdim=True).clamp(min=1e-100)
    nudged = linear_response(slopes + step * change, linear_hardware(hardware))
    missed = (nudged - base) / step - line.through(curves[0])
    weight = line.reach * line.solve(torch.ones_like(line.reach))[0] * change.sum(2, keepdim=True).abs()
    weight /= weight.sum(1, keepdim=True).clamp(min=1e-300)
    angle = 2 * torch.pi * (weight.cumsum(1) - weight / 2)
    waves = (weight * (wave - (weight * wave).sum(1, keepdim=True)) for wave in (angle.cos(), angle.sin()))
    matrices = torch.stack([base + line.through(linear), missed, *curves], 1).mT
    return matrices, torch.cat([*line, weight, *waves], 2)
