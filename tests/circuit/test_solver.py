import json
import signal
import time

import pytest
import torch
from helpers import CELLS
from hypothesis import given, settings
from hypothesis import strategies as st
from references import error, lu_currents, needs_ngspice, ngspice, random_circuit, sparse_lu

import torch_xbar as xb
from torch_xbar.circuit.solver import native

HW = xb.Hardware


def test_circuits_solved_by_ngspice(solved_circuits):
    cases = json.loads(solved_circuits.read_text())
    assert cases
    for case in cases:
        settings = ("r_wire", "r_in", "r_out", "v_read", "memristor", "transistor")
        hardware = HW.from_dict({key: case[key] for key in settings})
        for dtype, limit in ((torch.float64, 1e-8 if hardware.linear else 1e-6), (torch.float32, 1e-4)):
            conductance, voltages = (
                torch.tensor(case[key], dtype=dtype) for key in ("conductance", "voltages")
            )
            assert error(xb.solve(conductance, voltages, hardware), case["currents"]) < limit, case["name"]


@pytest.mark.parametrize(
    ("rows", "cols", "ohms"),
    [
        (576, 64, (1, 1, 1)),
        (1, 1, (5, 2, 3)),
        (1, 200, (50, 1, 1)),
        (200, 1, (50, 1, 1)),
        (20, 30, (0, 0, 0)),
        (20, 30, (0, 1e4, 3e3)),
        (30, 20, (10, 0, 0)),
        (40, 40, (1e4, 1, 1)),
        (1, 128, (1, 1e6, 1)),
        (32, 128, (1, 1e6, 1)),
        (128, 32, (1, 1, 1e6)),
        (256, 256, (25, 1, 1)),
    ],
)
def test_ohmic_matches_sparse_lu(rows, cols, ohms):
    hardware = HW(r_wire=ohms[0], r_in=ohms[1], r_out=ohms[2])
    conductance, voltages = random_circuit(rows, cols)
    expected = lu_currents(conductance, voltages, hardware)
    assert error(xb.solve(conductance, voltages, hardware), expected) < 1e-8
    assert error(voltages @ xb.transfer_matrix(conductance, hardware), expected) < 1e-8
    assert error(xb.solve(conductance.float(), voltages.float(), hardware), expected) < 1e-4


ohms = st.sampled_from([0, 0.1, 1, 30, 1000])


@settings(max_examples=80)
@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 19), ohms, ohms, ohms, ohms, st.floats(0, 0.9))
def test_any_small_ohmic_circuit(rows, cols, vectors, r_wire, r_in, r_out, r_bit, open_share):
    hardware = HW(r_wire=r_wire, r_in=r_in, r_out=r_out, r_wire_bit=r_bit)
    conductance, voltages = random_circuit(rows, cols, vectors)
    conductance.view(-1)[1 : int(open_share * rows * cols)] = 0
    expected = lu_currents(conductance, voltages, hardware)
    assert error(xb.solve(conductance, voltages, hardware), expected) < 1e-8
    assert error(xb.solve(conductance.float(), voltages.float(), hardware), expected) < 1e-4


@needs_ngspice
@pytest.mark.parametrize(
    ("name", "rows", "cols"),
    [
        *((name, *size) for name in CELLS for size in ((21, 10), (7, 1))),
        ("paper", 144, 16),
        ("all at once", 144, 16),
    ],
)
def test_nonlinear_matches_ngspice(name, rows, cols):
    hardware = CELLS[name]
    conductance, voltages = random_circuit(rows, cols, vectors=2, seed=rows)
    voltages[1] = voltages[1].abs()
    conductance[0, 0] = 0
    expected = ngspice(xb.to_spice(conductance, voltages, hardware), cols)
    assert error(xb.solve(conductance, voltages, hardware), expected) < 1e-8
    assert error(xb.solve(conductance.float(), voltages.float(), hardware), expected) < 1e-4


