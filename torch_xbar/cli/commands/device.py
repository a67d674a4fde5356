"""The `device` command, which makes a hardware file from a lab's measurements of its cells and arrays."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._util.checks import prefixing_errors
from ...circuit.devices.cells import IVTable
from ...circuit.devices.drift import Relaxation
from ...circuit.devices.tables import Spread
from ...circuit.fitting import fit_hardware
from ...circuit.fitting.products import like_the_data
from ...circuit.fitting.report import HardwareFit
from ...circuit.hardware import Hardware, with_changes
from ...circuit.settings_file import is_toml
from ...studies import device_plots, drawing
from .. import options
from ..inputs.measurements import Measurements
from ..report import Report, aligned, reporting

# The setting that each kind of table gives.
_SETTINGS = {"I-V sweep": "memristor", "write errors": "write_noise", "relaxation": "drift"}


@reporting
def run_device(args: argparse.Namespace) -> Report:
    options.check_picture(args.plot)
    if args.out is not None:
        is_toml(args.out)
    given, limits = Measurements(args), {"stuck_above": args.stuck_above, "stuck_below": args.stuck_below}
    if not given.tables.keys() & {"write errors", "relaxation"}:
        options.refuse(args, ["--stuck-above", "--stuck-below"], "without write errors or relaxation")
    builders: dict[str, Callable[..., Any]] = {
        "I-V sweep": IVTable.from_sweep,
        "write errors": functools.partial(Spread.from_readings, **limits),
        "relaxation": functools.partial(Relaxation.from_readings, **limits),
    }
    tables = {}
    for kind, columns in given.tables.items():
        with prefixing_errors(kind):
            tables[_SETTINGS[kind]] = builders[kind](*columns)
    hardware, fit = _hardware(args, tables, given), None
    if given.products is not None:
        conductance, volts, amperes = given.products
        with prefixing_errors("measured products"):
            fit = fit_hardware(conductance, volts, amperes, hardware)
        hardware = fit.hardware

    written = []
    if args.out is not None:
        hardware.save(args.out)
        written.append(f"Wrote {args.out}; use it with --hardware")
    if args.plot is not None:
        readings = {_SETTINGS[kind]: columns for kind, columns in given.tables.items()}
        products = None if fit is None or given.products is None else (fit, *given.products)
        drawing.save(device_plots.readings_and_fit(hardware, readings, products), args.plot)
        written.append(f"Wrote {args.plot}")
    paragraphs: list[object] = ["\n".join(f"{file}: {held}" for file, held in given.sources.items())]
    paragraphs += [aligned(_described(hardware, tables)), *([] if fit is None else [fit])]
    paragraphs.append("\n".join(written) or "Nothing was written; add --out FILE.toml or --plot FILE.png")
    data = {"files": given.sources, "hardware": hardware.to_dict(), "fit": fit and _as_data(fit)}
    return Report(paragraphs, data | {"out": args.out, "plot": args.plot})


def _hardware(args: argparse.Namespace, tables: dict[str, Any], given: Measurements) -> Hardware:
    """What --hardware and --set do not give is taken from the data: the range, the tile and `v_read`."""
    changes = options.changed_settings(args)
    for name in tables.keys() & changes.keys():
        raise ValueError(f"--set {name} would replace what the files give")
    base = options.named_hardware(args)
    if args.hardware is None:
        if given.products is not None:
            base = like_the_data(*given.products[:2])
        if tables:
            changes = _range(tables, changes.get("v_read", base.v_read), changes) | changes
    return with_changes(base, tables | changes)


def _range(tables: dict[str, Any], v_read: Any, changes: dict[str, Any]) -> dict[str, float]:
    """The `r_on` and `r_off` between which every table holds."""
    v_read = Hardware(v_read=v_read).v_read
    spans = {
        name: table.states(v_read) if isinstance(table, IVTable) else table.conductance
        for name, table in tables.items()
    }
    low, high = max(span[0] for span in spans.values()), min(span[-1] for span in spans.values())
    if low >= high and not changes.keys() >= {"r_on", "r_off"}:
        covered = "; ".join(
            f"{name} covers {span[0]:.3g} to {span[-1]:.3g} S" for name, span in spans.items()
        )
        raise ValueError(f"the files leave no range that cells could be programmed in: {covered}")
    return {"r_on": 1 / high, "r_off": 1 / max(low, high * 1e-4)}


def _described(hardware: Hardware, tables: dict[str, Any]) -> dict[str, str]:
    lines = {
        "Range": f"{hardware.g_off * 1e6:.4g} to {hardware.g_on * 1e6:.4g} µS, read at {hardware.v_read:g} V"
    }
    if cell := tables.get("memristor"):
        states = ", ".join(f"{state * 1e6:.4g}" for state in cell.states(hardware.v_read))
        lines["I-V curves"] = f"states of {states} µS, from {cell.volts[0]:.3g} to {cell.volts[-1]:.3g} V"
    for label, name in (("Write errors", "write_noise"), ("Relaxation", "drift")):
        if table := tables.get(name):
            sigma = np.atleast_2d(table.sigma)[-1] * 1e6
            when = f" after {table.seconds[-1]:g} s" if name == "drift" else ""
            aside = f"{table.stuck:,} stuck and {table.failed:,} failed readings set aside"
            lines[label] = f"a deviation of {sigma.min():.3g} to {sigma.max():.3g} µS{when}; {aside}"
    return lines


def _as_data(fit: HardwareFit) -> dict[str, Any]:
    names = ("error", "ideal_error", "uncertainty", "drivers", "amplifiers", "unresolved", "notes")
    lines = {name: getattr(fit, name).tolist() for name in ("line_gain", "line_offset")}
    return {name: getattr(fit, name) for name in names} | lines
