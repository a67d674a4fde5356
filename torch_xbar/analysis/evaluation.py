"""Classification accuracy."""

import time
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._devices import cpu_by_default
from .._progress import progress_bar
from ..chip.batches import Batches, Data, evaluating


@dataclass(frozen=True)
class Evaluation:
    """How many samples a model got right, and the seconds that it took."""

    correct: int
    total: int
    seconds: float = field(compare=False)

    @property
    def accuracy(self) -> float:
        """From 0 to 1."""
        return self.correct / self.total

    def __str__(self) -> str:
        return f"{self.accuracy:.2%} ({self.correct} of {self.total})"


@cpu_by_default()
def evaluate(
    model: nn.Module, data: Data, *, batch_size: int = 128, progress: bool | None = None
) -> Evaluation:
    """The top-1 accuracy of a chip or a float model, on the model's device.

    `data` is a labelled Dataset or DataLoader, a list of (inputs, labels) batches, or one such pair.
    """
    batches = Batches(data, batch_size)
    correct = total = 0
    started = time.perf_counter()
    with evaluating(model), progress_bar("Evaluating", batches.count, progress) as advance:
        for batch in batches:
            if batch.labels is None:
                raise ValueError("evaluate needs labels: pass (inputs, labels), or a Dataset of such pairs")
            hits = _hits(batch.through(model), torch.as_tensor(batch.labels))
            correct, total = correct + int(hits.sum()), total + len(hits)
            advance(1)
    return Evaluation(correct, total, time.perf_counter() - started)


def _hits(output: Any, labels: Tensor) -> Tensor:
    scores = getattr(output, "logits", output)
    if not isinstance(scores, Tensor):
        raise ValueError(f"the model must return [batch, classes] scores, not a {type(scores).__name__}")
    if scores.dim() != 2 or scores.shape[1] < 2 or labels.shape not in ((len(scores),), (len(scores), 1)):
        raise ValueError(
            f"the model must return [batch, classes] scores for [batch] labels, "
            f"but gave {list(scores.shape)} for {list(labels.shape)}"
        )
    if ((labels < 0) | (labels >= scores.shape[1]) | (labels != labels.long())).any():
        raise ValueError(
            f"labels must be whole numbers from 0 to {scores.shape[1] - 1}, as the model's classes are"
        )
    if scores.isnan().any():
        raise ValueError("the model's outputs contain NaN")
    return scores.argmax(1).cpu() == labels.flatten().cpu()
