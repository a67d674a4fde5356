"""Cell models, by formula or from measured I-V curves. The solver's copies are in `csrc/solver/cells.h`.

A memristor's conductance G is its current over its voltage at `v_read`. G = 0 is an open cell.
"""

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..._util.settings import Number, check_all, setting
from .tables import SLACK, Column, Numbers, Rows, check_covers, check_lengths

# The steps of a cleaned I-V curve on each side of zero volts.
_STEPS = 512
_MOST_STATES = 1024


@dataclass(frozen=True)
class Ohmic:
    """A linear resistor: `G·v`."""

    kind: ClassVar[str] = "ohmic"

    def current(self, conductance: Tensor, v: Tensor, v_read: float) -> Tensor:
        """Amperes through cells of `conductance` siemens with `v` volts across them."""
        return conductance * v

    def conductance_limits(self, v_read: float) -> tuple[float, float]:
        """The siemens between which the model describes a device."""
        return 0.0, math.inf


@dataclass(frozen=True)
class Sinh:
    """A tunnelling-like cell: `G·v_read·sinh(v/v0) / sinh(v_read/v0)`.

    Attributes:
        v0: Volts. The smaller it is, the more nonlinear the cell.
    """

    v0: float = setting(Number(unit="V", above=True))
    kind: ClassVar[str] = "sinh"

    def __post_init__(self) -> None:
        check_all(self)

    def current(self, conductance: Tensor, v: Tensor, v_read: float) -> Tensor:
        return conductance * self._volts(v_read) * torch.sinh(v / self.v0)

    def conductance_limits(self, v_read: float) -> tuple[float, float]:
        if v_read > 40 * self.v0:
            raise ValueError(f"v0 must be at least v_read / 40 = {v_read / 40:g} V, not {self.v0:g}")
        return 0.0, math.inf

    def spice(self, conductance: float, v: str, v_read: float) -> str:
        """The current as a SPICE expression of the voltage expression `v`."""
        return f"{conductance * self._volts(v_read)!r}*sinh({v}/{self.v0!r})"

    def _volts(self, v_read: float) -> float:
        return v_read / math.sinh(v_read / self.v0)


@dataclass(frozen=True)
class TaOx:
    """A tantalum-oxide cell: `v·(y·g_m + (1−y)·a·exp(b·√|v|))`, its state `y` following from G.

    Attributes:
        g_m: Siemens of the fully formed metallic channel.
        a: Siemens of the insulating phase near zero volts. The default is this project's choice.
        b: The insulating phase's nonlinearity, per square root of a volt.
    """

    g_m: float = setting(Number(unit="S", above=True), 0.025)
    a: float = setting(Number(unit="S"), 7.2e-8)
    b: float = setting(Number(unit="1/√V", high=100), 4.7)
    kind: ClassVar[str] = "taox"

    def __post_init__(self) -> None:
        check_all(self)

    def current(self, conductance: Tensor, v: Tensor, v_read: float) -> Tensor:
        floor, _ = self.conductance_limits(v_read)
        state = (conductance - floor) / (self.g_m - floor)
        # The clamp keeps the root's gradient finite at zero volts.
        insulating = self.a * torch.exp(self.b * v.abs().clamp(min=1e-30).sqrt())
        return v * (state * self.g_m + (1 - state) * insulating) * (conductance > 0)

    def conductance_limits(self, v_read: float) -> tuple[float, float]:
        return self.a * math.exp(self.b * math.sqrt(v_read)), self.g_m

    def spice(self, conductance: float, v: str, v_read: float) -> str:
        floor, _ = self.conductance_limits(v_read)
        state = (conductance - floor) / (self.g_m - floor)
        # The 1e-30 keeps SPICE's derivative of the root finite at zero volts.
        return f"{v}*({state * self.g_m!r}+{(1 - state) * self.a!r}*exp({self.b!r}*sqrt(abs({v})+1e-30)))"


