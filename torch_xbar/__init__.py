"""Run PyTorch models on simulated resistive crossbars."""

from . import data, models
from .analysis import plots
from .analysis.cost import summary
from .analysis.evaluation import evaluate
from .analysis.metrics import bit_accuracy
from .analysis.profiling import profile
from .analysis.sweeps.results import Results, read_results
from .analysis.sweeps.run import sweep, sweep_vmm
from .circuit.cells import Ohmic, Sinh, TaOx, Transistor
from .circuit.hardware import Hardware
from .circuit.native import ConvergenceError
from .circuit.solver import solve, solve_nodes, transfer_matrix
from .circuit.spice import to_spice
from .mapping.defects import Defects
from .mapping.measured.defect_map import DefectMap
from .mapping.measured.files import read_defects, read_scan
from .mapping.mitigation import Mitigation
from .nn.ageing import age, repair
from .nn.convert import convert
from .nn.export import export
from .nn.layers import XbarConv1d, XbarConv2d, XbarConv3d, XbarConvTranspose, XbarLayer, XbarLinear
from .nn.storage import load, save

__version__ = "0.1.0"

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
    "export",
    "load",
    "models",
    "plots",
    "profile",
    "read_defects",
    "read_results",
    "read_scan",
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
