"""Run PyTorch models on simulated resistive crossbars."""

from . import _former_names, data, models
from ._version import __version__ as __version__
from .analysis.evaluation import evaluate
from .analysis.metrics import bit_accuracy
from .analysis.profiling import profile
from .analysis.summary import summary
from .chip.ageing import age, repair
from .chip.convert import convert
from .chip.export import export
from .chip.replacing import register_layer
from .chip.storage import load, save
from .circuit.cells import Ohmic, Sinh, TaOx, Transistor
from .circuit.hardware import Hardware
from .circuit.native import ConvergenceError
from .circuit.solver import solve, solve_nodes, transfer_matrix
from .circuit.spice import to_spice
from .defects.defect_map import DefectMap
from .defects.faults import Defects
from .defects.files.reading import read_defects, read_scan
from .mapping.mitigation import Mitigation
from .nn.base import XbarLayer
from .nn.layers import XbarConv1d, XbarConv2d, XbarConv3d, XbarConvTranspose, XbarLinear
from .nn.paths import exact
from .studies import plots
from .studies.sweeps.results import Results, read_results
from .studies.sweeps.run import sweep, sweep_vmm

_former_names.register()

__all__ = [
    "ConvergenceError",
    "DefectMap",
    "Defects",
    "Hardware",
    "Mitigation",
    "Ohmic",
    "Results",
    "Sinh",
    "TaOx",
    "Transistor",
    "XbarConv1d",
    "XbarConv2d",
    "XbarConv3d",
    "XbarConvTranspose",
    "XbarLayer",
    "XbarLinear",
    "age",
    "bit_accuracy",
    "convert",
    "data",
    "evaluate",
    "exact",
    "export",
    "load",
    "models",
    "plots",
    "profile",
    "read_defects",
    "read_results",
    "read_scan",
    "register_layer",
    "repair",
    "save",
    "solve",
    "solve_nodes",
    "summary",
    "sweep",
    "sweep_vmm",
    "to_spice",
    "transfer_matrix",
]
