"""How well compensations a and b estimate a column's error current."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ..._util.files import atomic_path
from ...analysis.table import Table
from ...circuit.hardware import Hardware
from .. import drawing
from ..sweeps.grid import Point
from ..sweeps.studies import VmmProblem, build
from .bench import DEFECTS, Bench, Findings
from .vmm import largest

_MITIGATIONS = {
    "oc-a": "compensation a",
    "oc": "compensation b",
    "oc-a+pm": "compensation a with pm",
    "oc+pm": "compensation b with pm",
}
_VECTORS = 32


@dataclass(frozen=True)
class CurrentFit:
    """The root mean squares are in amperes."""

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
    """The actual and the estimated [vectors, columns] amperes, on inputs that the fit has not seen."""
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
    for axes, (mitigation, title) in zip(grid.flat, _MITIGATIONS.items(), strict=True):
        point = Point.parse({"size": size, "defects": DEFECTS, "mitigation": mitigation}, Hardware.paper())
        actual, estimated = (currents.flatten() for currents in error_currents(point))
        error, left = (float(x.square().mean()) for x in (actual, actual - estimated))
        fits.append(CurrentFit(mitigation, error**0.5, left**0.5, 1 - left / float(actual.var(correction=0))))
        pairs = enumerate(zip(actual.tolist(), estimated.tolist(), strict=True))
        records += [(mitigation, *divmod(place, size), *pair) for place, pair in pairs]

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
