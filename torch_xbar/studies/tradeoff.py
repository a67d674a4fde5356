"""The plot of a sweep's quality against its cost."""

import math
import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING

from .._util.checks import unknown
from ..analysis.costs.pricing import MEASURES, unit_for
from . import drawing
from .sweeps.grid import CONDITIONS
from .sweeps.results import Results, cost_notes, grouped, swept

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_HIGHER_IS_BETTER = ("accuracy", "bits", "worst_bits", "lowest_bits")
# With more designs than this, only the best are named.
_MOST_NAMED = 14
# Designs that are within this share of the axes of each other have their numbers in one label.
_TOUCHING = 0.04


def tradeoff(
    results: Results, cost: str = "energy", y: str | None = None, *, higher_is_better: bool | None = None
) -> "Figure":
    """Each design's mean figure against its cost. Those that no other beats on both are ringed and joined.

    Designs are numbered in the order of the results. Only those with the same faults, age and size compete.

    Args:
        cost: "energy", "area" or "latency".
        y: As for `curves`.
        higher_is_better: It must be given for a figure other than the accuracy or bits, such as a score.
    """
    y = drawing.figure_to_plot(results, y)
    if cost not in MEASURES:
        raise unknown("cost", cost, MEASURES)
    if higher_is_better is None and y not in _HIGHER_IS_BETTER:
        raise ValueError(f"say whether a higher {y} is better, with higher_is_better=True or False")
    if not any(cost in row for row in results):
        raise ValueError("these results are from before costs were measured; sweep again into a new file")
    rows, names = drawing.measured(drawing.measured(results.rows, y), cost), swept(results.rows)
    designs, (size, unit) = grouped(rows, names), unit_for(min(row[cost] for row in rows), cost)
    places = [
        (statistics.fmean(row[cost] for row in seeds) / size, statistics.fmean(row[y] for row in seeds))
        for seeds in designs.values()
    ]
    merits = [(price, -figure if higher_is_better is False else figure) for price, figure in places]
    rivals: dict[tuple[object, ...], list[int]] = {}
    for index, seeds in enumerate(designs.values()):
        rivals.setdefault(tuple(seeds[0].get(name) for name in CONDITIONS if name in names), []).append(index)
    fronts = [[own[k] for k in best_tradeoffs([merits[index] for index in own])] for own in rivals.values()]
    best, numbered = set().union(*fronts), {}

    figure, grid = drawing.new_figure(1, 1, (5.6, 4.2))
    axes = grid[0, 0]
    for index, ((key, seeds), place) in enumerate(zip(designs.items(), places, strict=True)):
        label, look = "other designs", drawing.style(0) | {"color": "0.7"}
        if index in best or len(designs) <= _MOST_NAMED:
            label = f"{index + 1}{' ★' * (index in best)}  {drawing.describe(names, key)}"
            look, numbered[index + 1] = drawing.style(index), place
        drawing.draw_spread(axes, {place[0]: [row[y] for row in seeds]}, label, look | {"linestyle": "none"})
    rings = {"color": "#B2182B", "linewidth": 0.8, "markersize": 12, "markerfacecolor": "none"}
    label = "★ best trade-offs" + " for their conditions" * (len(fronts) > 1)
    for front in fronts:
        corners = zip(*(places[index] for index in front), strict=True)
        axes.plot(*corners, "o--", drawstyle="steps-post", label=label, **rings)
    if max(places)[0] > 3 * min(places)[0] > 0:
        drawing.plain_log_scale(axes)
    axes.margins(0.1)
    axes.set_xlabel(f"{cost}{' a sample' * (cost != 'area')} ({unit})")
    drawing.label_figure(axes, rows, y)
    _write_numbers(axes, numbered)
    if notes := cost_notes(rows):
        figure.supxlabel("\n".join(notes), x=0.01, ha="left", fontsize="small")
    drawing.add_legend(figure, rows)
    return figure


def _write_numbers(axes: "Axes", places: dict[int, tuple[float, float]]) -> None:
    axes.autoscale_view()
    on_axes, groups = (axes.transScale + axes.transLimits).transform, dict[int, list[str]]()
    for number, place in places.items():
        near = (k for k in groups if math.dist(on_axes(places[k]), on_axes(place)) < _TOUCHING)
        groups.setdefault(next(near, number), []).append(str(number))
    for first, numbers in groups.items():
        text = ", ".join(numbers)
        axes.annotate(text, places[first], (0, 8), textcoords="offset points", ha="center", fontsize="small")


def best_tradeoffs(designs: Sequence[tuple[float, float]]) -> list[int]:
    """Which of the (cost, merit) pairs no other beats, by being as good on both and better on one."""
    best: list[int] = []
    for index in sorted(range(len(designs)), key=lambda k: (designs[k][0], -designs[k][1])):
        if not best or designs[index][1] > designs[best[-1]][1] or designs[index] == designs[best[-1]]:
            best.append(index)
    return best
