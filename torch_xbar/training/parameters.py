"""The parameters that `tune` trains in one layer.

`CellParameters` move the cells before they are written, and `DigitalParameters` what is digital after that.
Weights are in units of their output's rms weight, so that one learning rate suits every layer.
"""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from ..circuit.solver.linearise import conductance_for, secant
from ..mapping.ir_drop import LoadedCells, settle
from ..mapping.layout import Inputs, Layout, Substrate
from ..mapping.methods.fit.states import States
from ..mapping.plan import Plan
from ..mapping.tiling import Tiling, unshuffled
from .cell_noise import CellNoise

# A column's centre moves all of its weights the same way, so it takes smaller steps.
_CENTRE_STEP = 0.3
_LEVEL_ROUNDS = 3
# A weight between two levels flips for ever. So each is pinned at a moment in this part of the training, and
# the rest make up for it.
_PINNING, _LATELY = (0.5, 0.95), 0.1


class Frame:
    """Where a layer's [tiles, rows, width] weights go in its matrix, and their units.

    Attributes:
        unit: [tiles, 1, width], the rms of the [groups, inputs, outputs] `matrix` that each column adds to.
        input_norm: [tiles, 1, 1], the rms length of the inputs that each tile gets.
    """

    def __init__(self, matrix: Tensor, tiling: Tiling, order: Tensor, inputs: Inputs) -> None:
        self.device, matrix = matrix.device, matrix.cpu().float()
        vectors = inputs.vectors.unflatten(0, (tiling.groups, -1))
        places = torch.arange(order.numel() * tiling.width).view(*order.shape, -1)
        index = tiling.merge(unshuffled(places, order))
        self.unit = _floored(matrix.square().mean(1).flatten())[tiling.output_index][:, None]
        self.input_norm = (
            tiling.spread(inputs.vectors.square().mean(1, keepdim=True)).sum(1, keepdim=True).sqrt()
        )
        deviation = _floored((matrix.mT @ vectors).var(2, correction=0).flatten())
        self._index, self._unit, self._mean, self._deviation = (
            each.to(self.device) for each in (index, self.unit, vectors.mean(2)[:, None], deviation)
        )

    def matrix(self, tiles: Tensor) -> Tensor:
        """Gathers [groups, inputs, outputs] weights from tiles that count in `unit`."""
        return (tiles * self._unit).flatten().index_select(0, self._index.flatten()).view(self._index.shape)

    def shift(self, parameter: Tensor, change: Tensor) -> Tensor:
        """Returns the outputs' shifts, less what the weights' `change` does to the mean input.

        Rectified inputs have a large mean, which would otherwise swamp every weight's gradient.
        """
        return parameter * self._deviation - (self._mean @ change).flatten()

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float32, device=self.device, requires_grad=True)


