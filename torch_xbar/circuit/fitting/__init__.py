"""Fits the simulator's wires, drivers and amplifiers to the currents that a real crossbar gave."""

import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._util.modes import cpu_by_default
from ..._util.seeds import stream
from ..hardware import Hardware, or_default
from ..solver import solve
from ..solver.wire_gradient import RESISTANCES
from ..validation import checked_circuit, real
from ..writing import read_share
from .estimation import COMMON_GAINS, Estimate, Products, Sides, estimate, with_ohms

_FOLDS, _FEWEST_VECTORS = 5, 5
# The deviations by which the data must prefer a side, or a gain that all lines share.
_CLEARLY = 3.5
# Values are not told apart if not knowing the others multiplies each one's variance by the first number,
# their errors are correlated by the second, and one is uncertain by the third, as a share.
_INFLATED, _CORRELATED, _UNCERTAIN = 5, 0.3, 0.1
# Noise may take a cell's reading below zero by this share of the largest.
_BELOW_ZERO = 0.2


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
        conductance, volts = checked_circuit(_cells(conductance), volts, self.hardware)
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
    products, shape = _checked(conductance, volts, amperes, or_default(hardware))
    hardware = hardware or like_the_data(products.conductance, products.volts)
    folds = _folds(products)
    plausible = _plausible_sides(products, hardware, np.zeros(5))
    with_gain = estimate(products, hardware, plausible[0].sides, np.r_[plausible[0].values, 1])
    notes = ["The resistances take the amplifiers' mean gain to be 1."]
    if abs(with_gain.gain - 1) > _CLEARLY * with_gain.uncertainty()[5]:
        if COMMON_GAINS[0] * 1.05 < with_gain.gain < COMMON_GAINS[1] / 1.05:
            plausible, notes = _plausible_sides(products, hardware, with_gain.values), []
        else:
            notes.append(
                "A gain far from that, with other resistances, would fit better: "
                "the array does something that this circuit lacks, or its cells were misread."
            )
    held_out = np.empty_like(products.amperes)
    for fold in range(_FOLDS):
        own = [estimate(products, hardware, each.sides, each.values, folds != fold) for each in plausible]
        held_out[folds == fold] = min(own, key=_merit).amperes[folds == fold]

    best = plausible[0]
    # Where another side is about as likely, so are its values.
    elsewhere = np.max([np.abs(each.values - best.values) / 2 for each in plausible], 0)
    deviations = np.maximum(best.uncertainty(), elsewhere)
    amplifiers, amplifier_deviations, on_noise = _amplifiers(products, hardware, best)
    ideal = (products.volts @ products.conductance).flatten(0, 1).numpy()
    return HardwareFit(
        with_ohms(hardware, best.values).replace(**amplifiers),
        _rms(held_out - products.amperes),
        _rms(ideal - products.amperes),
        torch.from_numpy(held_out).view(shape),
        dict(zip(RESISTANCES, deviations.tolist(), strict=False)) | amplifier_deviations,
        "right" if best.sides.drivers else "left",
        "top" if best.sides.amplifiers else "bottom",
        _unresolved(plausible, deviations),
        torch.from_numpy((1 + best.lines.errors[:, 0]) * best.gain),
        torch.from_numpy(best.offsets),
        (*notes, *on_noise, *_cautions(best)),
    )


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _cells(conductance: Any) -> Tensor:
    """Readings just below zero are open cells."""
    cells = real("conductance", conductance)
    return cells.relu() if cells.numel() and cells.min() > -_BELOW_ZERO * cells.max() else cells


def _checked(conductance: Any, volts: Any, amperes: Any, hardware: Hardware) -> tuple[Products, torch.Size]:
    """Returns the measurements, and the shape that the amperes were given in."""
    cells, volts, amperes = (
        each.detach().cpu().double()
        for each in (*checked_circuit(_cells(conductance), volts, hardware), real("amperes", amperes))
    )
    ideal = volts @ cells
    if amperes.shape != ideal.shape:
        raise ValueError(
            f"amperes must be {list(ideal.shape)}, a current a column, not {list(amperes.shape)}"
        )
    for name, values, most in (("conductance", cells, 0.5), ("volts", volts, 20), ("amperes", amperes, 5)):
        if values.numel() and values.abs().max() > most:
            raise ValueError(
                f"{name} reaches {values.abs().max():g}, the wrong unit or a failed read; use SI units"
            )
    *leading, count, cols = torch.atleast_2d(ideal).shape
    cells, volts = (
        each.expand(*leading, -1, -1).reshape(-1, *each.shape[-2:])
        for each in (cells, torch.atleast_2d(volts))
    )
    if math.prod(leading) * count < _FEWEST_VECTORS or not ideal.any():
        raise ValueError(f"a fit needs {_FEWEST_VECTORS} or more different vectors that drive a current")
    _check_resemblance(ideal.reshape(-1, cols).numpy(), amperes.reshape(-1, cols).numpy())
    return Products(cells, volts, amperes.reshape(-1, cols).numpy()), amperes.shape


