"""The extension's loops of conversion against their plain forms, on every instruction set."""

import os
from unittest import mock

import plain_forms
import pytest
import torch
from helpers import HW, assert_near
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import torch_xbar as xb
from torch_xbar.circuit.solver.native import wires
from torch_xbar.mapping.ir_drop import widest_mapping
from torch_xbar.mapping.methods.assignment import stuck_cost

OPS = torch.ops.torch_xbar
SIZES, SEEDS = st.integers(1, 37), st.integers(0, 999)
OHMS = st.sampled_from([0, 1, 8])
WIRES = st.builds(HW, r_wire=OHMS, r_wire_bit=OHMS, r_in=OHMS, r_out=OHMS)


@pytest.fixture(autouse=True, scope="module", params=["baseline", "avx2", "avx512"])
def instructions(request):
    with mock.patch.dict(os.environ, TORCH_XBAR_SIMD=request.param):
        yield


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def stuck_map(*shape):
    values = torch.tensor([0, HW().g_off, 2e-5, HW().g_on], dtype=torch.float64)[torch.randint(4, shape)]
    return values.where(rand(*shape) < 0.2, torch.nan)


@settings(max_examples=15)
@given(SIZES, SIZES, WIRES, st.sampled_from(["offset", "differential"]), st.booleans(), SEEDS)
def test_the_widest_window(rows, width, hardware, encoding, by_column, seed):
    torch.manual_seed(seed)
    hardware = hardware.replace(encoding=encoding)
    shape = 2, rows, width * hardware.cells_per_weight
    unit, fixed = rand(*shape), stuck_map(*shape)
    found = widest_mapping(unit, fixed, hardware.programmable, hardware, by_column)
    for actual, expected in zip(
        found, plain_forms.widest_window(unit, fixed, hardware, by_column), strict=True
    ):
        assert_near(actual, expected, 2e-5)


@settings(max_examples=15)
@given(SIZES, SIZES, WIRES, SEEDS)
def test_the_estimate_of_a_transfer_matrix(rows, cols, hardware, seed):
    torch.manual_seed(seed)
    cells = rand(2, rows, cols) * hardware.g_on
    share, leak = OPS.estimate_transfer(cells, wires(hardware))
    expected = plain_forms.estimate_transfer(cells, hardware)
    assert_near(share, expected[0], 1e-12)
    torch.testing.assert_close(leak, expected[1], rtol=1e-6, atol=1e-20)


@settings(max_examples=15)
@given(SIZES, SIZES, WIRES, st.sampled_from(["offset", "differential"]), st.integers(0, 3), SEEDS)
def test_aiming_cells_through_the_wires(rows, width, hardware, encoding, rounds, seed):
    torch.manual_seed(seed)
    hardware = hardware.replace(encoding=encoding)
    shape = 2, rows, width * hardware.cells_per_weight
    net = (2.4 * rand(2, rows, width) - 1.2) * hardware.g_on
    given = net, stuck_map(*shape), 1 - rand(*shape) / 3, rand(*shape) * hardware.g_off / 100
    found = OPS.aim_cells(*given, wires(hardware), *hardware.programmable, rounds)
    for actual, expected in zip(found, plain_forms.aim_cells(*given, hardware, rounds), strict=True):
        assert_near(actual, expected, 1e-9)


def test_the_estimate_is_far_nearer_to_the_circuit_with_its_leak():
    cells = rand(1, 128, 128) * HW().g_on / 2
    share, leak = OPS.estimate_transfer(cells, wires(HW()))
    missed = xb.transfer_matrix(cells) - share * cells
    assert (missed - leak).norm() < 0.15 * missed.norm()


@settings(max_examples=15)
@given(SIZES, SIZES, SIZES, SEEDS)
def test_the_costs(places, lines, length, seed):
    torch.manual_seed(seed)
    terms = rand(2, lines, length) * 1e-4, stuck_map(2, places, length), rand(length)
    assert_near(stuck_cost(*terms), plain_forms.stuck_cost(*terms), 1e-12)

    low, cap = (
        rand(2, places, length) - 0.5,
        (0.1 * rand(2, places, length)).where(rand(length) < 0.5, torch.inf),
    )
    intervals = low, low + rand(2, places, length), cap
    terms = [each.float() for each in (*intervals, 4 * rand(2, length, lines) - 2, rand(2, length, lines))]
    assert_near(OPS.pair_harms(*terms), plain_forms.pair_harms(*terms), 1e-5)
    terms = *intervals, 4 * rand(2, places, length) - 2, rand(2, places), rand(lines)
    assert_near(OPS.scale_harms(*terms), plain_forms.scale_harms(*terms), 1e-12)


@settings(max_examples=60)
@given(st.integers(1, 70), st.sampled_from(["any", "ties", "products", "negative", "tiny"]), st.data(), SEEDS)
def test_an_assignment_costs_as_little_as_scipy_s(size, kind, data, seed):
    torch.manual_seed(seed)
    cost = rand(size, size)
    kinds = {
        "ties": (3 * cost).floor(),
        "products": rand(size, 1) * rand(size),
        "negative": -cost,
        "tiny": 1e-40 * cost,
    }
    cost, start = kinds.get(kind, cost), data.draw(st.integers(0, size - 1))
    stop = data.draw(st.integers(start + 1, size))
    (chosen,) = OPS.assign(cost[None], torch.tensor([start]), torch.tensor([stop]))
    assert sorted(chosen.tolist()) == list(range(size))
    assert chosen[:start].tolist() + chosen[stop:].tolist() == [*range(start), *range(stop, size)]
    own = cost[start:stop, start:stop].numpy()
    least = own[linear_sum_assignment(own)].sum()
    assert float(cost[range(start, stop), chosen[start:stop]].sum()) == pytest.approx(least, rel=1e-12, abs=0)


def test_an_assignment_moves_nothing_for_nothing_and_refuses_nan():
    cost, ends = torch.zeros(1, 21, 21, dtype=torch.float64), (torch.tensor([0]), torch.tensor([21]))
    assert OPS.assign(cost, *ends).tolist() == [list(range(21))]
    for bad in (torch.nan, torch.inf):
        cost[0, 3, 4] = bad
        with pytest.raises(RuntimeError, match="NaN or infinity"):
            OPS.assign(cost, *ends)


@settings(max_examples=15)
@given(SIZES, SIZES, st.sampled_from([1, 3]), st.sampled_from([0, 0.2, 1]), SEEDS)
def test_the_normal_equations_of_each_column(rows, width, sides, share, seed):
    torch.manual_seed(seed)
    x = rand(2, rows, 2 * rows + 5)
    terms = x @ x.mT, rand(2, rows, width, sides), rand(2, rows, width) < share
    assert_near(OPS.solve_on_support(*terms), plain_forms.solve_on_support(*terms), 1e-9)


@settings(max_examples=15)
@given(st.integers(1, 300), SEEDS)
def test_the_survey_of_currents(length, seed):
    torch.manual_seed(seed)
    terms = (torch.randn(2, 3, length) + 2) * 1e-5, torch.tensor([0.9, 0.5, 0.2])
    torch.testing.assert_close(OPS.survey(*terms), plain_forms.survey(*terms), rtol=1e-3, atol=1e-18)


def test_tensors_of_the_wrong_size_or_type_are_refused():
    for stuck in (rand(2, 3, 5), rand(2, 3, 4).float(), rand(2, 4, 3).mT):
        with pytest.raises(RuntimeError, match="stuck has the wrong size, dtype, device or layout"):
            OPS.stuck_cost(rand(2, 4, 3), stuck, rand(4))
