"""The `defects` command, which counts and draws the stuck cells in measured files, with no model."""

import argparse

from ...studies import drawing, plots
from .. import options
from ..inputs.defects import GivenDefects
from ..report import Report, reporting


@reporting
def run_defects(args: argparse.Namespace) -> Report:
    if not (args.defects or args.scan):
        raise ValueError("give the files to read, with --defects FILE or --scan LOW HIGH")
    options.check_picture(args.plot)
    hardware = options.resolve_hardware(args)
    maps = GivenDefects(args, hardware, for_a_model=False).maps
    if not maps:
        raise ValueError("the files list no cell of any array")
    rows = []
    for place, found in maps.items():
        if found.describe() != f"{found.count:,} stuck":
            raise ValueError(f"{place} lists {found.describe()}; give the array's size with --shape")
        found.resolve(found.shape, hardware.g_off, hardware.g_on)
        rows.append({"place": place, "rows": found.shape[0], "columns": found.shape[1], "stuck": found.count})
    lines = ["{place}: {stuck:,} of {rows}×{columns} cells stuck".format_map(row) for row in rows]
    if args.plot is not None:
        drawing.save(plots.defects(maps, hardware), args.plot)
        lines.append(f"Wrote {args.plot}")
    return Report(["\n".join(lines)], {"rows": rows, "plot": args.plot})
