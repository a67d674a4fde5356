"""Fitting the wires and amplifiers to measured products."""

import itertools

import numpy as np
import pytest
import torch
from helpers import CELLS, HW, bits, linear, uniform
from references import error, random_circuit

import torch_xbar as xb
from torch_xbar.circuit.solver.wire_gradient import RESISTANCES, wire_gradient

PLANTED = HW(r_wire=4, r_wire_bit=2, r_in=30, r_out=12)
pytestmark = pytest.mark.filterwarnings("ignore:The simulator has drivers")


def measured(hardware, seed=0, shape=(20, 16), count=60, right=False, top=False):
    """An array's siemens, volts and amperes, with its amplifiers' errors drawn here."""
    rng, cols = np.random.default_rng(seed), shape[-1]
    cells, volts = rng.uniform(2e-5, 3e-4, shape), rng.uniform(-0.2, 0.2, (count, shape[-2]))
    amperes = xb.solve(cells, volts, hardware).numpy()
    amperes = amperes + rng.normal(0, hardware.output_noise, amperes.shape)
    amperes = amperes * rng.normal(1, hardware.gain_error, cols) + rng.normal(0, hardware.offset_error, cols)
    rows, cols = (slice(None, None, -1 if flips else 1) for flips in (top, right))
    return cells[..., rows, cols], volts[:, rows], amperes[..., cols]


@pytest.mark.parametrize("shape", [(9, 6), (1, 4), (5, 1)])
@pytest.mark.parametrize("name", ["ohmic", "table, transistor"])
def test_the_gradient_by_the_resistances_is_that_of_the_solver(shape, name):
    hardware, (cells, volts) = CELLS[name].replace(r_wire_bit=7, r_in=20), random_circuit(*shape)
    found = wire_gradient(cells, volts, hardware)
    for place, setting in enumerate(RESISTANCES):
        ends = (hardware.replace(**{setting: getattr(hardware, setting) + step}) for step in (-0.5, 0.5))
        below, above = (xb.solve(cells, volts, end) for end in ends)
        torch.testing.assert_close(found[..., place], above - below, rtol=0, atol=2e-3 * found.abs().max())


@pytest.mark.parametrize(("right", "top"), list(itertools.product((False, True), repeat=2)))
def test_exact_currents_give_the_resistances_and_the_sides(right, top, recwarn):
    fit = xb.fit_hardware(*measured(PLANTED, right=right, top=top))
    assert (fit.drivers, fit.amplifiers) == ("right" if right else "left", "top" if top else "bottom")
    assert [getattr(fit.hardware, name) for name in RESISTANCES] == pytest.approx([4, 2, 30, 12], rel=1e-4)
    assert fit.error < 1e-5 * fit.ideal_error and not fit.unresolved
    assert any("reverse the" in str(each.message) for each in recwarn) == (right or top)
    cells, volts, amperes = measured(PLANTED, 1, right=right, top=top)
    assert error(fit.predict(cells, volts), torch.from_numpy(amperes.copy())) < 1e-5


@pytest.mark.parametrize("misread", [0, 0.02])
def test_planted_resistances_lie_within_their_uncertainty(misread):
    hardware, scores = PLANTED.replace(output_noise=1e-6, gain_error=0.02, offset_error=2e-6), []
    for seed in range(10):
        cells, *rest = measured(hardware, seed, right=seed % 2, top=seed % 3 == 0)
        fit = xb.fit_hardware(cells * np.random.default_rng(seed + 99).normal(1, misread, cells.shape), *rest)
        scores.append(
            [(getattr(fit.hardware, k) - getattr(hardware, k)) / s for k, s in fit.uncertainty.items()]
        )
        assert any("misread" in note for note in fit.notes) == bool(misread)
        assert fit.uncertainty["r_in"] < 15
    # Neither too narrow nor needlessly wide.
    assert 0.6 < np.sqrt(np.mean(np.square(scores)[:, :4])) < 1.4
    assert np.abs(scores)[:, :4].max() < 3.5
    assert np.median(np.abs(scores)[:, 4:], 0).max() < 1.5  # the amplifiers' three


def test_the_error_is_that_of_vectors_it_was_not_fitted_to():
    """With six vectors, a gain and an offset for each line explain a third of the noise that they met."""
    hardware = PLANTED.replace(output_noise=1e-6, gain_error=0.1, offset_error=2e-5)
    cells, volts, amperes = measured(hardware, count=6)
    fit = xb.fit_hardware(cells, np.tile(volts, (3, 1)), np.tile(amperes, (3, 1)))
    assert fit.error > 1.05e-6 > 1.1 * float((fit.predict(cells, volts) - torch.tensor(amperes)).std())
    assert fit.error == pytest.approx(
        float((fit.held_out[:6] - torch.tensor(amperes)).square().mean().sqrt())
    )


