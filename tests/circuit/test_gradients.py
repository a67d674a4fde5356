"""The solver's derivatives, against finite differences and against autograd through a dense solve."""

import pytest
import torch
from helpers import CELLS, HW, IDEAL_WIRES, measured_cell
from references import error, random_circuit

import torch_xbar as xb
from torch_xbar.circuit.solver import native

MEMRISTORS = {"ohmic": xb.Ohmic(), "sinh": xb.Sinh(0.1), "taox": xb.TaOx(), "table": measured_cell()}
GATES = {"bare": None, "transistor": xb.Transistor(1.2, 0.7, 2e-4)}
MICRO = 1e-6


def circuit(rows, cols, vectors):
    """Microsiemens and volts."""
    conductance = torch.empty(rows, cols, dtype=torch.float64).uniform_(4, 66)
    voltages = torch.empty(vectors, rows, dtype=torch.float64).uniform_(-0.2, 0.2)
    return conductance.requires_grad_(), voltages.requires_grad_()


def solver(hardware):
    return lambda conductance, voltages: xb.solve(conductance * MICRO, voltages, hardware) / MICRO


def gradients(solve, conductance, voltages):
    currents = solve(conductance, voltages)
    upstream = torch.randn(currents.shape, generator=torch.Generator().manual_seed(0))
    return torch.autograd.grad(currents, (conductance, voltages), upstream.to(currents))


@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize("cell", MEMRISTORS)
def test_gradcheck(cell, gate):
    hardware = HW(memristor=MEMRISTORS[cell], transistor=GATES[gate], r_wire=200, r_wire_bit=500, r_in=900)
    # A table is linear between its points, and a longer step would often straddle one.
    assert torch.autograd.gradcheck(
        solver(hardware), circuit(6, 5, 3), eps=1e-8, atol=1e-5, rtol=1e-5, check_forward_ad=True
    )


@pytest.mark.parametrize("name", CELLS)
def test_hard_circuits_against_finite_differences(name):
    solve, inputs = solver(CELLS[name]), circuit(41, 23, 11)
    upstream = torch.randn(11, 23, dtype=torch.float64)
    for which, gradient in enumerate(torch.autograd.grad(solve(*inputs), inputs, upstream)):
        step = torch.randn_like(gradient) * (1e-3, 1e-7)[which]
        above, below = (
            solve(*(x + sign * step if k == which else x for k, x in enumerate(inputs))) for sign in (1, -1)
        )
        expected = ((above - below) * upstream).sum() / 2
        assert abs((gradient * step).sum() - expected) < 1e-4 * (gradient * step).norm()


def test_vectors_that_need_newton_steps_among_others():
    hardware = HW(memristor=xb.Sinh(0.02), transistor=xb.Transistor(3, 0.7, 1e-3), r_wire=300)
    conductance, voltages = circuit(5, 3, 4)
    voltages = (voltages.detach() * torch.tensor([0.01, 3, 0.02, 2.5])[:, None]).requires_grad_()
    assert torch.autograd.gradcheck(solver(hardware), (conductance, voltages), atol=1e-5)


def by_dense_solve(conductance, hardware):
    """The transfer matrix from Kirchhoff's laws. Two cells share the wire from the nearer one to its end."""
    rows, cols = conductance.shape
    row, col = (
        index.flatten().double() for index in torch.meshgrid(*map(torch.arange, (rows, cols)), indexing="ij")
    )
    word = (row[:, None] == row) * (hardware.r_in + hardware.r_wire * torch.minimum(col[:, None], col))
    bit = (col[:, None] == col) * (
        hardware.r_out + hardware.r_bit * (rows - 1 - torch.maximum(row[:, None], row))
    )
    cells = conductance.reshape(-1, 1)
    drive = row[:, None] == torch.arange(rows)
    currents = torch.linalg.solve(torch.eye(rows * cols) + cells * (word + bit), cells * drive)
    return currents.view(rows, cols, rows).sum(0).T


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float64, 1e-8), (torch.float32, 1e-4)])
@pytest.mark.parametrize("shape", [(21, 30), (30, 9), (1, 5), (5, 1)])
@pytest.mark.parametrize(
    "hardware", [HW(r_wire=20, r_in=70, r_wire_bit=9), HW(r_wire=60), HW(r_wire=4000), IDEAL_WIRES]
)
def test_transfer_matrix_against_a_dense_solve(hardware, shape, dtype, limit):
    conductance = (circuit(*shape, 0)[0].detach() * MICRO * (torch.rand(shape) > 0.1)).requires_grad_()
    upstream = torch.randn(shape, dtype=torch.float64)
    (expected,) = torch.autograd.grad(by_dense_solve(conductance, hardware), conductance, upstream)
    matrix = xb.transfer_matrix(conductance.to(dtype), hardware)
    assert error(torch.autograd.grad(matrix, conductance, upstream.to(dtype))[0], expected) < limit


@pytest.mark.parametrize("name", ["ohmic", "paper", "strong sinh", "all at once", "table, transistor"])
def test_float32_agrees(name):
    inputs = circuit(33, 20, 19)
    single = [x.detach().float().requires_grad_() for x in inputs]
    solve = solver(CELLS[name])
    for found, expected in zip(gradients(solve, *single), gradients(solve, *inputs), strict=True):
        assert error(found, expected) < (2e-3 if "table" in name else 2e-4)


