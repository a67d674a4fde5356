"""A cell from measured curves."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from helpers import CELLS, HW, measured_cell
from hypothesis import given, settings
from hypothesis import strategies as st
from references import error, needs_ngspice, ngspice, random_circuit

import torch_xbar as xb
from torch_xbar.circuit.solver.linearise import conductance_for, secant

VOLTS = np.linspace(-0.5, 0.5, 41)
LINES = np.outer([2e-6, 1e-4], VOLTS)


def tabulated(cell, volts=VOLTS, states=(2e-6, 2e-5, 1e-4)):
    return xb.IVTable(volts, cell.current(torch.tensor(states).double()[:, None], torch.tensor(volts), 0.2))


def curve(table, state, volts):
    conductance = torch.tensor(table.states(0.2)[state], dtype=torch.float64)
    return table.current(conductance, torch.tensor(volts), 0.2).numpy()


@pytest.mark.parametrize("volts", [VOLTS, VOLTS[20:], VOLTS[:21], VOLTS[21:], VOLTS[17:]])
@pytest.mark.parametrize("transistor", [None, xb.Transistor(1.5, 0.7, 1e-4)])
def test_a_tabulated_sinh_gives_its_currents(volts, transistor):
    exact = HW(memristor=xb.Sinh(0.25), transistor=transistor, r_wire=10)
    table = exact.replace(memristor=tabulated(exact.memristor, volts))
    conductance, voltages = random_circuit(30, 12)
    conductance[0, :3] = torch.tensor([0, 1e-7, 4e-4])  # open, and beyond both ends of the table
    expected = xb.solve(conductance, voltages, exact)
    assert error(xb.solve(conductance, voltages, table), expected) < 2e-5
    assert error(xb.solve(conductance.float(), voltages.float(), table), expected) < 1e-4


def test_the_solver_and_python_have_the_same_curve():
    hardware = CELLS["table"].replace(r_wire=0, r_in=0, r_out=0)
    conductance, volts = torch.linspace(0, 2e-4, 23).double(), torch.linspace(-0.5, 0.5, 77).double()[:, None]
    expected = hardware.memristor.current(conductance, volts, 0.2)
    assert error(xb.solve(conductance[None], volts, hardware), expected) < 1e-12
    assert (
        error(hardware.memristor.current(conductance, torch.tensor(0.2).double(), 0.2) / 0.2, conductance)
        < 1e-6
    )


@pytest.mark.parametrize("name", ["table", "table, transistor"])
def test_a_conductance_is_found_for_a_slope_across_the_states(name):
    hardware = CELLS[name]
    conductance = torch.linspace(hardware.g_off, hardware.g_on, 50, dtype=torch.float64)
    assert error(conductance_for(secant(conductance, 0.07, hardware), 0.07, hardware), conductance) < 1e-9


def test_noise_and_the_offset_go_and_the_asymmetry_stays():
    volts = np.linspace(-0.4, 0.4, 81)
    truth = np.sinh(volts / 0.3) * 0.3 * (1 + 0.3 * volts) * 3e-5
    assert np.abs(curve(measured_cell(0), 1, volts) - truth).max() < 1e-9
    assert np.abs(curve(measured_cell(4e-7), 1, volts) - truth).max() < 2e-7  # one point's deviation
    assert curve(measured_cell(), 1, np.zeros(1)) == 0


@settings(max_examples=60)
@given(
    st.integers(12, 300),
    st.floats(0.1, 3),
    st.floats(0, 0.02),
    st.booleans(),
    st.booleans(),
    st.integers(0, 99),
)
def test_any_noisy_rising_curve_is_taken(points, v0, noise, both_sides, relative, seed):
    volts = np.linspace(-0.5 * both_sides, 0.5, points)
    truth = np.sinh(volts / v0) / np.sinh(0.5 / v0) * 1e-5
    scatter = noise * np.random.default_rng(seed).normal(size=points) * (truth if relative else 1e-5)
    table = xb.IVTable(volts, [truth + scatter + 3e-7])
    cleaned = curve(table, 0, volts)
    assert (np.diff(cleaned) > 0).all() and np.abs(cleaned - truth).max() < 1e-5 * (6 * noise + 0.01)


@pytest.mark.parametrize("offset", [2e-7, -2e-7])
def test_a_smooth_curve_that_starts_near_zero_loses_its_offset(offset):
    volts = np.linspace(0.01, 0.3, 30)
    assert np.abs(curve(xb.IVTable(volts, [1e-5 * volts + offset]), 0, volts) - 1e-5 * volts).max() < 1e-12


def test_a_fall_is_found_far_below_a_steep_curves_peak():
    volts = np.linspace(-0.3, 1.2, 76)
    with pytest.raises(ValueError, match="give negative currents their sign"):
        xb.IVTable(volts, [np.abs(1e-7 * np.sinh(volts / 0.15))])


def lab_cell(folder, up_to):
    volts, amperes = np.loadtxt(folder / "lab" / "iv-sweep.txt").T
    turn = volts.argmax()
    shared = (volts[:turn] > 0) & (volts[:turn] <= up_to)
    down = np.interp(volts[:turn], volts[:turn:-1], amperes[:turn:-1])
    return xb.IVTable(volts[:turn][shared], [amperes[:turn][shared], down[shared]])


@pytest.mark.long
@needs_ngspice
@pytest.mark.parametrize("up_to", [0.3, 0.5, 0.75])
@pytest.mark.parametrize("transistor", [None, xb.Transistor()])
def test_a_real_sweep_agrees_with_ngspice(real_data, up_to, transistor):
    hardware = HW(memristor=lab_cell(real_data, up_to), transistor=transistor, r_on=2.7e3, r_off=40e3)
    assert hardware.memristor.states(0.2)[1] == pytest.approx(4e-4, rel=0.05)
    conductance, voltages = random_circuit(16, 9)
    conductance *= 5.5
    expected = ngspice(xb.to_spice(conductance, voltages, hardware), 9)
    assert error(xb.solve(conductance, voltages, hardware), expected) < 1e-6


def test_a_real_sweep_is_refused_where_it_switches(real_data):
    with pytest.raises(ValueError, match=r"state 0: it falls from .* at 0\.8"):
        lab_cell(real_data, 1.0)


def dipped(depth):
    return LINES * np.where(np.arange(41) == 30, 1 - depth, 1)


@pytest.mark.parametrize(
    ("volts", "amperes", "message"),
    [
        (VOLTS[::-1], LINES, "sorted in rising order"),
        (np.append(VOLTS, 0.4), LINES, "0.4 follows 0.5"),
        (VOLTS[:2], LINES[:, :2], "too short"),
        (VOLTS, LINES[:, 1:], "41 values of volts but 40"),
        (VOLTS, LINES.T, "too short"),
        (VOLTS, LINES[0], "a list of numbers in each row"),
        (VOLTS, LINES * np.nan, "must be finite"),
        (VOLTS * 1e3, LINES, "wrong unit: give volts"),
        (VOLTS, LINES * 1e6, "wrong unit: give amperes"),
        (VOLTS, LINES * 1e3, "check that its unit is right"),
        (VOLTS, -LINES, "it falls"),
        (VOLTS, dipped(0.6), r"it falls from .* at 0\.225 V"),
        (VOLTS, np.abs(LINES), "give negative currents their sign"),
        (VOLTS, 0 * LINES, "does not rise"),
        (VOLTS / 4, LINES / 4, "stops short of v_read"),
        (VOLTS, LINES / 2, "measure the rest of that range"),
        (VOLTS, LINES[1:], "give that curve twice"),
        (VOLTS, LINES[[0, 1, 1]], "states 1 and 2 .* conduct the same"),
    ],
)
def test_a_bad_table_names_the_cause(volts, amperes, message):
    with pytest.raises(ValueError, match=message):
        HW(memristor=xb.IVTable(volts, amperes))


def test_voltages_beyond_the_table_are_refused():
    with pytest.raises(ValueError, match="beyond what was measured"):
        xb.solve(*random_circuit(3, 3, high=2), CELLS["table"])


def test_the_table_is_kept_as_it_was_measured():
    table = measured_cell()
    assert (
        pickle.loads(pickle.dumps(table))
        == table
        == xb.IVTable(torch.tensor(table.volts, dtype=float), table.amperes)
    )
    assert table.amperes[2][29] != curve(table, 2, np.array(table.volts))[29]


def test_a_subclass_of_a_cell_works_or_is_pointed_to_the_table():
    @dataclasses.dataclass(frozen=True)
    class Ours(xb.Sinh):
        v0: float = 0.25
        wafer: int = 3

    class Cubic(xb.Sinh):
        def current(self, conductance, v, v_read):
            return conductance * v**3

    circuit = random_circuit(5, 4)
    assert torch.equal(xb.solve(*circuit, HW(memristor=Ours())), xb.solve(*circuit, CELLS["sinh"]))
    for cell in (Cubic(0.25), object()):
        with pytest.raises(ValueError, match="IVTable"):
            HW(memristor=cell)