@dataclass(frozen=True)
class Transistor:
    """A level-1 NMOS between each memristor and its bit line. The defaults are this project's choice.

    Attributes:
        v_gate: Volts on the select line.
        v_th: Threshold volts.
        gain: Transconductance parameter times width over length, in A/V².
    """

    v_gate: float = setting(Number(unit="V", low=-math.inf), 5.0)
    v_th: float = setting(Number(unit="V", low=-math.inf), 0.7)
    gain: float = setting(Number(unit="A/V²", above=True), 1e-3)

    def __post_init__(self) -> None:
        check_all(self)
        if self.v_gate <= self.v_th:
            raise ValueError(f"v_gate ({self.v_gate:g} V) must exceed v_th ({self.v_th:g} V) to conduct")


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

    @classmethod
    def from_sweep(cls, volts: Any, amperes: Any) -> Self:
        """Builds the table from a raw loop: [readings] volts and amperes, in the order that they were read.

        The loop may have both polarities and several cycles. It is cut where the cell switches or the
        current meets its compliance, and the cycles of each state are averaged.
        """
        from .iv_sweep import states_in  # as in `_curves`

        return cls(*states_in(volts, amperes))  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"IVTable({len(self.amperes)} states, {self.volts[0]:g} to {self.volts[-1]:g} V)"

    @property
    def reach(self) -> float:
        """The largest volts that were measured."""
        return max(-self.volts[0], self.volts[-1])

    def states(self, v_read: float) -> list[float]:
        """The siemens of the measured states at `v_read`, in rising order.

        It warns of a state whose cleaned curve does not agree with its readings there.
        """
        for message in _disagreements(self, v_read):
            warnings.warn(message, stacklevel=1)
        return _states(self, v_read)[0][1:-1].tolist()

    def current(self, conductance: Tensor, v: Tensor, v_read: float) -> Tensor:
        """Amperes through cells of `conductance` siemens with `v` volts across them."""
        dtype = torch.promote_types(conductance.dtype, v.dtype)
        known, curves = (torch.from_numpy(x).to(dtype).to(v.device) for x in _states(self, v_read))
        state = torch.bucketize(conductance.to(dtype).contiguous(), known[1:-1])
        share = (conductance - known[state]) / known.diff()[state]
        distance, outward = v * (_STEPS / self.reach), torch.where(v < 0, -1, 1)
        step = (distance.detach().abs().nan_to_num(0).clamp(max=_STEPS - 1)).long()
        place = state * curves.shape[1] + _STEPS + outward * step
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
        if v_read < self.reach * 8 / _STEPS:
            raise ValueError(f"{self} goes too far beyond v_read ({v_read:g} V); cut it, or check its unit")
        hint = ". For one shape at every conductance, give that curve twice, scaled"
        states = self.states(v_read)
        try:
            check_covers(f"at v_read, {self}", states, span, hint * (len(self.amperes) == 1))
        except ValueError as error:
            if max(states[0] / span[0], span[1] / states[-1]) > _doubt(self, v_read):
                raise
            warnings.warn(f"{error}. Until then, the nearest state's curve is scaled", stacklevel=1)

    def spice_functions(self, v_read: float, reach: float) -> list[str]:
        """Returns SPICE lines that define each state's curve up to `reach` volts, for `spice`."""
        steps = min(_STEPS, math.ceil(reach / self.reach * _STEPS) + 1)
        used = slice(_STEPS - steps, _STEPS + steps + 1)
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


Memristor = Ohmic | Sinh | TaOx | IVTable

# In the order of `Curve` in csrc/solver/problem.h.
MEMRISTORS: tuple[type[Memristor], ...] = (Ohmic, Sinh, TaOx, IVTable)


def _volts(table: IVTable) -> np.ndarray:
    return np.arange(-_STEPS, _STEPS + 1) * (table.reach / _STEPS)


@functools.lru_cache(32)
def _curves(table: IVTable) -> np.ndarray:
    from .iv_cleaning import cleaned  # its parts of SciPy would slow every start

    curves = []
    for state, amperes in enumerate(table.amperes):
        try:
            curves.append(cleaned(np.array(table.volts), np.array(amperes), _STEPS))
        except ValueError as error:
            raise ValueError(f"the I-V curve of state {state}: {error}") from None
    return np.stack(curves)


def _doubt(table: IVTable, v_read: float) -> float:
    """The factor by which releases up to 0.2 may have misjudged a state. Their files must still open."""
    from .iv_cleaning import noise_of

    if not any(noise_of(np.array(table.volts), np.array(amperes)).any() for amperes in table.amperes):
        return 1.0
    known, curves = (each[1:-1] for each in _states(table, v_read))
    steepness = np.abs(curves).max(1) / table.reach / known
    return max(1.5, float(steepness.max()) / 10)


@functools.lru_cache(32)
def _disagreements(table: IVTable, v_read: float) -> list[str]:
    from .iv_cleaning import disagreement

    messages, read_at = [], min(v_read, table.reach)
    for state, (amperes, curve) in enumerate(zip(table.amperes, _curves(table), strict=True)):
        cleaned = np.interp(table.volts, _volts(table), curve)
        if share := disagreement(np.array(table.volts), np.array(amperes), cleaned, read_at):
            size = f"{abs(share):.0%} {'more' if share > 0 else 'less'}"
            messages.append(
                f"state {state} of {table}, smoothed, conducts {size} than it read near {read_at:g} V"
            )
    return messages


@functools.lru_cache(32)
def _states(table: IVTable, v_read: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns [states + 2] rising siemens and their curves, with 0 and twice the last added to scale by."""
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
    """Returns the curves in the layout of `Table` in `csrc/solver/problem.h`."""
    (known, curves), volts = _states(table, v_read), _volts(table)
    typical = round(v_read / 3 / table.reach * _STEPS) + 1
    slopes = (curves[:, _STEPS + typical] - curves[:, _STEPS - typical]) / (2 * volts[_STEPS + typical])
    return np.column_stack([known, slopes, curves - slopes[:, None] * volts])
