"""Between weights and conductances.

An encoding is a list of significances, one for each of a weight's neighbouring bit lines. Their weighted
sum is the column's net current, which decodes as  gain × current − offset × (sum of the tile's voltages).
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._torch.tensors import is_differentiated
from ..circuit.hardware import Hardware, has_noisy_reads
from ..circuit.solver import native  # noqa: F401 (it loads the operator)


@dataclass(frozen=True)
class Code:
    """Weights as positions in a conductance window.

    Attributes:
        unit: [tiles, rows, cols], from 0 at the window's bottom to 1 at its top.
        base, extent: [tiles, width], the weight at net position 0 and its change up to net position 1.
    """

    unit: Tensor
    base: Tensor
    extent: Tensor


@dataclass(frozen=True)
class Encoding:
    """How weights map to cells. `cols` counts bit lines and `width` weights; values are siemens or amperes.

    A weight with several `slices` has that many runs of bit lines, each like the last but for a factor. Its
    cells then take only their `levels`: a count of evenly spaced ones, or a rising list in any unit.
    """

    significances: tuple[int, ...]
    slices: int = 1
    levels: int | Sequence[float] | None = None

    @classmethod
    def of(cls, hardware: Hardware) -> "Encoding":
        return cls(hardware.significances, hardware.weight_slices, hardware.levels)

    @property
    def within_slice(self) -> "Encoding":
        """The encoding of one slice alone, whose `net` is [..., width × slices]."""
        return Encoding(self.significances[-(len(self.significances) // self.slices) :])

    @property
    def between_slices(self) -> "Encoding":
        """The encoding that shifts and adds the slices' own nets."""
        return Encoding(self.significances[:: len(self.significances) // self.slices])

    def importance(self, like: Tensor) -> Tensor:
        """Returns how much an error on each bit line of [..., cols] values counts, [cols]."""
        return like.new_tensor(self.significances).abs().repeat(like.shape[-1] // len(self.significances))

    @property
    def common(self) -> int:
        """What remains in the net of a value that all the lines share. With none, no offset is needed."""
        return sum(self.significances)

    @property
    def swing(self) -> int:
        """The net's whole range, when each line has a range of one."""
        return sum(map(abs, self.significances))

    def for_variances(self) -> "Encoding":
        """Returns the encoding whose `net` adds up the lines' independent variances."""
        return Encoding(tuple(weight**2 for weight in self.significances))

    def by_weight(self, cells: Tensor) -> Tensor:
        """Groups [..., cols] values by weight, as [..., width, lines of a weight]."""
        return cells.unflatten(-1, (-1, len(self.significances)))

    def any_line(self, marked: Tensor) -> Tensor:
        """Marks the weights that have a cell among the [..., cols] `marked`, [..., width]."""
        return functools.reduce(torch.logical_or, self._lines(marked))

    def per_cell(self, columns: Tensor) -> Tensor:
        """Repeats each of [..., width] values on all the lines of its weight, [..., cols]."""
        return columns.repeat_interleave(len(self.significances), -1)

    def net(self, cells: Tensor) -> Tensor:
        """Sums each weight's lines by significance, [..., width]. It may share memory with `cells`."""
        return _weighted_sum(self._lines(cells), self.significances)

    def add_to_net(self, cells: Tensor, change: Tensor) -> Tensor:
        """Returns [..., cols] values whose net is greater by the [..., width] `change`."""
        cells = cells.clone()
        cells[..., :: len(self.significances)].add_(change, alpha=1 / self.significances[0])
        return cells

    def reach(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """The [..., width] least and greatest net of cells that lie between [..., cols] bounds."""
        bounds = zip(self._lines(low), self._lines(high), self.significances, strict=True)
        least, most = zip(*((a, b) if weight > 0 else (b, a) for a, b, weight in bounds), strict=True)
        return _weighted_sum(least, self.significances), _weighted_sum(most, self.significances)

    def reach_of_slices(self, low: Tensor, high: Tensor) -> Tensor:
        """Returns how far each slice can raise and lower the net of `low`, [..., width, slices, 2]."""
        extent = self.by_weight((high - low) * self.importance(low)).unflatten(-1, (self.slices, -1))
        return F.pad(extent, (0, 2 - extent.shape[-1]))

    def cells_for(self, net: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Returns the [..., cols] cells that give this `net` with the least current.

        Slices come as near as their levels allow, and pass no gradient. With one slice, the last line takes
        whatever is left, so it passes its bounds where `net` is out of reach.
        """
        if self.slices > 1:
            return low.lerp(high, self._digits_for(net - self.net(low), low, high))
        lows, highs, lines = self._lines(low), self._lines(high), []
        for line, weight in enumerate(self.significances[:-1]):
            later = _weighted_sum(lows[line + 1 :], self.significances[line + 1 :])
            lines.append(((net - later) / weight).clamp(lows[line], highs[line]))
            net = net - weight * lines[-1]
        return torch.stack([*lines, net / self.significances[-1]], -1).flatten(-2)

    def encode(self, weights: Tensor, signs: Tensor | None = None, *, by_column: bool = False) -> Code:
        """Maps [tiles, rows, width] weights linearly, with one scale for each tile or each column.

        A column whose [tiles, width] sign is -1 is mirrored within the same range.
        """
        # The range always holds zero, so that the digital offset cannot stand in for the weights.
        over = (1,) if by_column else (1, 2)
        low = weights.amin(over, keepdim=True).clamp(max=0).expand(-1, 1, weights.shape[2])
        high = weights.amax(over, keepdim=True).clamp(min=0).expand_as(low)
        base, extent = (low, high - low) if self.common else (torch.zeros_like(low), high.maximum(-low))
        extent = extent / sum(weight for weight in self.significances if weight > 0)
        top = self.per_cell(extent)
        if signs is not None:
            base = base.where(signs[:, None] > 0, high) if self.common else base
            extent = extent * signs[:, None]
        places = weights - base if signs is None else (weights - base) * signs[:, None]
        cells = self.cells_for(places, torch.zeros_like(top), top)
        unit = cells / top.clamp(min=torch.finfo(weights.dtype).tiny)
        if self.slices > 1 and is_differentiated(weights):
            # Digits have no slope, so for the gradient every slice moves as an unsliced cell would.
            smooth = self.within_slice.encode(weights, signs, by_column=by_column).unit
            each = self.within_slice.by_weight(smooth).repeat(1, 1, 1, self.slices).flatten(2)
            unit = unit.detach() + (each - each.detach())
        return Code(unit, base[:, 0], extent[:, 0])

    def scales(self, code: Code, bottom: float, span: Tensor) -> tuple[Tensor, Tensor]:
        """The gain and offset that decode a window of `span` [tiles, width] siemens above `bottom`."""
        gain = code.extent / span
        return gain, gain * (bottom * self.common) - code.base

    def _digits_for(self, change: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Returns each cell's digit as a position from 0 to 1 between its bounds, [..., cols]."""
        if isinstance(self.levels, int):
            places = torch.linspace(0, 1, self.levels, dtype=torch.float64)
        else:
            places = torch.tensor(self.levels, dtype=torch.float64)
            places = (places - places[0]) / (places[-1] - places[0])
        digits = nearest_digits(change, self.reach_of_slices(low, high), places)
        sides = (digits, -digits)[: len(self.significances) // self.slices]
        return places.take(torch.stack(sides, -1).relu_()).flatten(-3).to(low)

    def _lines(self, cells: Tensor) -> tuple[Tensor, ...]:
        return self.by_weight(cells).unbind(-1)


def _weighted_sum(lines: tuple[Tensor, ...], weights: tuple[int, ...]) -> Tensor:
    total = lines[0] if weights[0] == 1 else lines[0] * weights[0]
    for line, weight in zip(lines[1:], weights[1:], strict=True):
        total = total.add(line, alpha=weight)
    return total


def nearest_digits(change: Tensor, reach: Tensor, places: Tensor) -> Tensor:
    """Returns the [..., slices] digits nearest to `change`: a raising cell's state, or minus its partner's.

    Args:
        change: [...], what is wanted of each weight beyond its value with all healthy cells at their lowest.
        reach: [..., slices, 2], how far each slice can raise it and lower it.
        places: [states], rising from 0 to 1.
    """
    reach = reach.expand(*change.shape, -1, -1)
    plain = (each.detach().cpu().double().contiguous() for each in (change, reach, places))
    return torch.ops.torch_xbar.nearest_digits(*plain).view(reach.shape[:-1])


def strength_and_lift(new: Tensor, old: Tensor, rows: Tensor, encoding: Encoding) -> tuple[Tensor, Tensor]:
    """Fits  new ≈ strength × old + lift  to [tiles, rows, width] net siemens, on the marked `rows`.

    Both results are [tiles, 1, width]. Pairs get no lift.
    """

    def mean(values: Tensor) -> Tensor:
        return (values * rows).sum(1, keepdim=True) / rows.sum(1, keepdim=True).clamp(min=1)

    new_centre, old_centre = (mean(values) * bool(encoding.common) for values in (new, old))
    doubt = 1e-4 * old.square().mean() + 1e-300  # a column whose cells are all alike keeps its strength
    spread = old - old_centre
    strength = ((mean((new - new_centre) * spread) + doubt) / (mean(spread.square()) + doubt)).clamp(min=0.01)
    return strength, new_centre - strength * old_centre


def folds(hardware: Hardware) -> bool:
    """Whether a layer on this hardware is no more than a matrix of effective weights."""
    return hardware.linear and not (has_noisy_reads(hardware) or hardware.dac_bits or hardware.adc_bits)


def effective_weights(
    response: Tensor, encoding: Encoding, gain: Tensor, offset: Tensor, coefficients: Tensor | None = None
) -> Tensor:
    """Returns the [tiles, rows, width] weights that transfer matrices give, in word-line order."""
    net = encoding.net(response) if coefficients is None else encoding.net(response) + coefficients
    return torch.addcmul(-offset[:, None], net, gain[:, None])