def test_it_says_what_the_data_cannot_tell():
    """In a square of equal cells, the drivers and the amplifiers take the same share of a uniform input."""
    cells, volts = np.full((8, 8), 2e-4), np.linspace(0.01, 0.2, 40)[:, None].repeat(8, 1)
    hardware = HW(r_wire=0, r_in=30, r_out=12)
    amperes = xb.solve(cells, volts, hardware).numpy() + np.random.default_rng(0).normal(0, 1e-7, (40, 8))
    fit = xb.fit_hardware(cells, volts, amperes)
    assert any({"r_in", "r_out"} <= set(group) for group in fit.unresolved)
    assert ("drivers",) in fit.unresolved and "cannot tell" in str(fit) and fit.uncertainty["r_in"] > 20
    assert fit.error < 1.2e-7


@pytest.mark.parametrize(("gain", "offset"), [(1.2, 0), (0.8, 1e-5)])
def test_what_all_lines_share_is_not_taken_for_resistance(gain, offset):
    cells, volts, amperes = measured(PLANTED.replace(output_noise=1e-7))
    with pytest.warns(UserWarning, match=f"share a gain of {gain}"):
        fit = xb.fit_hardware(cells, volts, amperes * gain + offset)
    assert fit.hardware.r_in == pytest.approx(30, rel=0.1) and fit.error < 1.5e-7
    assert fit.line_offset.mean() == pytest.approx(offset, abs=1e-7)


def test_a_dead_amplifier_and_too_few_columns_are_told():
    cells, volts, amperes = measured(PLANTED.replace(output_noise=1e-7, gain_error=0.01))
    with pytest.warns(UserWarning, match=r"columns \[3\] are far from the others"):
        xb.fit_hardware(cells, volts, amperes * (np.arange(16) != 3))
    with pytest.warns(UserWarning, match="so few columns"):
        xb.fit_hardware(*measured(PLANTED, shape=(9, 2)))


def test_nonlinear_cells_and_several_programmings_are_fitted_together():
    hardware = PLANTED.replace(memristor=xb.Sinh(0.15), adc_bits=9)
    fit = xb.fit_hardware(*measured(hardware, shape=(2, 8, 6), count=12), hardware.replace(r_in=0, r_wire=99))
    assert [getattr(fit.hardware, name) for name in RESISTANCES] == pytest.approx([4, 2, 30, 12], rel=1e-3)
    assert (fit.hardware.adc_bits, fit.hardware.r_on, fit.held_out.shape) == (9, hardware.r_on, (2, 12, 6))


def test_the_fitted_hardware_goes_straight_into_convert():
    fit = xb.fit_hardware(*measured(PLANTED.replace(output_noise=2e-7, gain_error=0.02)))
    assert fit.hardware.tile == (20, 16) and 2e-5 < fit.hardware.g_off < fit.hardware.g_on < 3e-4
    layer, x = linear(40, 10), uniform(300, 40)
    bare, fitted = (bits(layer, x, fit.hardware, mitigation=name, calibration=x) for name in ("none", "fit"))
    assert fitted > bare + 3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda g, v, i: (g, v, i[:, 1:]), r"amperes must be \[60, 16\]"),
        (lambda g, v, i: (g.T, v, i), "one value a row"),
        (lambda g, v, i: (g * 1e6, v, i), "wrong unit"),
        (lambda g, v, i: (g, v, i * 1e6), "SI units"),
        (lambda g, v, i: (g, v, -i), "opposite sign"),
        (lambda g, v, i: (g, v, i[::-1]), "in one order"),
        (lambda g, v, i: (g, v, i * np.nan), "NaN"),
        (lambda g, v, i: (g, v[:3], i[:3]), "5 or more"),
        (lambda g, v, i: (g, v[[0, 1] * 9], i[[0, 1] * 9]), "but there are 2"),
        (lambda g, v, i: (g, 0 * v, i), "drive a current"),
    ],
)
def test_bad_products_name_the_cause(spoil, message):
    with pytest.raises(ValueError, match=message):
        xb.fit_hardware(*spoil(*measured(PLANTED)))


@pytest.mark.filterwarnings("ignore:All lines share an offset")
def test_it_predicts_a_real_array(real_data):
    cells, volts, amperes = (
        np.loadtxt(real_data / f"lab/vmm-{x}.txt") for x in ("siemens", "volts", "amperes")
    )
    fit = xb.fit_hardware(cells, volts, amperes)
    assert fit.error < 12.5e-6 and fit.ideal_error == pytest.approx(22.2e-6, rel=0.01)
    unseen = xb.fit_hardware(cells, volts[::2], amperes[::2]).predict(cells, volts[1::2]).numpy()
    assert np.sqrt(np.mean(np.square(unseen - amperes[1::2]))) < 0.65 * fit.ideal_error
