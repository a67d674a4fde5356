"""The solver's derivatives, for autograd and `torch.func`. csrc/solver/adjoint.h has the method.

Conductances are [crossbars, rows, cols], voltages [crossbars, rows, vectors] and currents
[crossbars, cols, vectors].
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..._torch.tensors import carries_derivatives, forward_mode, under_legacy_vmap
from ..hardware import Hardware
from . import native

# Second derivatives are central differences of exact gradients, over this share of each full scale.
_NUDGE = 1e-4


@dataclass(frozen=True)
class _Circuit:
    """`transfers` says that the cells are ohmic and the voltages are constant unit vectors."""

    hardware: Hardware
    transfers: bool = False


def with_exact_gradient(
    currents: Tensor, conductance: Tensor, voltages: Tensor, hardware: Hardware
) -> Tensor:
    """Attaches the exact gradient to `currents`, which were solved without one."""
    if not (carries_derivatives(conductance) or carries_derivatives(voltages)):
        return currents
    # Copies, since the caller may change its own before the backward pass.
    return _Solved.apply(conductance.clone(), voltages.clone(), currents, _Circuit(hardware))


def transfer_with_gradient(matrices: Tensor, conductance: Tensor, hardware: Hardware) -> Tensor:
    """Attaches the exact gradient to [crossbars, rows, cols] transfer matrices."""
    if not carries_derivatives(conductance):
        return matrices
    drive = native.unit_vectors(conductance)
    return _Solved.apply(conductance.clone(), drive, matrices.mT, _Circuit(hardware, transfers=True)).mT


class _OfCircuit(torch.autograd.Function):
    """A function of conductances, voltages, a tensor shaped like the currents, and a `_Circuit`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        *tensors, ctx.circuit = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)


class _Solved(_OfCircuit):
    generate_vmap_rule = True

    @staticmethod
    def forward(conductance: Tensor, voltages: Tensor, currents: Tensor, circuit: _Circuit) -> Tensor:
        return currents.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        conductance, voltages, _ = ctx.saved_tensors
        return *_adjoint(conductance, voltages, upstream, ctx.circuit), None, None

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor) -> Tensor:
        # Forward mode is off in here, which would hide the curvature from an outer level of it.
        with forward_mode(True):
            conductance, voltages = (forward_ad.unpack_dual(each).primal for each in ctx.saved_tensors[:2])
            return _change_of_currents(conductance, voltages, changes[0], changes[1], ctx.circuit)


class _Adjoint(_OfCircuit):
    @staticmethod
    def forward(
        conductance: Tensor, voltages: Tensor, upstream: Tensor, circuit: _Circuit
    ) -> tuple[Tensor, Tensor]:
        if not upstream.numel():
            return torch.zeros_like(conductance), torch.zeros_like(voltages)
        # The solve is linear in `upstream`, and at unit size nothing underflows. NaN is put back afterwards.
        finite = upstream.nan_to_num(0, 0, 0)
        size, spoilt = finite.abs().amax((1, 2), keepdim=True), (upstream * 0).sum(1, keepdim=True)
        unit = finite.div_(size.where(size > 0, 1))
        if circuit.transfers:
            by_siemens = native.transfer_adjoint(conductance, unit.mT, circuit.hardware)
            by_volts = torch.zeros_like(voltages)
        else:
            by_siemens, by_volts = native.run_adjoint(conductance, voltages, unit, circuit.hardware)
            by_volts.mul_(size + spoilt)
        return by_siemens.mul_(size + spoilt.sum(2, keepdim=True)), by_volts

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[tuple[Tensor, ...], int]:
        stacks = [
            each.expand(info.batch_size, *each.shape) if dim is None else each.movedim(dim, 0)
            for each, dim in zip(args[:3], dims, strict=False)
        ]
        return _of_stacks(stacks, args[3]), 0

    @staticmethod
    def backward(ctx: Any, cells: Tensor, volts: Tensor) -> tuple[Tensor | None, ...]:
        conductance, voltages, _ = ctx.saved_tensors
        by_upstream = _change_of_currents(conductance, voltages, cells, volts, ctx.circuit)
        return *_change_of_gradients(ctx, cells, volts), by_upstream, None

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor) -> tuple[Tensor, ...]:
        direct = _Adjoint.apply(*ctx.saved_tensors[:2], changes[2], ctx.circuit)
        return tuple(map(torch.add, direct, _change_of_gradients(ctx, changes[0], changes[1])))


def _adjoint(*args: Any) -> tuple[Tensor, ...]:
    """Applies `_Adjoint`, also under the older vmap of `vectorize=True`, which skips its vmap rule."""
    return under_legacy_vmap(lambda stacks: _of_stacks(stacks, args[3]), args[:3]) or _Adjoint.apply(*args)


def _of_stacks(stacks: list[Tensor], circuit: _Circuit) -> tuple[Tensor, ...]:
    """Applies `_Adjoint` to tensors with an extra leading dimension, treated as more crossbars."""
    gradients = _Adjoint.apply(*(each.flatten(0, 1) for each in stacks), circuit)
    return tuple(each.unflatten(0, stacks[0].shape[:2]) for each in gradients)


def _change_of_currents(
    conductance: Tensor, voltages: Tensor, cells: Tensor, volts: Tensor, circuit: _Circuit
) -> Tensor:
    """Returns the currents' derivative along (`cells`, `volts`): an adjoint solve per vector and column."""
    vectors, cols = voltages.shape[2], conductance.shape[2]
    # Each vector gets a crossbar of its own, since the gradient by a crossbar's cells sums over its vectors.
    alone = conductance.repeat_interleave(vectors, 0), voltages.mT.flatten(0, 1)[..., None]
    columns = []
    for unit in torch.eye(cols, dtype=voltages.dtype, device=voltages.device):
        gradients = _adjoint(*alone, unit[:, None].expand(len(alone[0]), -1, -1), _Circuit(circuit.hardware))
        by_siemens, by_volts = (each.unflatten(0, (len(voltages), vectors)) for each in gradients)
        columns.append((by_siemens * cells[:, None]).sum((2, 3)) + (by_volts[..., 0] * volts.mT).sum(2))
    return torch.stack(columns, 1)


def _change_of_gradients(ctx: Any, cells: Tensor, volts: Tensor) -> tuple[Tensor, ...]:
    """Returns the derivative of the adjoint's two results along (`cells`, `volts`)."""
    conductance, voltages, upstream = (each.double() for each in ctx.saved_tensors)
    hardware, volts = ctx.circuit.hardware, volts.double()
    if hardware.memristor.conductance_limits(hardware.v_read)[0] > 0:  # no state lies near an open cell
        cells = cells * (conductance > 0)
    size = (cells.abs().max() / hardware.g_on).maximum(volts.abs().max() / hardware.v_read)
    step = _NUDGE / size.clamp(min=1e-200)
    above, below = (
        _adjoint(conductance + nudge * cells.double(), voltages + nudge * volts, upstream, ctx.circuit)
        for nudge in (step, -step)
    )
    return tuple(((high - low) / (2 * step)).to(cells.dtype) for high, low in zip(above, below, strict=True))
