"""How a crossbar's output currents change with the resistances of its wires, drivers and amplifiers."""

import torch
from torch import Tensor

from ..._util.threads import slices
from ..hardware import Hardware, mirrored
from . import native, solve, solve_nodes

# The settings, in the order of `native.wires`.
RESISTANCES = ("r_wire", "r_wire_bit", "r_in", "r_out")
# Cells times vectors whose nodes are held at once.
_NODES = 1 << 22
# The step of a difference, as a share of the ohms at which a resistance would matter greatly.
_NUDGE = 1e-4


def wire_gradient(conductance: Tensor, volts: Tensor, hardware: Hardware) -> Tensor:
    """Returns the derivatives of the currents by the four `RESISTANCES`, [n, cols, 4] amperes an ohm.

    `conductance` is one crossbar's float64 [rows, cols] siemens, and `volts` is [n, rows].
    """
    if not hardware.linear:
        return _by_differences(conductance, volts, hardware)
    # By Tellegen's theorem, an output's derivative by a resistor is minus its current, times the current
    # that would flow back through it if that output were driven with one volt.
    cols, step = conductance.shape[1], max(1, _NODES // conductance.numel())
    gradient, units = volts.new_empty(len(volts), cols, 4), torch.eye(cols, dtype=volts.dtype).flip(1)
    for outputs in slices(cols, step):
        back = solve_nodes(conductance.flip(0, 1).T, units[outputs], mirrored(hardware)).cell_current
        backward = _branch_currents(back.flip(1, 2).mT)
        for vectors in slices(len(volts), step):
            forward = _branch_currents(solve_nodes(conductance, volts[vectors], hardware).cell_current)
            products = [own @ other.T for own, other in zip(forward, backward, strict=True)]
            gradient[vectors, outputs] = -torch.stack(products, 2)
    return gradient


def _branch_currents(cells: Tensor) -> list[Tensor]:
    """Takes [n, rows, cols] amperes through the cells to the [n, resistors] of each of the `RESISTANCES`."""
    word, bit = cells.flip(2).cumsum(2), cells.cumsum(1)
    return [word[..., :-1].flatten(1), bit[:, :-1].flatten(1), word[..., -1], bit[:, -1]]


def ohms_that_matter(conductance: Tensor) -> Tensor:
    """The four `RESISTANCES` that would each take about half of the current, for [..., rows, cols] cells."""
    rows, cols = conductance.shape[-2:]
    return 1 / (conductance.mean() * conductance.new_tensor([cols**2 / 3, rows**2 / 3, cols, rows]))


def _by_differences(conductance: Tensor, volts: Tensor, hardware: Hardware) -> Tensor:
    """Nonlinear cells would need an adjoint for each vector and output. Eight solves are good to 1e-6."""
    columns, nudges = [], (_NUDGE * ohms_that_matter(conductance)).tolist()
    hardware = hardware.replace(r_wire_bit=hardware.r_bit)
    for name, ohms, nudge in zip(RESISTANCES, native.wires(hardware), nudges, strict=True):
        low, high = max(0, ohms - nudge), ohms + nudge
        below, above = (solve(conductance, volts, hardware.replace(**{name: end})) for end in (low, high))
        columns.append((above - below) / (high - low))
    return torch.stack(columns, 2)
