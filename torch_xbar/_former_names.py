"""Where public objects lived in earlier releases. A pickle names its class's module, so these must import."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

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


class _Finder:
    """Serves them when one is first asked for, since importing them brings in torch."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and module in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for old, new in _MOVED.items():
            sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")


def register() -> None:
    sys.meta_path.append(_Finder())
