"""Plans a layer a few columns of tiles at a time, so that a large one needs little more than its result."""

import dataclasses
import threading
from collections.abc import Callable

import numpy as np
from torch import Tensor

from .._threads import in_parallel
from ..circuit.hardware import Hardware
from .digital_terms import Shortfall
from .drive import Drive
from .layout import Inputs, Substrate
from .least_squares import Correlations
from .mitigation import Mitigation
from .plan import Plan, plan_piece
from .sparse_tiles import SparseTiles
from .tiling import Piece, Tiling

# From this many weights on, compensation's coefficients are kept without their zeros.
_SPARSE_FROM = 1 << 24


def plan_layer(
    matrix: Tensor,
    stuck: Tensor,
    tiling: Tiling,
    hardware: Hardware,
    mitigation: Mitigation,
    inputs: Inputs | None,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Plan:
    """Plans [groups, inputs, outputs] weights around a stuck map, which it may overwrite.

    `advance` is told each number of weights done.
    """
    write_rng, input_rng = rng.spawn(2)
    drive, pieces = Drive.of(inputs, tiling, hardware, input_rng), tiling.pieces()
    correlations = Correlations(inputs, tiling) if "fit" in mitigation and inputs is not None else None

    def plan(piece: Piece, methods: Mitigation, own_rng: np.random.Generator) -> Plan:
        own_inputs = inputs
        if inputs is not None and inputs.wanted is not None:
            wanted = inputs.wanted.unflatten(0, (tiling.groups, -1))[:, piece.outputs].flatten(0, 1)
            own_inputs = dataclasses.replace(inputs, wanted=wanted)
        substrate = Substrate(piece.tiling, hardware, stuck[piece.tiles], drive.amplitude)
        weights = matrix[..., piece.outputs].contiguous()
        return plan_piece(weights, substrate, methods, drive, own_inputs, correlations, own_rng, advance)

    if len(pieces) == 1:
        return plan(pieces[0], mitigation, write_rng)
    # The budget is the layer's, and goes where the defects are.
    defective = in_parallel(
        lambda p: int(Substrate(p.tiling, hardware, stuck[p.tiles], 0).defective.sum()), pieces
    )
    allowed, rngs = mitigation.budget * tiling.weights / max(1, sum(defective)), write_rng.spawn(len(pieces))
    whole = _Assembly(tiling, stuck)

    def add(index: int) -> Shortfall | None:
        piece = pieces[index]
        budget = min(1, allowed * defective[index] / piece.tiling.weights)
        part = plan(piece, dataclasses.replace(mitigation, budget=budget), rngs[index])
        whole.add(piece, part)
        return part.shortfall

    shortfalls = in_parallel(add, range(len(pieces)))
    return Plan(tiling, **whole.fields, shortfall=_pooled(shortfalls, pieces, tiling))


class _Assembly:
    """The fields of a layer's `Plan`. Its conductances take the place of the stuck map, piece by piece."""

    def __init__(self, tiling: Tiling, stuck: Tensor) -> None:
        self._tiling, self._adding = tiling, threading.Lock()
        self.fields: dict = {"conductance": stuck, "shift": stuck.new_empty(tiling.groups * tiling.outputs)}

    def add(self, piece: Piece, part: Plan) -> None:
        tiling = self._tiling
        for name, values in vars(part).items():
            if not isinstance(values, Tensor):
                continue
            if name == "shift":
                self.fields[name].view(tiling.groups, -1)[:, piece.outputs] = values.view(tiling.groups, -1)
            elif name == "matrix":
                self._field(name, tiling.empty_matrix, values.dtype)[..., piece.outputs] = values
            elif name == "coefficients" and tiling.weights >= _SPARSE_FROM:
                whole = self._field(name, SparseTiles, [None] * tiling.count, values.shape[1:])
                for tile, entry in zip(piece.tiles.tolist(), SparseTiles.of(values).entries, strict=True):
                    whole.entries[tile] = entry
            elif values.dim():
                self._field(name, values.new_empty, tiling.count, *values.shape[1:])[piece.tiles] = values
            else:
                self.fields[name] = values

    def _field(self, name: str, new: Callable, *arguments: object):  # type: ignore[no-untyped-def]
        with self._adding:
            if name not in self.fields:
                self.fields[name] = new(*arguments)
            return self.fields[name]


def _pooled(shortfalls: list[Shortfall | None], pieces: list[Piece], tiling: Tiling) -> Shortfall | None:
    shares = [
        (short, piece.tiling.weights / tiling.weights)
        for short, piece in zip(shortfalls, pieces, strict=True)
        if short
    ]
    if not shares:
        return None
    squared_error = sum(short.error**2 * share for short, share in shares)
    return Shortfall(sum(short.defective * share for short, share in shares), squared_error**0.5)
