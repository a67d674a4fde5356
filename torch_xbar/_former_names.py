"""Where public objects lived in earlier releases. A pickle names its class's module, so these must import."""

import importlib
import sys

_MOVED = {
    "analysis.cost": "analysis.summary",
    "analysis.plots": "studies.plots",
    "analysis.sweeps": "studies.sweeps",
    "analysis.sweeps.results": "studies.sweeps.results",
    "analysis.sweeps.run": "studies.sweeps.run",
    "mapping.defects": "defects.faults",
    "mapping.measured": "defects",
    "mapping.measured.cells": "defects.cells",
    "mapping.measured.defect_map": "defects.defect_map",
    "mapping.measured.files": "defects.files.reading",
    **{f"nn.{name}": f"chip.{name}" for name in ("ageing", "convert", "export", "storage")},
}


def register() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
