"""Cell models. The solver's own copies of these curves are in `csrc/solver/cells.h`.

A memristor's conductance G is its current over its voltage at `v_read`. G = 0 is an open cell.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..._util.settings import Number, check_all, setting
from .iv_table import IVTable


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


Memristor = Ohmic | Sinh | TaOx | IVTable

# In the order of `Curve` in csrc/solver/problem.h.
MEMRISTORS: tuple[type[Memristor], ...] = (Ohmic, Sinh, TaOx, IVTable)
