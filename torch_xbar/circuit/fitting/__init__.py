"""Fits the simulator's wires, drivers and amplifiers to the currents that a real crossbar gave."""

import itertools
from typing import Any

import numpy as np
import torch

from ..._util.modes import cpu_by_default
from ..hardware import Hardware, or_default
from .estimation import Estimate, estimate
from .products import COMMON_GAINS, FOLDS, Products, Sides, checked_products, folds_of, like_the_data
from .report import CLEARLY, HardwareFit, describe


@cpu_by_default()
@torch.no_grad()
def fit_hardware(conductance: Any, volts: Any, amperes: Any, hardware: Hardware | None = None) -> HardwareFit:
    """Fits the wires, drivers and sense amplifiers to the products that one array measured.

    Args:
        conductance: [..., rows, cols] siemens, as each cell read. Leading dimensions are other weights that
            the same array held.
        volts, amperes: [..., batch, rows] inputs, and the [..., batch, cols] currents that they gave.
        hardware: Gives the cells' curve, and all settings that are not fitted. By default the cells are
            ohmic, and the range, the tile and `v_read` are those of the data.
    """
    products, shape = checked_products(conductance, volts, amperes, or_default(hardware))
    hardware = hardware or like_the_data(products.conductance, products.volts)
    folds = folds_of(products)
    plausible = _plausible_sides(products, hardware, np.zeros(5))
    with_gain = estimate(products, hardware, plausible[0].sides, np.r_[plausible[0].values, 1])
    notes = ["The resistances take the amplifiers' mean gain to be 1."]
    if abs(with_gain.gain - 1) > CLEARLY * with_gain.uncertainty()[5]:
        if COMMON_GAINS[0] * 1.05 < with_gain.gain < COMMON_GAINS[1] / 1.05:
            plausible, notes = _plausible_sides(products, hardware, with_gain.values), []
        else:
            notes.append(
                "A gain far from that, with other resistances, would fit better: "
                "the array does something that this circuit lacks, or its cells were misread."
            )
    held_out = np.empty_like(products.amperes)
    for fold in range(FOLDS):
        own = [estimate(products, hardware, each.sides, each.values, folds != fold) for each in plausible]
        held_out[folds == fold] = min(own, key=_merit).amperes[folds == fold]

    return describe(products, hardware, plausible, held_out.reshape(shape), notes)


def _merit(found: Estimate) -> float:
    """The solver's own sides win unless others are better by more than chance."""
    return found.deviance + 2 * sum(found.sides)


def _plausible_sides(products: Products, hardware: Hardware, start: np.ndarray) -> list[Estimate]:
    """Fits each of the four, and returns the best, and then those that it does not beat clearly."""
    every = (Sides(*each) for each in itertools.product((False, True), repeat=2))
    best, *others = sorted((estimate(products, hardware, sides, start) for sides in every), key=_merit)

    def is_beaten(other: Estimate) -> bool:
        # The lines are the independent samples, as for the uncertainty.
        worse = other.lines.deviance - best.lines.deviance
        return bool(worse.sum() > max(CLEARLY**2, 2 * worse.std() * len(worse) ** 0.5))

    return [best, *itertools.filterfalse(is_beaten, others)]
