import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

import torch_xbar as xb


@pytest.fixture(scope="module")
def results():
    grid = {"size": 8, "defects": [0.2, 0, 0.1], "mitigation": ["none", "rs"], "r_wire": [1, 30]}
    return xb.sweep_vmm(grid | {"seed": range(3)})


@pytest.fixture
def model():
    return nn.Sequential(nn.Linear(10, 12), nn.ReLU(), nn.Linear(12, 3))


def lines_of(axes):
    return {line.get_label(): line for line in axes.lines}


def test_curves_show_the_mean_and_range_and_average_over_seeds_alone(results):
    figure = xb.plots.curves(results)
    (axes,) = figure.axes
    lines = lines_of(axes)
    assert list(lines) == ["none, r_wire 1", "none, r_wire 30", "rs, r_wire 1", "rs, r_wire 30"]
    bits = np.array(
        [[row["bits"] for row in results.where(mitigation="rs", r_wire=30, defects=x)] for x in (0, 0.1, 0.2)]
    )
    assert list(lines["rs, r_wire 30"].get_xdata()) == [0, 0.1, 0.2]
    assert lines["rs, r_wire 30"].get_ydata() == pytest.approx(bits.mean(1))
    bars = np.array(axes.collections[-2].get_segments())[..., 1]
    assert bars == pytest.approx(np.stack([bits.min(1), bits.max(1)], 1))
    assert "3 seeds" in figure.legends[0].get_title().get_text()
    for trait in ("get_color", "get_marker", "get_linestyle"):
        assert len({getattr(line, trait)() for line in lines.values()}) == 4


def test_panels_agree_on_each_line_s_look(results):
    uneven = xb.Results(row for row in results if (row["r_wire"], row["mitigation"]) != (30, "none"))
    left, right = xb.plots.curves(uneven, "defects", "worst_bits", panels="r_wire").axes
    assert (left.get_title(), right.get_title(), left.get_ylabel()) == ("r_wire 1", "r_wire 30", "worst bits")
    assert lines_of(left)["rs"].get_marker() == lines_of(right)["rs"].get_marker()


def test_names_on_the_axis_are_not_joined():
    (axes,) = xb.plots.curves(xb.sweep_vmm({"size": 4, "adc_bits": [None, 8, 4]})).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["4", "8", "none"]
    (line,) = axes.lines
    assert line.get_linestyle() == "None"
    assert list(line.get_ydata()) == sorted(line.get_ydata())


def test_failed_points_are_left_out_aloud(results):
    first, *rest = results
    with pytest.warns(UserWarning, match="leaves out 1 of 36"):
        figure = xb.plots.curves(xb.Results([first | {"bits": None, "error": "MemoryError"}, *rest]))
    assert "2 to 3 seeds" in figure.legends[0].get_title().get_text()


def test_what_cannot_be_drawn_is_explained(results, model):
    chip = xb.convert(model)
    for draw, message in (
        (lambda: xb.plots.curves(results, "defect"), "did you mean 'defects'"),
        (lambda: xb.plots.curves(results, y="accuracy"), "unknown figure"),
        (lambda: xb.plots.curves(xb.Results([])), "nothing to plot"),
        (lambda: xb.plots.layers(results), "with profile="),
        (lambda: xb.plots.layers(chip), "result of profile"),
        (lambda: xb.plots.crossbar(chip), "one converted layer"),
        (lambda: xb.plots.crossbar(chip[0], 1), "at most 0"),
        (lambda: xb.plots.crossbar(chip[0], voltages=torch.ones(3)), r"must be \[10\]"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            draw()


def test_layers_from_a_profile_and_from_a_sweep(model):
    inputs = torch.randn(20, 10)
    profile = xb.profile(xb.convert(model, defects=0.1, mitigation="rs"), inputs)
    swept = xb.sweep(
        model, (inputs, torch.zeros(20)), {"defects": 0.1, "mitigation": ["none", "rs"]}, profile=inputs
    )
    for source in (profile, {"rs": profile}, swept):
        (axes,) = xb.plots.layers(source).axes
        assert [label.get_text() for label in axes.get_xticklabels()] == ["0", "2"]
        assert axes.lines[-1].get_ydata() == pytest.approx([row.bits for row in profile], abs=1e-4)
    assert (
        lines_of(xb.plots.curves(swept).axes[0])["float model"].get_ydata()[0]
        == swept.rows[0]["float_accuracy"]
    )


def test_crossbar_shows_the_chosen_tile(model):
    hardware = xb.Hardware(tile=(5, 12), r_wire=0, r_in=100, r_out=0)
    layer = xb.convert(model, hardware, defects=xb.Defects(0.3, 0.25), mitigation="none")[0]
    tile = list(layer.tiles())[1]
    conductance, stuck, drop = (
        axes.images[0].get_array().data for axes in xb.plots.crossbar(layer, 1).axes[:3]
    )
    assert conductance == pytest.approx(tile.conductance.numpy() * 1e6)
    assert np.array_equal(stuck > 0, tile.stuck)
    assert np.array_equal(stuck == 3, tile.stuck & (tile.conductance == hardware.g_on))
    # With no other resistance, each row is a voltage divider.
    load = 100 * tile.conductance.sum(1, keepdim=True).expand(-1, 12).numpy()
    assert drop == pytest.approx(200 * load / (1 + load), rel=1e-4)


@pytest.mark.long
def test_plots_load_late_change_nothing_global_and_show_in_a_notebook():
    script = """
import sys, torch_xbar as xb, torch_xbar.cli
assert not {"matplotlib", "dask", "distributed"} & set(sys.modules)
import matplotlib
from IPython.core.formatters import DisplayFormatter
before = dict(dict.items(matplotlib.rcParams))  # reading the back end in the usual way would load pyplot
figure = xb.plots.curves(xb.sweep_vmm({"size": [4, 8]}))
assert "image/png" in DisplayFormatter().format(figure)[0]
assert before == dict(dict.items(matplotlib.rcParams))
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
