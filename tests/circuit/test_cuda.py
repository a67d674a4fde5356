import ctypes
import importlib.util
import os
import shutil
import subprocess
import warnings
from pathlib import Path

import pytest
import torch
from helpers import CELLS, ROOT
from references import error, random_circuit

import torch_xbar as xb
from torch_xbar.circuit.solver import native

TESTS = Path(__file__).parent
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


@pytest.fixture(scope="module")
def solve_on_host(tmp_path_factory):
    if not shutil.which("c++"):
        pytest.skip("no C++ compiler")
    library = tmp_path_factory.mktemp("cuda") / "host.so"
    source = ["-I", ROOT / "csrc", TESTS / "cuda_on_host.cpp"]
    subprocess.run(["c++", "-std=c++17", "-O0", "-shared", "-fPIC", *source, "-o", library], check=True)
    return ctypes.CDLL(str(library)).solve_on_host


def batch_of_circuits(dtype):
    circuits = [random_circuit(13, 6, vectors=27, seed=seed) for seed in range(3)]
    conductance, voltages = (torch.stack(part).to(dtype) for part in zip(*circuits, strict=True))
    return conductance, voltages.mT.contiguous()


def run_on_host(solve_on_host, arguments, budget, tensors, gradients=(None,) * 3):
    """`tensors` are the conductances, voltages, currents, sweeps and nodes. Returns the threads used."""
    wires, v_read, curve, constants, transistor, table = arguments
    table = torch.empty(0, 3) if table is None else table
    doubles, parts = ctypes.c_double * 5, 0 if gradients[1] is None else gradients[1].shape[1]
    return solve_on_host(
        tensors[0].dtype == torch.float64,
        doubles(*wires, v_read),
        curve,
        doubles(*constants),
        doubles(*transistor),
        (ctypes.c_int64 * 8)(3, 13, 6, 27, budget, len(table), (table.shape[1] - 3) // 2, parts),
        (ctypes.c_void_p * 9)(*(None if x is None else x.data_ptr() for x in (*tensors, table, *gradients))),
    )


@pytest.mark.parametrize("name", CELLS)
def test_the_adjoint_s_thread_code_matches_the_cpu_kernel(solve_on_host, name):
    conductance, voltages = batch_of_circuits(torch.float64)
    upstream, arguments = torch.randn(3, 6, 27).double(), native.circuit_arguments(CELLS[name], voltages)
    *expected, sweeps = torch.ops.torch_xbar.adjoint(conductance, voltages, *arguments, upstream, 5)
    by_part, by_volts = map(torch.zeros_like, expected)
    tensors = conductance, voltages, torch.empty_like(upstream), sweeps.zero_(), None
    assert 1 < run_on_host(solve_on_host, arguments, 40_000, tensors, (upstream, by_part, by_volts)) < 15
    assert sweeps.all()
    assert error(by_part.sum(1), expected[0].sum(1)) < 1e-8
    assert error(by_volts, expected[1]) < 1e-8


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize(("dtype", "budget"), [(torch.float32, 1 << 30), (torch.float64, 40_000)])
def test_thread_code_matches_the_cpu_kernel(solve_on_host, name, dtype, budget):
    conductance, voltages = batch_of_circuits(dtype)
    double = dtype == torch.float64
    arguments = native.circuit_arguments(CELLS[name], voltages)
    expected = torch.ops.torch_xbar.solve(conductance, voltages, *arguments, double)
    currents, sweeps, nodes = map(torch.zeros_like, expected)
    tensors = conductance, voltages, currents, sweeps, nodes if double else None
    threads = run_on_host(solve_on_host, arguments, budget, tensors)
    # With the small budget each thread takes several vectors; with the large one there are two blocks.
    assert 1 < threads < 20 if double else threads == 81
    solved = (sweeps > 0) & (expected[1] > 0)
    assert solved.all() if double else (solved == (expected[1] > 0)).float().mean() > 0.9
    if solved.any():
        assert error(currents.mT[solved], expected[0].mT[solved]) < (1e-10 if double else 2e-5)
    if double:
        assert error(nodes, expected[2]) < 1e-9


def test_cuda_library_links_and_registers():
    if os.environ.get("TORCH_XBAR_CUDA") != "1" and not importlib.util.find_spec("torch_xbar._C_cuda"):
        pytest.skip("the CUDA library was not built")
    native.load_cuda_library()
    for operator in ("solve", "adjoint"):
        assert torch._C._dispatch_has_kernel_for_dispatch_key(f"torch_xbar::{operator}", "CUDA")


def test_a_device_with_no_kernel_warns_once():
    native.has_kernel.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not native.has_kernel("mps")
        assert not native.has_kernel("mps")
    assert ["solving on the CPU" in str(warning.message) for warning in caught] == [True]


@needs_gpu
@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 5e-5), (torch.float64, 1e-9)])
def test_gpu_matches_the_cpu(name, dtype, limit):
    conductance, voltages = batch_of_circuits(dtype)
    with torch.cuda.stream(torch.cuda.Stream()):
        on_gpu = xb.solve(conductance.cuda(), voltages.mT.cuda(), CELLS[name]).cpu()
    assert error(on_gpu, xb.solve(conductance, voltages.mT, CELLS[name])) < limit


@needs_gpu
@pytest.mark.parametrize("hardware", [xb.Hardware(), xb.Hardware.paper()])
def test_a_chip_moves_to_the_gpu(hardware):
    chip, x = xb.convert(torch.nn.Linear(40, 9), hardware, defects=0.1), torch.randn(5, 40)
    expected = chip(x)
    assert error(chip.cuda()(x.cuda()).cpu(), expected) < 1e-3
