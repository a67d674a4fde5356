"""A cell from measured I-V curves. `Tabulated` in `csrc/solver/cells.h` reads the same table."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..._util.settings import check_all, setting
from .tables import SLACK, Column, Numbers, Rows, check_covers, check_lengths

# The cleaned curves' steps on each side of zero volts.
STEPS = 512
_MOST_STATES = 1024


@dataclass(frozen=True, repr=False)
class IVTable:
    """A memristor whose curve at each conductance lies between those of two measured states.

    A noisy curve is smoothed, its current at 0 V is taken off, and a side that was not measured mirrors the
    other. Beyond the lowest and the highest state, as for a stuck cell, that state's curve is scaled.

    Attributes:
        volts: [points], in rising order, up to at least `v_read`.
        amperes: [states, points], in any order of states. At `v_read` they must span `1/r_off` to `1/r_on`.
    """

    volts: Column = setting(Numbers(unit="V", signed=True, rising=True, fewest=3, largest=20))
    amperes: Rows = setting(Numbers(unit="A", rows=True, signed=True, fewest=3, largest=0.1))
    kind: ClassVar[str] = "table"

    def __post_init__(self) -> None:
        check_all(self)
        if len(self.amperes) > _MOST_STATES:
            raise ValueError(f"amperes has {len(self.amperes):,} states; the limit is {_MOST_STATES:,}")
        for row in self.amperes:
            check_lengths("an IVTable", "volts", len(self.volts), **{"amperes in a state's row": row})
        _curves(self)

    def __repr__(self) -> str:
        return f"IVTable({len(self.amperes)} states, {self.volts[0]:g} to {self.volts[-1]:g} V)"

    @property
    def reach(self) -> float:
        """The largest volts that were measured."""
        return max(-self.volts[0], self.volts[-1])

    def states(self, v_read: float) -> list[float]:
        """The siemens of the measured states at `v_read`, in rising order."""
        return _states(self, v_read)[0][1:-1].tolist()

    def current(self, conductance: Tensor, v: Tensor, v_read: float) -> Tensor:
        """Amperes through cells of `conductance` siemens with `v` volts across them."""
        dtype = torch.promote_types(conductance.dtype, v.dtype)
        known, curves = (torch.from_numpy(x).to(dtype).to(v.device) for x in _states(self, v_read))
        state = torch.bucketize(conductance.to(dtype).contiguous(), known[1:-1])
        share = (conductance - known[state]) / known.diff()[state]
        distance, outward = v * (STEPS / self.reach), torch.where(v < 0, -1, 1)
        step = (distance.detach().abs().nan_to_num(0).clamp(max=STEPS - 1)).long()
        place = state * curves.shape[1] + STEPS + outward * step
        near, far = (
            curves.take(index) * (1 - share) + curves.take(index + curves.shape[1]) * share
            for index in (place, place + outward)
        )
        return near + (far - near) * (distance * outward - step)

    def conductance_limits(self, v_read: float) -> tuple[float, float]:
        return 0.0, math.inf

    def check_range(self, name: str, span: tuple[float, float], v_read: float) -> None:
        if v_read > self.reach * (1 + SLACK):
            raise ValueError(f"{self} stops short of v_read ({v_read:g} V); lower that, or measure further")
        if v_read < self.reach * 8 / STEPS:
            raise ValueError(f"{self} goes too far beyond v_read ({v_read:g} V); cut it, or check its unit")
        hint = ". For one shape at every conductance, give that curve twice, scaled" * (
            len(self.amperes) == 1
        )
        check_covers(f"at v_read, {self}", self.states(v_read), span, hint)

    def spice_functions(self, v_read: float, reach: float) -> list[str]:
        """Lines that define each state's curve up to `reach` volts, for `spice` to use."""
        steps = min(STEPS, math.ceil(reach / self.reach * STEPS) + 1)
        used = slice(STEPS - steps, STEPS + steps + 1)
        volts, lines = _volts(self)[used].tolist(), []
        for state, curve in enumerate(_states(self, v_read)[1][1:-1, used].tolist()):
            points = ", ".join(f"{v!r}, {i!r}" for v, i in zip(volts, curve, strict=True))
            lines.append(f".func state{state}(x) {{pwl(x, {points})}}")
        return lines

    def spice(self, conductance: float, v: str, v_read: float) -> str:
        known = self.states(v_read)
        nearest = min(max(conductance, known[0]), known[-1])
        shares = [float(np.interp(nearest, known, one)) * conductance / nearest for one in np.eye(len(known))]
        return "+".join(f"{share!r}*state{state}({v})" for state, share in enumerate(shares) if share)


def _volts(table: IVTable) -> np.ndarray:
    return np.arange(-STEPS, STEPS + 1) * (table.reach / STEPS)


@functools.lru_cache(32)
def _curves(table: IVTable) -> np.ndarray:
    from .iv_cleaning import cleaned  # its parts of SciPy would slow every start

    curves = []
    for state, amperes in enumerate(table.amperes):
        try:
            curves.append(cleaned(np.array(table.volts), np.array(amperes), STEPS))
        except ValueError as error:
            raise ValueError(f"the I-V curve of state {state}: {error}") from None
    return np.stack(curves)


@functools.lru_cache(32)
def _states(table: IVTable, v_read: float) -> tuple[np.ndarray, np.ndarray]:
    """[states + 2] rising siemens and their curves. An open cell and twice the last state do the scaling."""
    curves, volts = _curves(table), _volts(table)
    read_at = min(v_read, table.reach)
    known = np.array([np.interp(read_at, volts, curve) for curve in curves]) / read_at
    order = known.argsort()
    for same in np.flatnonzero(np.diff(known[order]) < 1e-5 * known[order][1:])[:1]:
        first, second = sorted(order[same : same + 2])
        raise ValueError(f"states {first} and {second} of {table} conduct the same at v_read; leave one out")
    known, curves = (np.concatenate([0 * x[:1], x, 2 * x[-1:]]) for x in (known[order], curves[order]))
    return known, curves


@functools.lru_cache(32)
def solver_table(table: IVTable, v_read: float) -> np.ndarray:
    """The `Table` of `csrc/solver/problem.h`."""
    (known, curves), volts = _states(table, v_read), _volts(table)
    typical = round(v_read / 3 / table.reach * STEPS) + 1
    slopes = (curves[:, STEPS + typical] - curves[:, STEPS - typical]) / (2 * volts[STEPS + typical])
    return np.column_stack([known, slopes, curves - slopes[:, None] * volts])
