"""The solver against badcrossbar and ngspice, and its growth with size and threads."""

import logging
import re
import shutil
import subprocess
import tempfile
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
