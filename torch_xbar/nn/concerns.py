"""Plans that will work far worse than their settings suggest. Each kind gets one warning for a whole chip."""

import math
import warnings

from .._checks import listed
from ..circuit.hardware import Hardware
from ..mapping.mitigation import Mitigation
from ..mapping.plan import Plan

# The error that uncompensated defects may leave, as a share of the weights' own size.
_TOLERATED_ERROR = 0.05


class Concerns:
    def __init__(self) -> None:
        self._uncalibrated: list[str] = []
        self._over_budget: dict[str, tuple[float, float]] = {}

    def examine(self, name: str, plan: Plan, hardware: Hardware, mitigation: Mitigation) -> None:
        if hardware.adc_bits is not None and hardware.adc_range is None and plan.full_scale is None:
            self._uncalibrated.append(name)
        if plan.shortfall is not None and plan.shortfall.error > _TOLERATED_ERROR:
            self._over_budget[name] = mitigation.budget, plan.shortfall.defective

    def warn(self) -> None:
        if self._uncalibrated:
            warnings.warn(
                f"the ADCs of {listed(self._uncalibrated)} have no calibration, so they span the largest "
                "possible current and round coarsely; pass calibration= data that reaches them, "
                "or set adc_range",
                stacklevel=2,
            )
        if self._over_budget:
            budget, defective = map(max, zip(*self._over_budget.values(), strict=True))
            needed = math.ceil(defective * 100 - 1e-9) / 100
            warnings.warn(
                f"up to {needed:.0%} of the weights of {listed(self._over_budget)} are on stuck cells, "
                f"beyond compensation's budget of {budget * 100:g}%, so accuracy may collapse. "
                f'Raise it with budget={needed:g}, or use mitigation="rs+fit+oc" with calibration data.',
                stacklevel=2,
            )
