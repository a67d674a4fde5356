"""The solver against badcrossbar and ngspice, and its growth with size and threads."""

import itertools
import logging
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from measure import best_times, difference, random_circuit, report

import torch_xbar as xb


def peers() -> None:
    against_badcrossbar(128, 128)
    against_badcrossbar(576, 64)
    if shutil.which("ngspice"):
        against_ngspice()
    else:
        print("  ngspice is not installed")


def against_badcrossbar(rows: int, cols: int) -> None:
    import badcrossbar

    logging.disable(logging.WARNING)  # it logs every step
    conductance, voltages = random_circuit(rows, cols, 256)
    answers = []

    def peer() -> None:
        arguments = (voltages.T.numpy(), 1 / conductance.numpy())
        solution = badcrossbar.compute(*arguments, r_i=1.0, node_voltages=False, all_currents=False)
        answers.append(solution.currents.output)

    theirs, ours = best_times(peer, lambda: [xb.solve(conductance, voltages) for _ in range(20)])
    ours /= 20
    note = f"{ours * 1e3:.1f} ms against {theirs:.2f} s"
    report(f"256 vectors, new ohmic {rows}×{cols}: badcrossbar / ours", theirs / ours, note, least=250)
    report("  difference", difference(xb.solve(conductance, voltages), answers[0]), most=1e-8)


def against_ngspice() -> None:
    hardware, (conductance, voltages) = xb.Hardware.paper(), random_circuit(64, 64, 1)
    printed = []
    with tempfile.TemporaryDirectory() as folder:
        netlist = Path(folder, "crossbar.cir")
        netlist.write_text(xb.to_spice(conductance, voltages, hardware))
        (theirs,) = best_times(
            lambda: printed.append(
                subprocess.run(["ngspice", "-b", netlist], capture_output=True, text=True).stdout
            ),
            rounds=1,
        )
    (ours,) = best_times(lambda: xb.solve(conductance, voltages, hardware), rounds=20)
    currents = re.findall(r"^i\(vout\d+\) = (\S+)", printed[0], re.MULTILINE)
    report(
        "One vector, paper's cells, 64×64: ngspice / ours",
        theirs / ours,
        f"{ours * 1e3:.2f} ms against {theirs:.1f} s",
    )
    report("  difference", difference(xb.solve(conductance, voltages, hardware)[0], currents), most=1e-6)


def gradients() -> None:
    print("  A backward pass to the cells and the volts, over a forward pass without gradients")
    conductance, voltages = random_circuit(128, 128, 256)
    volts = torch.linspace(-0.25, 0.25, 51)
    table = xb.IVTable(volts, torch.tensor([[2e-6], [8e-5]]) * (volts / 0.25).sinh() * 0.25)
    cells = {"ohmic": xb.Ohmic(), "sinh": xb.Sinh(0.25), "TaOx": xb.TaOx(), "table": table}
    for dtype, (name, cell), gate in itertools.product(
        (torch.float32, torch.float64), cells.items(), (None, xb.Transistor())
    ):
        hardware = xb.Hardware(memristor=cell, transistor=gate)
        label = f"128×128, {str(dtype)[6:]}, {name}{' with a transistor' * bool(gate)}"
        solve = partial(xb.solve, hardware=hardware)
        _backward_over_forward(f"{label}, 64 vectors", solve, conductance.to(dtype), voltages[:64].to(dtype))
        if hardware.linear:
            _backward_over_forward(f"{label}, transfer matrix", xb.transfer_matrix, conductance.to(dtype))


def _backward_over_forward(label: str, function: Callable[..., torch.Tensor], *inputs: torch.Tensor) -> None:
    leaves = [values.clone().requires_grad_() for values in inputs]
    result = function(*leaves)
    backward = partial(torch.autograd.grad, result, leaves, torch.randn_like(result), retain_graph=True)
    forward_time, backward_time = best_times(partial(function, *inputs), backward, rounds=15)
    report(label, backward_time / forward_time, f"{backward_time * 1e3:.1f} ms", most=3)


def scaling() -> None:
    threads = torch.get_num_threads()
    print("  32 vectors in float32: ns for each cell and vector on one thread, and the gain from two")
    for side in (32, 64, 128, 256, 512, 1024):
        # Small crossbars come in batches, as they do in a layer.
        conductance, voltages = (values.float() for values in random_circuit(side, side, 32))
        conductance = conductance.expand(max(1, (256 // side) ** 2), -1, -1)
        cells = []
        for name, hardware in (("ohmic", xb.Hardware()), ("paper", xb.Hardware.paper())):
            seconds = []
            for count in (1, 2):
                torch.set_num_threads(count)
                seconds += best_times(
                    partial(xb.solve, conductance, voltages, hardware), rounds=2 if side > 256 else 9
                )
            each = seconds[0] / conductance.numel() / 32 * 1e9
            cells.append(f"{name} {each:6.1f} ns  {seconds[0] / seconds[1]:.2f}×")
        print(f"  {f'{side}×{side}':>11}   " + "    ".join(cells), flush=True)
    torch.set_num_threads(threads)
