"""The paper's experiments on vector-matrix multiplication (VMM) with random matrices."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ..._util.files import atomic_path
from ...analysis.table import Table
from ...circuit.hardware import Hardware
from ...mapping.mitigation import Mitigation
from .. import drawing, plots
from ..sweeps.grid import Point
from ..sweeps.results import grouped
from ..sweeps.studies import VmmProblem, build
from .bench import COMBINATIONS, DEFECTS, RATIOS, Bench, Findings

_SIZES = [8, 16, 32, 64, 128]
_COMPENSATIONS = {
    "oc-a": "compensation a",
    "oc": "compensation b",
    "oc-a+pm": "compensation a with pm",
    "oc+pm": "compensation b with pm",
}
_VECTORS = 32


def seeds(bench: Bench) -> range:
    return range(bench.choose(3, 2))


def largest(bench: Bench) -> int:
    return bench.choose(128, 32)


def wires(bench: Bench) -> Findings:
    # The drivers and the sense lines scale with the wires, so that the last points are free of resistance.
    ohms = [Hardware.r_on / 10**power for power in bench.choose([3, 4, 5, 6, 7, 8], [3, 5, 8])]
    cells = {"TaOx cells with transistors": {}, "ohmic cells": {"memristor": "ohmic", "transistor": None}}
    common = {"size": bench.choose(_SIZES, [8, 32]), "mitigation": "none", "seed": seeds(bench)}
    wirings = [dict.fromkeys(("r_wire", "r_in", "r_out"), r) for r in ohms]
    results = bench.vmm("wires", [common | cell | wiring for cell in cells.values() for wiring in wirings])
    x = "r_on / r_wire"
    rows = [row | {x: row["r_on"] / row["r_wire"]} for row in drawing.measured(results.rows, "bits")]
    figure, grid = drawing.new_figure(1, 2, (8.6, 3.9))
    for axes, title, part in zip(grid.flat, cells, grouped(rows, ["memristor"]).values(), strict=True):
        drawing.draw_curves(axes, part, x, "bits", ["size"], rows)
        axes.set_title(title)
    drawing.add_legend(figure, rows)
    return Findings(figure, {"TaOx cells with transistors": results.where(memristor="taox")})


def methods(bench: Bench) -> Findings:
    sizes = bench.choose(_SIZES, [8, 32])
    rates = bench.choose([0, 0.01, 0.02, 0.05, DEFECTS], [0.02, DEFECTS])
    settings = {"size": sizes, "defects": rates, "mitigation": COMBINATIONS, "seed": seeds(bench)}
    results = bench.vmm("methods", settings)
    figure, grid = drawing.new_figure(2, len(sizes), (1 + 2.6 * len(sizes), 6.6), sharex=True, sharey="row")
    for panels, y in zip(grid, ("bits", "worst_bits"), strict=True):
        for axes, size in zip(panels, sizes, strict=True):
            rows = drawing.measured(results.where(size=size).rows, y)
            drawing.draw_curves(axes, rows, "defects", y, ["mitigation"], results.rows)
            axes.set_title(f"{size}×{size}" if y == "bits" else "")
            axes.label_outer()
    drawing.add_legend(figure, results.rows)
    return Findings(figure, {f"At {DEFECTS:.0%} defects": results.where(defects=DEFECTS)})


def ratio(bench: Bench) -> Findings:
    shares = bench.choose([0, *RATIOS.values(), 1 - RATIOS["1.75/9"], 1], [*RATIOS.values()])
    return _against(bench, "ratio", "on_fraction", shares, COMBINATIONS)


def budget(bench: Bench) -> Findings:
    budgets = bench.choose([0, 0.01, 0.02, 0.04, 0.06, 0.08, 0.1], [0.01, 0.05, 0.1])
    compensating = [name for name in COMBINATIONS if Mitigation.parse(name).compensates]
    return _against(bench, "budget", "budget", budgets, compensating)


def _against(bench: Bench, stem: str, x: str, values: list[float], mitigations: list[str]) -> Findings:
    size = largest(bench)
    grid = {"size": size, "defects": DEFECTS, x: values, "mitigation": mitigations, "seed": seeds(bench)}
    results = bench.vmm(stem, grid)
    figure, caption = plots.curves(results, x), f"{size}×{size}, {DEFECTS:.0%} defects"
    figure.axes[0].set_title(caption)
    return Findings(figure, {caption: results})


@dataclass(frozen=True)
class CurrentFit:
    """How well a compensation estimates the columns' error currents. The rms values are in amperes."""

    mitigation: str
    error_rms: float
    residual_rms: float
    r_squared: float


class Fits(Table[CurrentFit]):
    def __init__(self, rows: list[CurrentFit]) -> None:
        self.rows = rows

    def _cells(self) -> list[Sequence[str]]:
        lines: list[Sequence[str]] = [("mitigation", "error, µA rms", "left, µA rms", "R²")]
        for row in self.rows:
            microamperes = (f"{rms * 1e6:.3g}" for rms in (row.error_rms, row.residual_rms))
            lines.append((row.mitigation, *microamperes, f"{row.r_squared:.4f}"))
        return lines


def error_currents(point: Point) -> tuple[Tensor, Tensor]:
    """Returns the actual and estimated error currents, [vectors, columns] amperes, on unseen inputs."""
    layer, calibration, inputs = VmmProblem.draw(point)
    inputs = inputs[:_VECTORS]
    chip, _ = build(layer, point, calibration)
    compensated = chip(inputs)
    chip.array.compensation.remove()
    bare = chip(inputs)
    per_ampere = chip.periphery.gain[0] * chip.periphery.full_scale / point.hardware.v_read
    return (layer(inputs) - bare) / per_ampere, (compensated - bare) / per_ampere


def compensation(bench: Bench) -> Findings:
    size = largest(bench)
    figure, grid = drawing.new_figure(2, 2, (7.6, 7.4), sharex="row", sharey="row")
    fits, records = [], []
    for axes, (mitigation, title) in zip(grid.flat, _COMPENSATIONS.items(), strict=True):
        point = Point.parse({"size": size, "defects": DEFECTS, "mitigation": mitigation}, Hardware.paper())
        actual, estimated = (currents.flatten() for currents in error_currents(point))
        error, left = (float(x.square().mean()) for x in (actual, actual - estimated))
        fits.append(CurrentFit(mitigation, error**0.5, left**0.5, 1 - left / float(actual.var(correction=0))))
        pairs = enumerate(zip(actual.tolist(), estimated.tolist(), strict=True))
        records += [(mitigation, *divmod(index, size), *pair) for index, pair in pairs]

        colour = drawing.style(0)["color"]
        axes.scatter(actual.numpy() * 1e6, estimated.numpy() * 1e6, s=4, c=colour, alpha=0.35, linewidths=0)
        axes.axline((0, 0), slope=1, color="black", linewidth=0.8, linestyle="--")
        axes.set_title(f"{title}: R² = {fits[-1].r_squared:.4f}", fontsize="medium")
        axes.set(xlabel="actual error current (µA)", ylabel="estimated error current (µA)")
    with atomic_path(bench.file("compensation", ".csv")) as path, path.open("w", newline="") as file:
        csv.writer(file).writerows([("mitigation", "vector", "column", "actual", "estimated"), *records])
    caption = f"{size}×{size}, {DEFECTS:.0%} defects, every column on {_VECTORS} inputs"
    figure.suptitle(caption)
    return Findings(figure, {caption: Fits(fits)})
