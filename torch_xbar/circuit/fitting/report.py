"""What a fit found, and how far the data bears it out."""

import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..hardware import Hardware
from ..solver import solve
from ..solver.wire_gradient import RESISTANCES
from ..validation import checked_circuit
from ..writing import read_share
from .estimation import Estimate, with_ohms
from .products import (
    FEWEST_VECTORS,
    Products,
    Sides,
    as_cells,
    rms,
)

# The deviations by which the data must prefer a side, or a gain that all lines share.
CLEARLY = 3.5
# Values are not told apart if not knowing the others multiplies each one's variance by the first number,
# their errors are correlated by the second, and one is uncertain by the third, as a share.
_INFLATED, _CORRELATED, _UNCERTAIN = 5, 0.3, 0.1


@dataclass(frozen=True, eq=False, repr=False)
class HardwareFit:
    """What `fit_hardware` found. Print it for a report. Tensors are float64, in the order of the data.

    Attributes:
        hardware: With the fitted resistances, and the amplifiers' noise and the deviations of their errors.
        error, ideal_error: The rms amperes by which it misses vectors that it was not fitted to, and by
            which the ideal product misses them.
        held_out: Each vector's amperes as a fit to the others predicts them, shaped like the measured ones.
        uncertainty: One standard deviation of each fitted setting, by name.
        drivers, amplifiers: Their sides of the array as it was given: "left" or "right"; "bottom" or "top".
        unresolved: The groups of settings that the data cannot tell apart; alone, each that it leaves open.
        line_gain, line_offset: [cols], each amplifier's own gain, and its offset in amperes.
        notes: What else the report says.
    """

    hardware: Hardware
    error: float
    ideal_error: float
    held_out: Tensor
    uncertainty: Mapping[str, float]
    drivers: str
    amplifiers: str
    unresolved: tuple[tuple[str, ...], ...]
    line_gain: Tensor
    line_offset: Tensor
    notes: tuple[str, ...]

    def predict(self, conductance: Any, volts: Any) -> Tensor:
        """Returns the amperes that the array would read, without noise. Shapes are as for `solve`."""
        conductance, volts = checked_circuit(as_cells(conductance), volts, self.hardware)
        if conductance.shape[-1] != len(self.line_gain):
            raise ValueError(
                f"the fitted array has {len(self.line_gain)} columns, not {conductance.shape[-1]}"
            )
        sides = Sides(self.drivers == "right", self.amplifiers == "top")
        turned = solve(sides.turned(conductance, -2, -1), sides.turned(volts, -1, None), self.hardware)
        return sides.turned(turned, None, -1) * self.line_gain.to(turned) + self.line_offset.to(turned)

    def __repr__(self) -> str:
        errors = f"{self.error * 1e6:.3g} µA rms; the ideal product's is {self.ideal_error * 1e6:.3g}"
        lines = {"Held-out error": errors, "Sides": f"drivers {self.drivers}, amplifiers {self.amplifiers}"}
        for name, deviation in self.uncertainty.items():
            size, unit = (1, "Ω") if name in RESISTANCES else (0.01, "%") if "gain" in name else (1e-6, "µA")
            lines[name] = f"{getattr(self.hardware, name) / size:.3g} ± {deviation / size:.2g} {unit}"
        verdicts = [f"The data cannot tell {' and '.join(own)} apart." for own in self.unresolved if own[1:]]
        if alone := [own[0] for own in self.unresolved if not own[1:]]:
            verdicts.append(f"The data leaves open: {', '.join(alone)}.")
        return "\n".join([*(f"{label:<16}{text}" for label, text in lines.items()), *verdicts, *self.notes])


def describe(
    products: Products, hardware: Hardware, plausible: list[Estimate], held_out: np.ndarray, notes: list[str]
) -> HardwareFit:
    """Describes the first of the `plausible` fits. `held_out` are its predictions, shaped like the data."""
    best = plausible[0]
    # Where another side is about as likely, so are its values.
    elsewhere = np.max([np.abs(each.values - best.values) / 2 for each in plausible], 0)
    deviations = np.maximum(best.uncertainty(), elsewhere)
    amplifiers, amplifier_deviations, on_noise = _amplifiers(products, hardware, best)
    ideal = (products.volts @ products.conductance).flatten(0, 1).numpy()
    return HardwareFit(
        with_ohms(hardware, best.values).replace(**amplifiers),
        rms(held_out.reshape(ideal.shape) - products.amperes),
        rms(ideal - products.amperes),
        torch.from_numpy(held_out),
        dict(zip(RESISTANCES, deviations.tolist(), strict=False)) | amplifier_deviations,
        "right" if best.sides.drivers else "left",
        "top" if best.sides.amplifiers else "bottom",
        _unresolved(plausible, deviations),
        torch.from_numpy((1 + best.lines.errors[:, 0]) * best.gain),
        torch.from_numpy(best.offsets),
        (*notes, *on_noise, *_cautions(best)),
    )


