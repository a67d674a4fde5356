"""The products that an array measured: checking them, and solving the circuit for them from any side."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._util.seeds import stream
from ..hardware import Hardware
from ..solver import solve
from ..solver.wire_gradient import wire_gradient
from ..validation import checked_circuit, real

FOLDS, FEWEST_VECTORS = 5, 5
# Beyond these, a gain that all lines share would only stand in for something that the circuit lacks.
COMMON_GAINS = 0.5, 2.0
# Noise may take a cell's reading below zero by this share of the largest.
_BELOW_ZERO = 0.2


class Sides(NamedTuple):
    """Whether an array's drivers are at its last column, and its amplifiers at its first row."""

    drivers: bool = False
    amplifiers: bool = False

    def turned(self, values: Tensor, rows: int | None, cols: int | None) -> Tensor:
        """Takes the dimensions of `rows` and `cols` to the solver's order, or back."""
        flips = ((rows, self.amplifiers), (cols, self.drivers))
        return values.flip([dim for dim, is_other in flips if is_other and dim is not None])


class Products(NamedTuple):
    """Float64 [arrays, rows, cols] siemens, [arrays, n, rows] volts and [arrays × n, cols] amperes."""

    conductance: Tensor
    volts: Tensor
    amperes: np.ndarray

    def currents(self, hardware: Hardware, sides: Sides) -> np.ndarray:
        return sides.turned(solve(*self._turned(sides), hardware), None, 2).flatten(0, 1).numpy()

    def gradient(self, hardware: Hardware, sides: Sides) -> np.ndarray:
        each = [wire_gradient(*one, hardware) for one in zip(*self._turned(sides), strict=True)]
        return sides.turned(torch.cat(each), None, 1).numpy()

    def _turned(self, sides: Sides) -> tuple[Tensor, Tensor]:
        return sides.turned(self.conductance, 1, 2), sides.turned(self.volts, 2, None)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def as_cells(conductance: Any) -> Tensor:
    """Readings just below zero are open cells."""
    cells = real("conductance", conductance)
    return cells.relu() if cells.numel() and cells.min() > -_BELOW_ZERO * cells.max() else cells


def checked_products(
    conductance: Any, volts: Any, amperes: Any, hardware: Hardware
) -> tuple[Products, torch.Size]:
    """Returns the measurements, and the shape that the amperes were given in."""
    cells, volts, amperes = (
        each.detach().cpu().double()
        for each in (*checked_circuit(as_cells(conductance), volts, hardware), real("amperes", amperes))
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
    if math.prod(leading) * count < FEWEST_VECTORS or not ideal.any():
        raise ValueError(f"a fit needs {FEWEST_VECTORS} or more different vectors that drive a current")
    _check_resemblance(ideal.reshape(-1, cols).numpy(), amperes.reshape(-1, cols).numpy())
    return Products(cells, volts, amperes.reshape(-1, cols).numpy()), amperes.shape


def _check_resemblance(ideal: np.ndarray, amperes: np.ndarray) -> None:
    ideal, amperes = ideal - ideal.mean(0), amperes - amperes.mean(0)
    if not ideal.any() or not amperes.any():
        raise ValueError("the currents are the same for every vector; a fit needs different inputs")
    shared = float(np.mean(ideal * amperes))
    likeness, ratio = shared / (rms(ideal) * rms(amperes)), shared / rms(ideal) ** 2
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


def folds_of(products: Products) -> np.ndarray:
    """Deals the vectors out. Repeats stay together, or one would vouch for another."""
    _, which = np.unique(products.volts.flatten(0, 1).numpy(), axis=0, return_inverse=True)
    if (count := int(which.max()) + 1) < FEWEST_VECTORS:
        raise ValueError(f"a fit needs {FEWEST_VECTORS} or more different vectors, but there are {count}")
    return stream(0, "held out").permutation(count)[which.ravel()] % FOLDS
