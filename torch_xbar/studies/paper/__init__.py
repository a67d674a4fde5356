"""The experiments of Zhang and Hu (ASP-DAC 2020), on `Hardware.paper()`."""

from collections.abc import Callable
from typing import NamedTuple

from . import error_current, networks, vmm
from .bench import Bench, Findings


class Experiment(NamedTuple):
    title: str
    run: Callable[[Bench], Findings]
    needs_resnet: bool = False


EXPERIMENTS = {
    "digits": Experiment("A small network's accuracy against the defect rate", networks.digits),
    "wires": Experiment("Bits against r_on / r_wire, without defects or mitigation", vmm.wires),
    "compensation": Experiment("Estimated against actual error current", error_current.compensation),
    "methods": Experiment("Mean and worst bits of each combination of methods", vmm.methods),
    "ratio": Experiment("Bits against the share of defects that are stuck ON", vmm.ratio),
    "budget": Experiment("Bits against the compensation budget", vmm.budget),
    "resnet": Experiment("A ResNet's bits by layer and its accuracy", networks.resnet, needs_resnet=True),
    "taox": Experiment("The effect of the unpublished TaOx constant a", networks.taox, needs_resnet=True),
}