def _amplifiers(
    products: Products, hardware: Hardware, best: Estimate
) -> tuple[dict[str, float], dict[str, float], list[str]]:
    """Returns their three settings, the uncertainty of each, and notes."""
    missed, (arrays, count, rows) = products.amperes - best.amperes, products.volts.shape
    noise, fixed, freedom, notes = best.lines.noise, 0.0, missed.size, []
    # What some linear map explains is fixed, and so is no noise.
    inputs = torch.cat([products.volts, torch.ones_like(products.volts[..., :1])], 2)
    if (spare := arrays * count - int(torch.linalg.matrix_rank(inputs).sum())) >= FEWEST_VECTORS:
        left = torch.from_numpy(missed).view(arrays, count, -1)
        left = left - inputs @ (torch.linalg.pinv(inputs) @ left)
        freedom = spare * missed.shape[1]
        noise = min(noise, math.sqrt(float(left.square().sum()) / freedom))
        if best.lines.noise > noise * (1 + CLEARLY / math.sqrt(2 * freedom)) and noise > 1e-4 * rms(
            best.currents
        ):
            fixed = math.sqrt(best.lines.noise**2 - noise**2)
            notes.append(
                f"{fixed * 1e6:.3g} µA of the error is fixed, as if cells were misread, and is left out."
            )
    else:
        notes.append(
            f"With under {rows + 1 + FEWEST_VECTORS} vectors, output_noise has the fixed errors too."
        )
    cells = (products.conductance * read_share(products.conductance, hardware)).square()
    noise = math.sqrt(max(0, noise**2 - float((products.volts.square() @ cells).mean())))
    gain, offset = best.lines.deviations.tolist()
    settings = {"output_noise": noise, "gain_error": gain, "offset_error": offset}
    # A deviation is known as well as its count of samples, and their own noise, allow.
    own, blur = (
        best.lines.deviations,
        best.lines.blur * math.hypot(1, fixed / best.lines.noise * (len(missed) / rows) ** 0.5),
    )
    chance = math.sqrt(2 / max(3, missed.shape[1] - 2))
    of_lines = np.sqrt((own**2 + blur**2) / (1 - chance) - blur**2) - own
    deviations = [best.lines.noise / math.sqrt(2 * freedom), *of_lines.tolist()]
    return settings, dict(zip(settings, deviations, strict=True)), notes


def _unresolved(plausible: list[Estimate], deviations: np.ndarray) -> tuple[tuple[str, ...], ...]:
    best, names = plausible[0], (*RESISTANCES, "the shared offset", "the shared gain")
    covariance, is_loose = best.covariance(), deviations > _UNCERTAIN * np.abs(best.values)
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    is_shared = covariance.diagonal() * np.square(best.slopes).sum((0, 1)) > _INFLATED
    linked = (np.abs(correlation) > _CORRELATED) & is_shared & is_shared[:, None]
    joined = np.linalg.matrix_power(linked, len(linked))
    joined &= (joined @ is_loose)[:, None]
    groups = dict.fromkeys(tuple(itertools.compress(names, row)) for row in joined if row.sum() > 1)
    is_open = (deviations > best.values / 2) & (joined.sum(1) < 2)
    alone = [(name,) for name, own in zip(RESISTANCES, is_open, strict=False) if own]
    sides = [(name,) for name in Sides._fields if len({getattr(each.sides, name) for each in plausible}) > 1]
    return *groups, *alone, *sides


def _cautions(best: Estimate) -> list[str]:
    """Warns of what the hardware cannot express, and returns the same for the report."""
    cautions = []
    if flips := list(itertools.compress(("columns", "rows"), best.sides)):
        cautions.append(
            "The simulator has drivers on the left and amplifiers at the bottom. For this array, reverse the "
            f"{' and the '.join(flips)} of defect maps going in, and of programming files coming out."
        )
    gains = best.lines.errors[:, 0]
    away = np.abs(gains - np.median(gains))
    if len(odd := np.flatnonzero(away > max(0.1, 10 * np.median(away)))):
        cautions.append(
            f"The gains of columns {odd.tolist()} are far from the others', and inflate gain_error."
        )
    if len(gains) <= len(best.values):
        cautions.append("With so few columns, the uncertainties may be far too small.")
    shared = [f"a gain of {best.gain:.3g}"] * (best.gain != 1)
    if abs(best.values[4]) > CLEARLY * best.uncertainty()[4]:
        shared.append(f"an offset of {best.values[4] * 1e6:.3g} µA")
    if shared:
        cautions.append(f"All lines share {' and '.join(shared)}, which the hardware leaves to calibration.")
    for text in cautions:
        warnings.warn(text, stacklevel=6)
    return cautions
