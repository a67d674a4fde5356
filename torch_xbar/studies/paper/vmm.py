"""The experiments on random matrices."""

from ...circuit.hardware import Hardware
from ...mapping.mitigation import Mitigation
from .. import drawing, plots
from ..sweeps.results import grouped
from .bench import COMBINATIONS, DEFECTS, RATIOS, Bench, Findings

_SIZES = [8, 16, 32, 64, 128]


def seeds(bench: Bench) -> range:
    return range(bench.choose(3, 2))


def largest(bench: Bench) -> int:
    return bench.choose(128, 32)


def wires(bench: Bench) -> Findings:
    # The drivers and the sense lines scale with the wires, so that the last points are free of resistance.
    ohms = [Hardware.r_on / 10**power for power in bench.choose([3, 4, 5, 6, 7, 8], [3, 5, 8])]
    cells = {"TaOx cells with transistors": {}, "ohmic cells": {"memristor": "ohmic", "transistor": None}}
    common = {"size": bench.choose(_SIZES, [8, 32]), "mitigation": "none", "seed": seeds(bench)}
    results = bench.vmm(
        "wires",
        [
            common | cell | dict.fromkeys(("r_wire", "r_in", "r_out"), r)
            for cell in cells.values()
            for r in ohms
        ],
    )
    x = "r_on / r_wire"
    rows = [row | {x: row["r_on"] / row["r_wire"]} for row in drawing.measured(results.rows, "bits")]
    figure, grid = drawing.new_figure(1, 2, (8.6, 3.9))
    for axes, title, part in zip(grid.flat, cells, grouped(rows, ["memristor"]).values(), strict=True):
        drawing.draw_curves(axes, part, x, "bits", ["size"], rows)
        axes.set_title(title)
    drawing.add_legend(figure, rows)
    return Findings(figure, {"TaOx cells with transistors": results.where(memristor="taox")})


def methods(bench: Bench) -> Findings:
    sizes, rates = (
        bench.choose(_SIZES, [8, 32]),
        bench.choose([0, 0.01, 0.02, 0.05, DEFECTS], [0.02, DEFECTS]),
    )
    results = bench.vmm(
        "methods", {"size": sizes, "defects": rates, "mitigation": COMBINATIONS, "seed": seeds(bench)}
    )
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
    return _against(
        bench,
        "budget",
        "budget",
        budgets,
        [name for name in COMBINATIONS if Mitigation.parse(name).compensates],
    )


def _against(bench: Bench, stem: str, x: str, values: list[float], mitigations: list[str]) -> Findings:
    size = largest(bench)
    results = bench.vmm(
        stem, {"size": size, "defects": DEFECTS, x: values, "mitigation": mitigations, "seed": seeds(bench)}
    )
    figure, caption = plots.curves(results, x), f"{size}×{size}, {DEFECTS:.0%} defects"
    figure.axes[0].set_title(caption)
    return Findings(figure, {caption: results})
