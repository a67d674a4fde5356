"""Top-1 accuracy, with a label for each sample, token or pixel."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..chip.batches import IGNORED_LABEL, Batch
from ..chip.outputs import scores_of
from ..nn.operands import tensors_in


def count_hits(output: Any, batch: Batch) -> tuple[int, int]:
    """The labels that the model got right, and those that are not to be ignored."""
    if batch.labels is None:
        raise ValueError(
            "evaluate needs labels: pass (inputs, labels), or name their key or position with labels="
        )
    scores = scores_of(output)
    if not isinstance(scores, Tensor):
        raise ValueError(
            f"the model must return class scores, not a {type(scores).__name__}; or pass a metric="
        )
    labels = torch.as_tensor(batch.labels).cpu()
    if labels.dim() == scores.dim() > 1 and labels.shape[1] == 1 < scores.shape[1]:
        labels = labels.squeeze(1)
    axis = _class_axis(scores, labels)
    counted, classes = labels != IGNORED_LABEL, scores.shape[axis]
    if (((labels < 0) | (labels >= classes) | (labels != labels.long())) & counted).any():
        raise ValueError(
            f"labels must be whole numbers from 0 to {classes - 1}, as the model's classes are, "
            f"or {IGNORED_LABEL} to be ignored"
        )
    if scores.isnan().any():
        raise ValueError("the model's outputs contain NaN")
    if labels.dim() == 2 and any(_is_copy(labels, counted, x) for x in tensors_in(_without_labels(batch))):
        warnings.warn(
            "the labels are the input tokens themselves, and are scored in place; for next-token accuracy "
            "shift them by one, or pass a metric=",
            stacklevel=2,
        )
    return int((scores.argmax(axis).cpu() == labels).sum()), int(counted.sum())


def _class_axis(scores: Tensor, labels: Tensor) -> int:
    """Images have their classes second, and sequences last."""
    likeliest = dict.fromkeys((scores.dim() - 1, 1) if scores.dim() == 3 else (1, scores.dim() - 1))
    fitting = [
        axis
        for axis in likeliest
        if scores.dim() > 1
        and scores.shape[axis] > 1
        and scores.shape[:axis] + scores.shape[axis + 1 :] == labels.shape
    ]
    if not fitting:
        raise ValueError(
            "the model must return [batch, classes] scores for [batch] labels, or such scores for each "
            f"token or pixel, but gave {list(scores.shape)} for {list(labels.shape)}; "
            "other outputs need a metric="
        )
    if len(fitting) > 1:
        warnings.warn(
            f"dimension {fitting[0]} of the {list(scores.shape)} scores was taken for the classes, but "
            f"{fitting[1]} fits the labels too; a metric= can say which it is",
            stacklevel=2,
        )
    return fitting[0]


def _without_labels(batch: Batch) -> Any:
    if not isinstance(batch.inputs, Mapping):
        return batch.inputs
    return [value for key, value in batch.inputs.items() if key not in ("labels", "label")]


def _is_copy(labels: Tensor, counted: Tensor, x: Tensor) -> bool:
    alike = x.shape == labels.shape and not x.is_floating_point() and int(counted.sum()) > 8
    return alike and torch.equal(x.cpu()[counted].long(), labels[counted].long())