def test_nodes_match_sparse_lu():
    conductance, voltages = random_circuit(13, 6)
    currents, word, bit = sparse_lu(conductance, voltages, 20, 5, 7)
    nodes = xb.solve_nodes(conductance, voltages, HW(r_wire=20, r_in=5, r_out=7))
    assert error(nodes.word_line, word) < 1e-9
    assert error(nodes.bit_line, bit) < 1e-9
    assert error(nodes.cell_current.sum(-2), currents) < 1e-9


@pytest.mark.parametrize("name", CELLS)
def test_cell_currents_add_up_to_the_outputs(name):
    conductance, voltages = random_circuit(13, 6)
    nodes = xb.solve_nodes(conductance, voltages, CELLS[name])
    assert error(nodes.cell_current.sum(-2), xb.solve(conductance, voltages, CELLS[name])) < 1e-8


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_instruction_sets_agree(name, dtype, instruction_set):
    conductance, voltages = (x.to(dtype) for x in random_circuit(30, 11, vectors=9))
    results = instruction_set(lambda: xb.solve(conductance, voltages, CELLS[name]))
    assert error(*results) < (2e-5 if dtype == torch.float32 else 1e-10)


@settings(max_examples=60)
@given(st.integers(1, 40), st.integers(1, 40), ohms, ohms, ohms, ohms, st.floats(0, 3), st.integers(0, 99))
def test_the_transfer_matrices_of_uneven_arrays(rows, cols, r_wire, r_in, r_out, r_bit, spread, seed):
    """Two heavy patches give the series slow modes that a uniform array does not have."""
    torch.manual_seed(seed)
    hardware = HW(r_wire=r_wire, r_in=r_in, r_out=r_out, r_wire_bit=r_bit)
    conductance = 1e-5 * (spread * torch.randn(rows, cols, dtype=torch.float64)).clamp(max=5).exp()
    conductance[: rows // 4, : cols // 4] *= 20
    conductance[rows // 2 :, cols // 2 :] *= 5
    expected = lu_currents(conductance, torch.eye(rows, dtype=torch.float64), hardware)
    assert error(xb.transfer_matrix(conductance, hardware), expected) < 1e-9
    assert error(xb.transfer_matrix(conductance.float(), hardware), expected) < 1e-4


def test_the_series_leaves_strongly_coupled_arrays_to_the_sweeps(instruction_set):
    conductance = random_circuit(30, 40)[0] * torch.tensor([1, 1e3, 0])[:, None, None]
    assert native.transfer_by_series(conductance, HW())[1].tolist() == [1]
    expected = torch.stack([xb.solve(conductance, row[None], HW())[:, 0] for row in torch.eye(30)], 1)
    for matrices in instruction_set(lambda: xb.transfer_matrix(conductance)):
        assert max(error(matrices[k], expected[k]) for k in (0, 1)) < 1e-9 and not matrices[2].any()


def test_a_mistyped_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("TORCH_XBAR_SIMD", "avx3")
    with pytest.raises(RuntimeError, match="baseline, avx2 or avx512, not avx3"):
        xb.solve(*random_circuit(3, 3))


@pytest.mark.parametrize("name", ["sinh", "paper", "all at once"])
def test_a_vector_does_not_depend_on_its_neighbours(name):
    conductance, voltages = (x.float() for x in random_circuit(50, 9, vectors=19))
    voltages *= torch.logspace(-3, 0.3, 19)[:, None]
    alone = torch.stack([xb.solve(conductance, vector, CELLS[name]) for vector in voltages])
    assert torch.equal(xb.solve(conductance, voltages, CELLS[name]), alone)


def test_leading_dimensions_broadcast():
    conductance = torch.rand(2, 1, 5, 4) * 5e-5 + 5e-6
    voltages = torch.rand(3, 2, 5) * 0.2
    currents = xb.solve(conductance, voltages, HW.paper())
    assert currents.shape == (2, 3, 2, 4)
    assert torch.equal(currents[1, 2], xb.solve(conductance[1, 0], voltages[2], HW.paper()))
    assert xb.solve(conductance, voltages[:, :0]).shape == (2, 3, 0, 4)
    assert xb.solve(conductance[:0], voltages).shape == (0, 3, 2, 4)
    assert not xb.solve(conductance, voltages * 0, HW.paper()).any()


@pytest.mark.parametrize(("dtype", "with_nodes"), [(torch.float32, False), (torch.float64, True)])
def test_operator_passes_opcheck(dtype, with_nodes):
    conductance, voltages = (x.to(dtype) for x in random_circuit(6, 4))
    arguments = (
        conductance[None],
        voltages.T[None],
        *native.circuit_arguments(HW.paper(), voltages),
        with_nodes,
    )
    results = torch.library.opcheck(torch.ops.torch_xbar.solve.default, arguments)
    assert set(results.values()) == {"SUCCESS"}


def test_operator_checks_its_own_arguments():
    with pytest.raises(RuntimeError, match="crossbars, rows, vectors"):
        torch.ops.torch_xbar.solve(
            torch.ones(1, 3, 2), torch.ones(1, 4, 2), *native.circuit_arguments(HW(), torch.ones(1)), False
        )


def test_no_convergence_is_an_error():
    conductance, voltages = random_circuit(8, 8, high=500)
    with pytest.raises(xb.ConvergenceError, match="lower the voltages"):
        xb.solve(conductance.float(), voltages.float(), HW(memristor=xb.Sinh(0.01)))


def test_a_signal_ends_a_long_solve():
    conductance, voltages = random_circuit(700, 700, vectors=64)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    started = time.monotonic()
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    try:
        with pytest.raises(KeyboardInterrupt):
            xb.solve(conductance, voltages, HW(r_wire=1e4))  # minutes, if left alone
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert time.monotonic() - started < 20


@pytest.mark.parametrize(
    ("conductance", "voltages", "hardware", "message"),
    [
        (torch.ones(3, 2), torch.ones(1, 2), None, "one value a row"),
        (torch.ones(3), torch.ones(1, 3), None, "rows, cols"),
        (torch.ones(0, 2), torch.ones(1, 0), None, "rows, cols"),
        (torch.ones(2, 3, 2), torch.ones(3, 1, 3), None, "broadcast"),
        (-torch.ones(3, 2), torch.ones(1, 3), None, "negative"),
        (torch.ones(3, 2) * torch.nan, torch.ones(1, 3), None, "conductance contains NaN"),
        (torch.ones(3, 2), torch.ones(1, 3) * torch.inf, None, "voltages contains NaN"),
        (torch.full((3, 2), 1e-8), torch.ones(1, 3), HW.paper(), "between"),
        (torch.ones(1).expand(3000, 3000), torch.ones(1, 3000), None, "beyond the limit"),
    ],
)
def test_bad_input_names_the_cause(conductance, voltages, hardware, message):
    with pytest.raises(ValueError, match=message):
        xb.solve(conductance, voltages, hardware)


def test_transfer_matrix_refuses_nonlinear_cells():
    with pytest.raises(ValueError, match="Ohmic"):
        xb.transfer_matrix(torch.full((2, 2), 1e-5), HW.paper())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"r_wire": -1}, "r_wire must be at least 0"),
        ({"r_on": 1e6}, "must be below r_off"),
        ({"v_read": float("nan")}, "v_read must be finite"),
        ({"tile": 128}, "rows, columns"),
        ({"tile": (4, 1), "encoding": "differential"}, "tile columns"),
        ({"encoding": "diferential"}, "did you mean 'differential'"),
        ({"adc_bits": 2.5}, "whole number"),
        ({"spare_rows": 128}, "fewer than"),
        ({"memristor": xb.TaOx(a=7.2e-6)}, "r_off and r_on need"),
        ({"r_wires": 1}, "did you mean 'r_wire'"),
    ],
)
def test_bad_hardware_names_the_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        HW().replace(**changes)
