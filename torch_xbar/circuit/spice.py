"""A crossbar and its inputs as a netlist for ngspice."""

import itertools
from collections.abc import Iterator

from torch import Tensor

from .devices.cells import IVTable, Ohmic
from .hardware import Hardware, or_default
from .validation import checked_circuit


def to_spice(conductance: Tensor, voltages: Tensor, hardware: Hardware | None = None) -> str:
    """Returns a netlist for `ngspice -b`, which prints `i(vout<column>) = amperes` for each vector.

    Args:
        conductance: [rows, cols] siemens.
        voltages: [batch, rows] or [rows] volts.

    Cross-point (i, j) has the nodes `w<i>_<j>` on its word line and `b<i>_<j>` on its bit line.
    """
    hardware = or_default(hardware)
    conductance, voltages = checked_circuit(conductance, voltages, hardware)
    if conductance.dim() != 2 or voltages.dim() > 2 or voltages.numel() == 0:
        raise ValueError("to_spice takes one [rows, cols] crossbar and [batch, rows] or [rows] voltages")
    rows, cols = conductance.shape
    vectors = voltages.reshape(-1, rows).tolist()
    lines = [f"* {rows}x{cols} resistive crossbar"]
    if isinstance(hardware.memristor, IVTable):
        swing = float(voltages.max().clamp(min=0) - voltages.min().clamp(max=0))
        lines += hardware.memristor.spice_functions(hardware.v_read, swing)
    for i in range(rows):
        lines.append(f"vin{i} in{i} 0 dc {vectors[0][i]!r}")
        lines += _wire([f"in{i}", *(f"w{i}_{j}" for j in range(cols))], hardware.r_in, hardware.r_wire)
    for j in range(cols):
        lines.append(f"vout{j} out{j} 0 dc 0")
        nodes = [f"out{j}", *(f"b{i}_{j}" for i in reversed(range(rows)))]
        lines += _wire(nodes, hardware.r_out, hardware.r_bit)
    for i, row in enumerate(conductance.tolist()):
        for j, siemens in enumerate(row):
            if siemens > 0:
                lines += _cell(f"{i}_{j}", siemens, hardware)
    if transistor := hardware.transistor:
        # A far lower bulk keeps the junctions off; the model has no body effect.
        lines += [f"vgate gate 0 dc {transistor.v_gate!r}", "vbulk bulk 0 dc -100"]
        lines.append(f".model access nmos level=1 vto={transistor.v_th!r} kp={transistor.gain!r} is=0")
    lines.append(".options reltol=1e-9 abstol=1e-15 vntol=1e-12 gmin=1e-20 itl1=500")
    lines += [".control", "set numdgt=14"]
    for vector in vectors:
        lines += [f"alter vin{i} dc = {volts!r}" for i, volts in enumerate(vector)]
        lines += ["op", *(f"print i(vout{j})" for j in range(cols))]
    return "\n".join([*lines, "quit", ".endc", ".end", ""])


def _wire(nodes: list[str], r_first: float, r_wire: float) -> Iterator[str]:
    for k, (start, end) in enumerate(itertools.pairwise(nodes)):
        ohms = r_wire if k else r_first
        # SPICE would turn a zero resistor into a milliohm; a zero-volt source is a true short.
        yield f"r{end} {start} {end} {ohms!r}" if ohms else f"v{end} {start} {end} dc 0"


def _cell(place: str, siemens: float, hardware: Hardware) -> Iterator[str]:
    top, bottom = f"w{place}", f"m{place}" if hardware.transistor else f"b{place}"
    if isinstance(hardware.memristor, Ohmic):
        yield f"rcell{place} {top} {bottom} {1 / siemens!r}"
    else:
        current = hardware.memristor.spice(siemens, f"v({top},{bottom})", hardware.v_read)
        yield f"bcell{place} {top} {bottom} i={current}"
    if hardware.transistor:
        yield f"m{place} {bottom} gate b{place} bulk access w=1u l=1u"