@pytest.mark.parametrize("vectors", [2, 9])
@pytest.mark.parametrize("name", ["ohmic", "paper"])
def test_leading_dimensions_broadcast(name, vectors):
    conductance = torch.stack([circuit(4, 3, 0)[0].detach() for _ in range(2)])[:, None]
    voltages = torch.stack([circuit(4, 3, vectors)[1].detach() for _ in range(3)])
    inputs = conductance.requires_grad_(), voltages.requires_grad_()
    assert torch.autograd.gradcheck(solver(CELLS[name]), inputs, fast_mode=True)
    assert not gradients(solver(CELLS[name]), conductance, voltages[:, :0])[0].any()


@pytest.mark.parametrize(("cell", "vectors"), [("ohmic", 2), ("ohmic", 3), ("sinh", 2)])
def test_second_derivatives_and_transforms(cell, vectors):
    solve, (conductance, voltages) = (
        solver(HW(memristor=MEMRISTORS[cell], r_wire=300)),
        circuit(3, 2, vectors),
    )
    assert torch.autograd.gradgradcheck(solve, (conductance, voltages), atol=1e-4, check_fwd_over_rev=True)
    expected = torch.autograd.functional.jacobian(solve, (conductance, voltages))
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(transform(solve, (0, 1))(conductance, voltages), expected)

    def loss(volts):
        return solve(conductance.detach(), volts).square().sum()

    assert error(torch.func.hessian(loss)(voltages), torch.autograd.functional.hessian(loss, voltages)) < 1e-5


@pytest.mark.parametrize("name", ["ohmic", "sinh"])
def test_nested_forward_mode_and_the_older_vmap(name):
    solve, (conductance, voltages) = solver(CELLS[name]), circuit(3, 3, 2)
    functional = torch.autograd.functional
    for volts in (voltages, voltages.repeat(2, 1)):
        inputs = conductance, volts
        torch.testing.assert_close(
            functional.jacobian(solve, inputs, vectorize=True), functional.jacobian(solve, inputs)
        )

    def loss(volts):
        return solve(conductance.detach(), volts).square().sum()

    expected = functional.hessian(loss, voltages)
    assert error(functional.hessian(loss, voltages, vectorize=True), expected) < 1e-5
    assert error(torch.func.jacfwd(torch.func.jacfwd(loss))(voltages), expected) < 1e-5


def test_second_derivatives_at_an_open_cell():
    hardware, conductance = HW(r_wire=500), circuit(3, 3, 0)[0].detach()
    conductance[0, 0] = 0
    found, expected = (
        torch.autograd.functional.hessian(lambda cells: matrix(cells * MICRO, hardware).sum(), conductance)  # noqa: B023
        for matrix in (xb.transfer_matrix, by_dense_solve)
    )
    assert error(found, expected) < 1e-4


def test_the_inputs_may_change_before_the_backward_pass_and_nan_stays_in_its_vector():
    conductance, voltages = circuit(6, 5, 3)
    upstream = torch.ones(3, 5, dtype=torch.float64)
    (expected,) = torch.autograd.grad(xb.solve(conductance * MICRO, voltages, HW.paper()), voltages, upstream)
    with torch.inference_mode():
        cells = conductance * MICRO
    volts = voltages.clone()
    currents = xb.solve(cells, volts, HW.paper())
    volts.mul_(2)
    upstream[0, 1] = torch.nan
    (found,) = torch.autograd.grad(currents, voltages, upstream)
    assert found[0].isnan().all()
    assert error(found[1:], expected[1:]) < 1e-9


def test_upstream_gradients_of_any_size():
    conductance, voltages = (x.float().requires_grad_() for x in random_circuit(9, 7))
    currents = xb.solve(conductance, voltages, HW.paper())

    def by_cells(size):
        return torch.autograd.grad(currents, conductance, torch.full_like(currents, size), retain_graph=True)[
            0
        ]

    assert not by_cells(0).any()
    assert not by_cells(torch.inf).isfinite().any()  # a gradient scaler looks for this
    for size in (1e-33, 1e30):
        assert error(by_cells(size) / size, by_cells(1)) < 1e-5


def test_gradients_do_not_depend_on_the_threads():
    inputs, threads, found = circuit(20, 12, 150), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            found.append(gradients(solver(HW.paper()), *inputs))
    finally:
        torch.set_num_threads(threads)
    assert all(map(torch.equal, *found))


def test_the_operator_passes_opcheck_and_checks_its_arguments():
    conductance, voltages = random_circuit(6, 4)
    circuit_ = conductance[None], voltages.T[None], *native.circuit_arguments(HW.paper(), voltages)
    upstream = torch.randn(1, 4, len(voltages), dtype=torch.float64)
    results = torch.library.opcheck(torch.ops.torch_xbar.adjoint.default, (*circuit_, upstream, 2))
    assert set(results.values()) == {"SUCCESS"}
    with pytest.raises(RuntimeError, match="upstream must be"):
        torch.ops.torch_xbar.adjoint(*circuit_, upstream[:, 1:], 2)
