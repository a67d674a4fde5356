"""Where objects lived in earlier releases. A pickle names each class's module, so these must still import."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "_checkpoints": "models.checkpoints",
    "_training": "models.training",
    "analysis.cost": "analysis.summary",
    "analysis.plots": "studies.plots",
    "analysis.pricing": "analysis.costs.pricing",
    **{f"analysis.sweeps{name}": f"studies.sweeps{name}" for name in ("", ".results", ".run")},
    **{f"chip.{name}": f"capture.{name}" for name in ("placing", "replacing", "routing")},
    "chip.graphs": "capture.routing",
    "chip.intercepting": "capture.calls",
    "chip.recipes": "chip.programming",
    "chip.rehearsal": "training.hardware_aware",
    "chip.training": "training.trainable",
    **dict.fromkeys(("chip.tuning", "chip.tuning.run"), "training.tune"),
    **{f"circuit.{name}": f"circuit.devices.{name}" for name in ("cells", "drift", "tables")},
    **dict.fromkeys(("circuit.iv_table", "circuit.devices.iv_table"), "circuit.devices.cells"),
    "circuit.spread": "circuit.devices.tables",
    "mapping.defects": "defects.faults",
    **{f"mapping.measured{name}": f"defects{name}" for name in ("", ".cells", ".defect_map")},
    "mapping.measured.files": "defects.files.reading",
    **{f"nn.{name}": f"chip.{name}" for name in ("ageing", "convert", "export", "storage")},
    "mapping.sparse_tiles": "mapping.packing",
    "nn.clipping": "nn.counters",
    **{f"nn.{name}": f"nn.intercept.{name}" for name in ("float_weight", "sources")},
    "studies.tradeoff": "studies.plots",
}
_RENAMED = {"chip.rehearsal.Rehearsal": "HardwareAwareWeight", "nn.sources.Source": "TensorSource"}


class _Finder:
    """Serves each old module as a view of the one that has its contents now."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return ModuleSpec(name, self, is_package=True) if package == __package__ and old in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        new = importlib.import_module(f".{_MOVED[old]}", __package__)
        vars(module)["__getattr__"] = lambda name: getattr(new, _RENAMED.get(f"{old}.{name}") or name)


def register() -> None:
    sys.meta_path.append(_Finder())
