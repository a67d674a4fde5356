"""What the experiments share: their size, their folder, and where their points run."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from torch import Tensor, nn

from ...analysis.table import Table
from ...circuit.hardware import Hardware
from ..sweeps.grid import Grid
from ..sweeps.results import Results
from ..sweeps.run import sweep, sweep_vmm

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Value = TypeVar("Value")

COMBINATIONS = ["none", "rs", "oc", "rs+oc", "pm", "rs+pm", "oc+pm", "rs+oc+pm"]
DEFECTS = 0.1
# The paper's two ratios of stuck-ON to stuck-OFF cells, as shares of the defects.
RATIOS = {"1.75/9": 1.75 / 10.75, "1/1": 0.5}


class Classifier(NamedTuple):
    """A trained classifier with its test images, their labels, and training images to calibrate on."""

    name: str
    model: nn.Module
    images: Tensor
    labels: Tensor
    calibration: Tensor | None


class Findings(NamedTuple):
    figure: "Figure"
    tables: dict[str, Table]
    """By caption."""


@dataclass
class Bench:
    """Attributes:
    resnet: The network of the ResNet experiments, if they are to run.
    files, failed: The files written and the count of failed points, so far.
    """

    folder: Path
    quick: bool
    scheduler: str | None = None
    workers: int | None = None
    resnet: Classifier | None = None
    files: list[Path] = field(default_factory=list)
    failed: int = 0

    def choose(self, full: Value, quick: Value) -> Value:
        return quick if self.quick else full

    def file(self, stem: str, suffix: str) -> Path:
        """Quick results have names of their own, so that they never replace full ones."""
        self.files.append(self.folder / f"{stem}{'-quick' * self.quick}{suffix}")
        return self.files[-1]

    def vmm(self, stem: str, grid: Grid) -> Results:
        return self._counted(sweep_vmm(grid, **self._options(stem)))

    def classify(
        self, stem: str, network: Classifier, grid: Grid, *, images: int | None = None, profiled: int = 0
    ) -> Results:
        """Sweeps on the first `images` test images, with each layer's bits on the first `profiled`."""
        results = sweep(
            network.model,
            (network.images[:images], network.labels[:images]),
            grid,
            calibration=network.calibration,
            profile=network.images[:profiled] if profiled else None,
            **self._options(stem),
        )
        return self._counted(results)

    def _options(self, stem: str) -> dict[str, Any]:
        place = {"scheduler": self.scheduler, "workers": self.workers}
        return {"hardware": Hardware.paper(), "out": self.file(stem, ".jsonl"), **place}

    def _counted(self, results: Results) -> Results:
        self.failed += len(results.failed)
        return results
