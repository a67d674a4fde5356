"""The experiments of Zhang and Hu (ASP-DAC 2020), on `Hardware.paper()`."""

from collections.abc import Callable
from typing import NamedTuple

from . import networks, vmm
from .bench import Bench, Findings


class Experiment(NamedTuple):
    run: Callable[[Bench], Findings]
    needs_resnet: bool = False


EXPERIMENTS = {
    "digits": Experiment(networks.digits),
    "wires": Experiment(vmm.wires),
    "compensation": Experiment(vmm.compensation),
    "methods": Experiment(vmm.methods),
    "ratio": Experiment(vmm.ratio),
    "budget": Experiment(vmm.budget),
    "resnet": Experiment(networks.resnet, needs_resnet=True),
    "taox": Experiment(networks.taox, needs_resnet=True),
}
