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
    tables: dict[str, Table]  # by caption


@dataclass
class Bench:
    """Runs the experiments' sweeps into one folder, and keeps track of the files and the failed points."""

    folder: Path
    quick: bool
    scheduler: str | None = None
    workers: int | None = None
    resnet: Classifier | None = None  # only if a ResNet experiment is to run
    files: list[Path] = field(default_factory=list)
    failed: int = 0

    def choose(self, full: Value, quick: Value) -> Value:
        return quick if self.quick else full

    def file(self, stem: str, suffix: str) -> Path:
        """Records and returns an output path. Quick runs get their own names, so full results survive."""
        self.files.append(self.folder / f"{stem}{'-quick' * self.quick}{suffix}")
        return self.files[-1]

    def vmm(self, stem: str, grid: Grid) -> Results:
        return self._counted(sweep_vmm(grid, **self._options(stem)))

    def classify(
        self, stem: str, network: Classifier, grid: Grid, *, images: int | None = None, profiled: int = 0
    ) -> Results:
        """Sweeps on the first `images` test images, with each layer's bits on the first `profiled`."""
        test = network.images[:images], network.labels[:images]
        options = self._options(stem)
        options["profile"] = network.images[:profiled] if profiled else None
        return self._counted(sweep(network.model, test, grid, calibration=network.calibration, **options))

    def _options(self, stem: str) -> dict[str, Any]:
        venue = {"scheduler": self.scheduler, "workers": self.workers}
        return {"hardware": Hardware.paper(), "out": self.file(stem, ".jsonl"), **venue}

    def _counted(self, results: Results) -> Results:
        self.failed += len(results.failed)
        return results
