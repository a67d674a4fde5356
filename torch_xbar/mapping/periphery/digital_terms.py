"""Fitting what corrects a layer's columns after the ADCs: compensation, and the trim of nonlinear cells."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..layout import Layout
from ..methods.compensation import fit_correction, most_harmful
from ..mitigation import Mitigation
from .written import Reading, Written


class Shortfall(NamedTuple):
    """Defects beyond the budget: the share of weights on stuck cells, and the weights' relative error."""

    defective: float
    error: float


class DigitalTerms:
    """A `Correction` for all of a layer's tiles, filled in reading by reading.

    `support` is [tiles, rows, width], the weights that may have a coefficient. `volts` are the
    [groups × inputs, n] calibration inputs, if there are any.
    """

    def __init__(
        self, written: Written, layout: Layout, mitigation: Mitigation, volts: Tensor | None, *, trim: bool
    ) -> None:
        self._written, self._layout, self._mitigation = written, layout, mitigation
        self._trims, self._calibrated = trim, volts is not None
        self.shortfall: Shortfall | None = None
        self.support = self._worth_compensating(volts) if layout.compensated is None else layout.compensated
        self.coefficients = torch.zeros_like(layout.ideal)
        self.constant, self.trim, self.sum_term = (torch.zeros_like(layout.gain) for _ in range(3))

    def fit(self, reading: Reading) -> None:
        tiles, layout, substrate = reading.tiles, self._layout, self._written.substrate
        encoding, support = substrate.encoding, self.support[tiles]
        driven = self._written.driven(tiles)
        actual = encoding.net(self._written.response[tiles])
        correction = fit_correction(
            layout.ideal[tiles].where(driven & substrate.used(tiles), actual),  # idle cells have no error
            actual,
            support,
            reading.volts,
            None if reading.volts is None or substrate.hardware.linear else encoding.net(reading.currents()),
            pattern=layout.defect_error[tiles].double() * support if "oc-a" in self._mitigation else None,
            trim=self._trims,
            constant=self._calibrated,
            mean_over=driven if "pm" in self._mitigation and encoding.common else None,
        )
        self.coefficients[tiles], self.constant[tiles] = correction.coefficients, correction.constant
        self.trim[tiles], self.sum_term[tiles] = correction.trim, correction.sum_term

    def _worth_compensating(self, volts: Tensor | None) -> Tensor:
        """The defective weights whose errors disturb the outputs most."""
        layout, substrate = self._layout, self._written.substrate
        if not self._mitigation.compensates:
            return torch.zeros_like(layout.ideal, dtype=torch.bool)
        candidates = substrate.defective & substrate.driven(layout.order)
        if int(candidates.count_nonzero()) <= self._mitigation.budget * substrate.tiling.weights:
            return candidates
        error = layout.ideal - substrate.encoding.net(self._written.response)
        harm = error.mul_(layout.gain[:, None]).square_()
        if volts is not None:
            power = volts.norm(dim=1, keepdim=True).square() / volts.shape[1]
            # The floor speaks for inputs that happened to be still in the sample.
            variance = (power - volts.mean(1, keepdim=True).square()).relu() + 0.01 * power.mean()
            harm *= substrate.tiling.spread(variance, order=layout.order)
        chosen = most_harmful(harm, candidates, self._mitigation.budget, substrate.tiling.weights)
        left = candidates & ~chosen
        if int(left.count_nonzero()) > 1:  # a rate that equals the budget may round one defect past it
            self.shortfall = self._shortfall(int(candidates.count_nonzero()), left)
        return chosen

    def _shortfall(self, defective: int, left: Tensor) -> Shortfall:
        layout, substrate = self._layout, self._written.substrate
        weights = (
            (layout.ideal * layout.gain[:, None])
            .sub_(layout.offset[:, None])
            .mul_(substrate.driven(layout.order))
        )
        errors = (layout.defect_error * layout.gain[:, None].float())[left]
        return Shortfall(
            defective / substrate.tiling.weights, float(errors.norm() / weights.norm().clamp(min=1e-300))
        )
