"""Published devices, as the settings that a user could have typed. docs/devices.md says what each lacks.

The formulas are in µS and seconds.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from .drift import PowerDrift, Relaxation
from .tables import Spread

_HOUR, _DAY = 3600, 86_400


def _rram_wan() -> dict[str, Any]:
    """Wan et al., Nature 2022, as fitted in aihwkit."""
    conductance = np.linspace(1, 40, 79)
    fits = (
        (0.348, 16.030, -43.853, 45.393, -16.815),
        (0.701, 22.086, -50.773, 47.095, -16.458),
        (0.782, 20.274, -43.507, 37.062, -11.934),
    )
    second, *days = (polyval(conductance / 40, coefficients) for coefficients in fits)
    # The fits are of the whole error, which includes that of programming.
    added = np.sqrt(np.square([second, *days]) - second**2)
    return _range(1, 40) | {
        "write_noise": Spread(_siemens(conductance), _siemens(second)),
        "drift": Relaxation((1, _DAY, 2 * _DAY), _siemens(conductance), _siemens(0 * added), _siemens(added)),
    }


def _rram_milo() -> dict[str, Any]:
    """Milo et al., IRPS 2021, as fitted in CrossSim. Default tiles would lose its range to the wires."""
    ends = np.array([50, 225])
    sigma = 4.782321 - 0.009107 * ends
    return _range(50, 225) | {"write_noise": Spread(_siemens(ends), _siemens(sigma)), "tile": (64, 64)}


def _rram_cmo() -> dict[str, Any]:
    """Falcone et al., arXiv 2502.04524, as fitted in aihwkit for an acceptance range of 2%."""
    ends, conductance = np.array([9, 88]), np.geomspace(4, 96, 33)
    log_time = np.log([[1, 1], [_HOUR, _HOUR]])
    shift, sigma = -0.089002 * log_time, 0.411833 + 0.042011 * log_time
    first_read = 0.0277316 * np.log10(conductance) * math.sqrt(math.log(1 / 2e-6))
    return _range(9, 88) | {
        "write_noise": Spread(_siemens(ends), _siemens(0.011219 + 0.011290 * ends)),
        "read_noise": Spread(_siemens(conductance), _siemens(first_read)),
        "drift": Relaxation((1, _HOUR), _siemens(ends), _siemens(shift), _siemens(sigma), t_read=1e-6),
    }


def _pcm() -> dict[str, Any]:
    """Nandakumar et al., ICECS 2019, as fitted in aihwkit. The fit has no lower end, so that one is ours."""
    even, g = np.linspace(0, 1, 26), np.geomspace(1e-3, 1.25, 96)
    exponent = (0.0244 - 0.0155 * np.log(g)).clip(0.049, 0.1)
    sigma = (-0.0059 - 0.0125 * np.log(g)).clip(0.008, 0.045)
    first_read = 25 * g * np.minimum(0.0088 / g**0.65, 0.2) * math.sqrt(math.log(20 / 5e-7))
    return _range(0.025, 25) | {
        "write_noise": Spread(_siemens(25 * even), _siemens(polyval(even, (0.26348, 1.9650, -1.1731)))),
        "read_noise": Spread(_siemens(np.append(0, 25 * g)), _siemens(np.append(0, first_read))),
        "drift": PowerDrift(_siemens(25 * g), _rounded(exponent), _rounded(sigma), 20, _DAY, t_read=2.5e-7),
    }


def _range(low: float, high: float) -> dict[str, Any]:
    return {"r_on": 1e6 / high, "r_off": 1e6 / low}


def _siemens(microsiemens: np.ndarray) -> Any:
    return _rounded(microsiemens * 1e-6)


def _rounded(values: np.ndarray) -> Any:
    """Rounds to six digits, so that values are short in a file and the same on every machine."""
    return np.vectorize(lambda value: float(f"{value:.6g}"))(values)


@functools.cache
def presets() -> dict[str, dict[str, Any]]:
    """Files and results name these, so a preset's values must never change."""
    return {"rram-wan": _rram_wan(), "rram-milo": _rram_milo(), "rram-cmo": _rram_cmo(), "pcm": _pcm()}