def _check_resemblance(ideal: np.ndarray, amperes: np.ndarray) -> None:
    ideal, amperes = ideal - ideal.mean(0), amperes - amperes.mean(0)
    if not ideal.any() or not amperes.any():
        raise ValueError("the currents are the same for every vector; a fit needs different inputs")
    shared = float(np.mean(ideal * amperes))
    likeness, ratio = shared / (_rms(ideal) * _rms(amperes)), shared / _rms(ideal) ** 2
    if abs(likeness) < 0.4:
        raise ValueError(
            "amperes hardly follows volts @ conductance; check that their vectors are in one order"
        )
    if ratio < 0:
        raise ValueError(
            "amperes has the opposite sign to volts @ conductance, as an inverting amplifier's; negate it"
        )
    if not 0.02 < ratio < COMMON_GAINS[1]:
        raise ValueError(f"amperes is {ratio:.3g} times volts @ conductance; give all three in SI units")


def like_the_data(conductance: Any, volts: Any) -> Hardware:
    """Returns hardware with the tile, `v_read` and range of some products.

    The range leaves out a twentieth of the cells at each end, which may be stuck.
    """
    cells, v_read = real("conductance", conductance).numpy(), float(real("volts", volts).abs().max())
    if not (cells > 0).any() or not v_read:
        raise ValueError("no current flows in these products: conductance or volts is all zeros")
    low, high = np.quantile(cells[cells > 0], [0.05, 0.95]).tolist()
    ends = {"r_on": 1 / high, "r_off": 1 / (low if low < 0.9 * high else high / 2)}
    return Hardware().replace(**ends, tile=cells.shape[-2:], v_read=v_read)


def _folds(products: Products) -> np.ndarray:
    """Deals the vectors out. Repeats stay together, or one would vouch for another."""
    _, which = np.unique(products.volts.flatten(0, 1).numpy(), axis=0, return_inverse=True)
    if (count := int(which.max()) + 1) < _FEWEST_VECTORS:
        raise ValueError(f"a fit needs {_FEWEST_VECTORS} or more different vectors, but there are {count}")
    return stream(0, "held out").permutation(count)[which.ravel()] % _FOLDS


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
        return bool(worse.sum() > max(_CLEARLY**2, 2 * worse.std() * len(worse) ** 0.5))

    return [best, *itertools.filterfalse(is_beaten, others)]


def _amplifiers(
    products: Products, hardware: Hardware, best: Estimate
) -> tuple[dict[str, float], dict[str, float], list[str]]:
    """Returns their three settings, the uncertainty of each, and notes."""
    missed, (arrays, count, rows) = products.amperes - best.amperes, products.volts.shape
    noise, fixed, freedom, notes = best.lines.noise, 0.0, missed.size, []
    # What some linear map explains is fixed, and so is no noise.
    inputs = torch.cat([products.volts, torch.ones_like(products.volts[..., :1])], 2)
    if (spare := arrays * count - int(torch.linalg.matrix_rank(inputs).sum())) >= _FEWEST_VECTORS:
        left = torch.from_numpy(missed).view(arrays, count, -1)
        left = left - inputs @ (torch.linalg.pinv(inputs) @ left)
        freedom = spare * missed.shape[1]
        noise = min(noise, math.sqrt(float(left.square().sum()) / freedom))
        if best.lines.noise > noise * (1 + _CLEARLY / math.sqrt(2 * freedom)) and noise > 1e-4 * _rms(
            best.currents
        ):
            fixed = math.sqrt(best.lines.noise**2 - noise**2)
            notes.append(
                f"{fixed * 1e6:.3g} µA of the error is fixed, as if cells were misread, and is left out."
            )
    else:
        notes.append(
            f"With under {rows + 1 + _FEWEST_VECTORS} vectors, output_noise has the fixed errors too."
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
    if abs(best.values[4]) > _CLEARLY * best.uncertainty()[4]:
        shared.append(f"an offset of {best.values[4] * 1e6:.3g} µA")
    if shared:
        cautions.append(f"All lines share {' and '.join(shared)}, which the hardware leaves to calibration.")
    for text in cautions:
        warnings.warn(text, stacklevel=5)
    return cautions