class CellParameters:
    """Trainable cells. A weight is  unit × (exp(stretch) × place + centre),  within its cells' reach."""

    def __init__(
        self, start: Layout, shift: Tensor, substrate: Substrate, frame: Frame, rng: np.random.Generator
    ) -> None:
        self._start, self.substrate, self._frame = start, substrate, frame
        self._occupied = substrate.occupied(start.order)
        self._cells = LoadedCells.of(substrate, substrate.measured_gain)
        self._cells.solve(secant(start.target, substrate.amplitude, substrate.hardware))
        self._states = States.of(substrate)
        self._gain, self._offset = (each[:, None] / frame.unit for each in (start.gain, start.offset))
        # A column with no gain holds only zeros, whatever its cells are.
        self._per_place = torch.where(self._gain.abs() > 1e-20, 1 / self._gain, 0)
        self._places = self._working(self._gain * start.ideal - self._offset).requires_grad_()
        self._first, self._first_shift = frame.matrix(self._places.detach()), self._working(shift)
        self._stretch, self._centre = (frame.zeros(*self._gain.shape) for _ in range(2))
        self._shift = frame.zeros(len(shift))
        self._progress, self._lately = 0.0, self._places.detach().clone()
        self._pinned_at: Tensor | None = None
        if self._states is not None and self._states.discrete:
            moments = torch.from_numpy(rng.uniform(*_PINNING, self._places.shape))
            self._pinned_at = self._working(moments.masked_fill_(self._compensated, torch.inf))
        self._follow_cells()

    def parameters(self) -> list[Tensor]:
        return [self._places, self._stretch, self._centre, self._shift]

    def weights(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """The [groups, inputs, outputs] matrix and its shift. With a `generator`, rounded and noisy."""
        places, gain, read = self._places, self._stretch.exp(), None
        if self._cell_noise is not None and generator is not None:
            written, read = self._cell_noise.draw(places, generator)
            places = places + written
        matrix = self._frame.matrix(torch.addcmul(self._centre * self._centre_step, places, gain))
        shift = self._first_shift + self._frame.shift(self._shift, matrix - self._first)
        return matrix if read is None else matrix + self._frame.matrix(read * gain), shift

    def constrain(self, progress: float) -> None:
        """Clamps the weights after a step, and pins more to their levels as `progress` goes from 0 to 1."""
        places = self._places.detach().clamp_(self._low, self._high)
        if self._cell_noise is not None and self._pinned_at is not None:
            # A weight is pinned to the level where it has lately spent most of its time.
            lately = self._lately.lerp(
                self._cell_noise.rounded(places), min(1, (progress - self._progress) / _LATELY)
            )
            self._lately = self._lately.where(self._pinned_at < self._progress, lately)
            places.copy_(self._cell_noise.rounded(self._lately).where(self._pinned_at < progress, places))
        self._progress = progress

    def solve(self) -> None:
        """Sets the cells as the weights now are, to see how far each can reach through the wires."""
        self._aim()
        self._follow_cells()

    def layout(self) -> tuple[Layout, Tensor]:
        """What to write, and the shift that goes with it."""
        start, cells, substrate = self._start, self._cells, self.substrate
        ideal = self._ideal()
        if self._states is not None and self._states.discrete:
            for _ in range(_LEVEL_ROUNDS):
                self._aim()
            ideal = ideal.where(self._compensated, cells.net())
            self._places.detach().copy_(self._gain * ideal - self._offset)
        else:
            settle(self._aim)
        stretch, centre = (_physical(each)[:, 0] for each in (self._stretch.exp(), self._centre))
        layout = dataclasses.replace(
            start,
            target=conductance_for(cells.slopes, substrate.amplitude, substrate.hardware),
            ideal=ideal,
            gain=start.gain * stretch,
            offset=start.offset * stretch - centre * self._centre_step * self._frame.unit[:, 0],
            span=(start.span / stretch).clamp(max=1),
            defect_error=ideal - cells.net(),
        )
        return layout, _physical(self.weights(None)[1])

    @property
    def _compensated(self) -> Tensor:
        assert self._start.compensated is not None
        return self._start.compensated

    @property
    def _centre_step(self) -> float:
        """A pair has no offset, and must not gain one."""
        return _CENTRE_STEP * bool(self.substrate.encoding.common)

    def _working(self, values: Tensor) -> Tensor:
        return values.float().to(self._frame.device)

    def _ideal(self) -> Tensor:
        net = (_physical(self._places) + self._offset) * self._per_place
        return net.where(self._per_place != 0, self._start.ideal)

    def _aim(self) -> float:
        snap = None if self._states is None else self._states.snap(*self.substrate.limits)
        return self._cells.aim(self._ideal(), self._occupied, snap)

    def _follow_cells(self) -> None:
        ends = [
            self._gain * end - self._offset for end in self.substrate.encoding.reach(*self._cells.reach())
        ]
        low, high = torch.minimum(*ends), torch.maximum(*ends)
        free = self._compensated & (self._per_place != 0)
        self._low = self._working(low.masked_fill_(free, -torch.inf))
        self._high = self._working(high.masked_fill_(free, torch.inf))
        self._places.detach().clamp_(self._low, self._high)
        self._cell_noise = self._states and CellNoise(
            self._cells,
            self.substrate,
            self._states,
            self._gain,
            self._offset,
            free,
            self._frame.input_norm,
            self._frame.device,
        )


class DigitalParameters:
    """Changes to a written `plan`: each column's gain, each output's shift, and any free coefficients."""

    def __init__(self, plan: Plan, effective: Tensor, frame: Frame) -> None:
        """`effective` is [tiles, rows, width], the weights that the plan gives."""
        self._plan, self._frame = plan, frame
        self._effective = (effective / frame.unit).float().to(frame.device)
        self._free = torch.zeros((), dtype=torch.bool, device=frame.device)
        if plan.has_free_terms and plan.compensated is not None:
            self._free = (plan.compensated & (plan.gain[:, None].abs() > 1e-20)).to(frame.device)
        self._stretch, self._shift = frame.zeros(*frame.unit.shape), frame.zeros(len(plan.shift))
        self._places = frame.zeros(*self._free.shape)

    def parameters(self) -> list[Tensor]:
        return [self._places, self._stretch, self._shift]

    def weights(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """What they add to the layer's [groups, inputs, outputs] matrix and to its shift."""
        change = self._frame.matrix(self._effective * self._stretch.expm1() + self._places * self._free)
        return change, self._frame.shift(self._shift, change)

    def constrain(self, progress: float) -> None:
        """Digital terms have no bounds."""

    def solve(self) -> None:
        """The cells stay as they are."""

    def plan(self) -> Plan:
        plan, stretch = self._plan, _physical(self._stretch.exp())[:, 0]
        gain, shift = plan.gain * stretch, plan.shift + _physical(self.weights(None)[1])
        plan = dataclasses.replace(plan, gain=gain, offset=plan.offset * stretch, shift=shift, matrix=None)
        if plan.coefficients is not None and plan.constant is not None:
            added = _physical(self._places) * self._frame.unit / gain[:, None]
            plan.coefficients = plan.coefficients + added.where(self._free.cpu(), 0)
            plan.constant = plan.constant / stretch
        return plan


def _physical(values: Tensor) -> Tensor:
    return values.detach().cpu().double()


def _floored(squares: Tensor) -> Tensor:
    """Returns the square roots, none of them far below the others or zero."""
    return (squares + 0.01 * squares.mean()).sqrt().clamp(min=1e-18)
