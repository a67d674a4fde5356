"""Draws a lab's readings, and over them what the hardware that was fitted to them gives."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.special import ndtri

from ..circuit.devices.readings import group_times
from ..circuit.fitting.report import HardwareFit
from ..circuit.hardware import Hardware
from . import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MICRO = 1e6
_PERCENTILES = (99, 50, 1)
_READINGS: dict[str, Any] = {
    "color": "0.6",
    "marker": ".",
    "markersize": 3,
    "linestyle": "",
    "rasterized": True,
}


def readings_and_fit(
    hardware: Hardware, readings: Mapping[str, np.ndarray], products: tuple[Any, ...] | None = None
) -> "Figure":
    """Plots a panel for each thing that was fitted.

    Args:
        readings: By the setting that they gave, the arrays that its table was built from.
        products: A `HardwareFit`, and the conductance, volts and amperes that it was fitted to.
    """
    kinds: dict[str, Callable[..., None]] = {
        "memristor": _curves,
        "write_noise": _writing,
        "drift": _relaxing,
    }
    panels = [functools.partial(kinds[name], hardware, *arrays) for name, arrays in readings.items()]
    if products is not None:
        panels += [functools.partial(draw, *products) for draw in (_currents, _misses)]
    across = len(panels) if len(panels) < 4 else math.ceil(len(panels) / 2)
    down = math.ceil(len(panels) / across)
    figure, grid = drawing.new_figure(down, across, (4.8 * across, 4 * down))
    for axes, draw in zip(grid.flat, panels, strict=False):
        draw(axes)
        axes.legend(frameon=False, fontsize="small")
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    return figure


def _line(index: int) -> dict[str, Any]:
    return drawing.style(index) | {"marker": ""}


def _curves(hardware: Hardware, volts: np.ndarray, amperes: np.ndarray, axes: "Axes") -> None:
    cell: Any = hardware.memristor
    axes.plot(
        volts, np.where(np.abs(amperes) < 1e30, amperes, np.nan) * _MICRO, label="readings", **_READINGS
    )
    grid = torch.linspace(cell.volts[0], cell.volts[-1], 201, dtype=torch.float64)
    for index, state in enumerate(cell.states(hardware.v_read)):
        curve = cell.current(grid.new_tensor(state), grid, hardware.v_read)
        axes.plot(grid, curve * _MICRO, label=f"state of {state * _MICRO:.3g} µS", **_line(index))
    axes.set(title="I-V curves", xlabel="voltage (V)", ylabel="current (µA)")


def _percentiles(
    axes: "Axes",
    x: np.ndarray,
    errors: np.ndarray,
    points: Any,
    law: Callable[[torch.Tensor, torch.Tensor], Any],
) -> None:
    """`law` gives the errors of cells with these siemens and standard normal draws."""
    grid = torch.linspace(points[0], points[-1], 201, dtype=torch.float64)
    axes.plot(x * _MICRO, errors * _MICRO, label="readings", **_READINGS)
    for index, percent in enumerate(_PERCENTILES):
        curve = law(grid, torch.full_like(grid, ndtri(percent / 100)))
        axes.plot(grid * _MICRO, curve * _MICRO, label=f"percentile {percent}", **_line(index))
    # Stuck cells would leave the rest no room.
    low, high = (law(grid, torch.full_like(grid, end)).numpy() * _MICRO for end in (-4, 4))
    margin, width = max(high.max() - low.min(), 1e-6) / 4, (points[-1] - points[0]) / 20
    axes.set_xlim((points[0] - width) * _MICRO, (points[-1] + width) * _MICRO)
    axes.set_ylim(low.min() - margin, high.max() + 2 * margin)


def _writing(hardware: Hardware, target: np.ndarray, conductance: np.ndarray, axes: "Axes") -> None:
    table: Any = hardware.write_noise
    _percentiles(axes, target, conductance - target, table.conductance, table.errors)
    axes.set(title="Write errors", xlabel="target (µS)", ylabel="error (µS)")


def _relaxing(
    hardware: Hardware, seconds: np.ndarray, initial: np.ndarray, conductance: np.ndarray, axes: "Axes"
) -> None:
    table: Any = hardware.drift
    later = np.flatnonzero(seconds > 0)
    turns = group_times(seconds[later])
    last, end = later[turns == turns.max()], table.seconds[-1]

    def change(cells: torch.Tensor, draws: torch.Tensor) -> torch.Tensor:
        return table.advance(cells, cells, draws, 0, end) - cells

    _percentiles(axes, initial[last], (conductance - initial)[last], table.conductance, change)
    axes.set(title=f"Relaxation after {end:g} s", xlabel="first read (µS)", ylabel="change (µS)")


def _both(fit: HardwareFit, conductance: np.ndarray, volts: np.ndarray) -> list[tuple[str, np.ndarray, str]]:
    """The label, the amperes and the colour of the ideal product, and of the fit."""
    return [
        (f"ideal product: {fit.ideal_error * _MICRO:.3g} µA rms", volts @ conductance, "0.6"),
        (f"fit, held out: {fit.error * _MICRO:.3g} µA rms", fit.held_out.numpy(), drawing.style(0)["color"]),
    ]


def _currents(
    fit: HardwareFit, conductance: np.ndarray, volts: np.ndarray, amperes: np.ndarray, axes: "Axes"
) -> None:
    for label, predicted, colour in _both(fit, conductance, volts):
        look: dict[str, Any] = _READINGS | {"color": colour, "label": label}
        axes.plot(amperes.ravel() * _MICRO, predicted.ravel() * _MICRO, **look)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.6)
    axes.set(title="Measured products", xlabel="measured (µA)", ylabel="predicted (µA)")


def _misses(
    fit: HardwareFit, conductance: np.ndarray, volts: np.ndarray, amperes: np.ndarray, axes: "Axes"
) -> None:
    edges = np.linspace(-4, 4, 61) * max(fit.ideal_error, fit.error) * _MICRO
    for label, predicted, colour in _both(fit, conductance, volts):
        missed = (predicted - amperes).ravel() * _MICRO
        axes.hist(
            missed,
            edges.tolist(),
            histtype="step",
            linewidth=1.5,
            color=colour,
            label=label.partition(":")[0],
        )
    axes.set(title="Their errors", xlabel="predicted − measured (µA)", ylabel="currents")
