"""Run PyTorch models on simulated resistive crossbars."""

from .circuit.cells import Ohmic, Sinh, TaOx, Transistor
from .circuit.hardware import Hardware
from .circuit.native import ConvergenceError
from .circuit.solver import solve, solve_nodes, transfer_matrix
from .circuit.spice import to_spice
