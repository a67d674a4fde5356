"""Telling a batch's inputs from its labels, by what the model's `forward` takes."""

import inspect
import itertools
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from .._torch.modules import COMPILED_CHILD, child_table
from .._util.checks import unknown

LabelPlace = int | str | None

_LABEL_KEYS = ("labels", "label", "targets", "target", "y")
_INPUT_KEYS = ("image", "images", "img", "pixel_values", "input", "inputs", "input_ids", "x", "data")


class Arguments(tuple[Any, ...]):
    """Several inputs, passed by position."""


def is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray)


def is_records(value: Any) -> bool:
    """Whether it is a dict for each sample, as a detector's targets are."""
    return (
        isinstance(value, list | tuple) and bool(value) and all(isinstance(item, Mapping) for item in value)
    )


def as_tensors(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.as_tensor(value) if value.dtype.kind in "biufc" else value
    if isinstance(value, Mapping):
        return {key: as_tensors(item) for key, item in value.items()}
    return [as_tensors(item) for item in value] if type(value) in (list, tuple) else value


class BatchForm:
    """Splits batches for one model. `labels` is their position or key, if the user gave it.

    Attributes:
        required, accepted: How many inputs the model needs, and how many it can take by position.
    """

    def __init__(self, model: nn.Module, labels: LabelPlace, needs_labels: bool) -> None:
        if isinstance(labels, bool) or not isinstance(labels, int | str | None):
            raise TypeError(
                f"labels is the labels' position or key in a batch, not a {type(labels).__name__}"
            )
        self._place, self._needs_labels, self._warned = labels, needs_labels, False
        parameters = _parameters(model)
        kinds = {parameter.kind for parameter in parameters}
        positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        self.required = sum(parameter.default is parameter.empty for parameter in positional)
        inputs = len(list(itertools.takewhile(_is_input, positional)))
        self.accepted = math.inf if inspect.Parameter.VAR_POSITIONAL in kinds else inputs
        self._keywords = {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        self._any_keyword = inspect.Parameter.VAR_KEYWORD in kinds
        annotation = str(positional[0].annotation) if positional else ""
        self._takes_list = bool(
            re.match(r"(typing\.|collections\.abc\.)?(list|tuple|sequence)\b", annotation, re.I)
        )

    def split(self, item: Any) -> tuple[Any, Any]:
        """The inputs, as `Batch` holds them, and the labels or None."""
        item = as_tensors(item)
        if isinstance(item, list | tuple) and len(item) == 1 and not self._takes_list:
            item = item[0]
        if isinstance(item, Mapping):
            return self._from_dict(item)
        if isinstance(item, Tensor | PackedSequence):
            return item, None
        if not isinstance(item, list | tuple) or not item:
            raise TypeError(f"a batch must be a tensor, a tuple or a dict, not {type(item).__name__}")
        alike = all(is_array(part) and part.dim() == item[0].dim() for part in item)
        if self._takes_list and alike and self._place is None:
            return list(item), None
        inputs, labels = self._from_sequence(list(item))
        return self._joined(inputs, labels), labels

    def guess(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(message, stacklevel=2)

    def _from_sequence(self, parts: list[Any]) -> tuple[list[Any], Any]:
        count = len(parts)
        if self._place is not None:
            if not isinstance(self._place, int) or not -count <= self._place < count:
                raise ValueError(f"labels={self._place!r} is no position in a batch of {count} parts")
            labels = parts.pop(self._place)
            return parts[: int(min(self.accepted, count))], labels
        nested = not isinstance(parts[0], Tensor)  # then all the inputs are in there
        inputs = 1 if nested else max(1, self.required)
        # Masks and lengths come before the labels, and a sample's number after them.
        masks = all(isinstance(part, Tensor) and part.dim() > 1 for part in parts[inputs:-1])
        if inputs < count - 1 <= self.accepted and masks and not nested:
            inputs = count - 1
        if count > inputs + 1 or inputs > max(1, self.required):
            if self._needs_labels or (self.accepted > 1 and not nested):
                self.guess(
                    f"of a batch's {count} parts, the first {inputs} went to the model and the next was "
                    "taken for the labels; say where they are with labels=, or give batches as "
                    "(inputs, labels) with several inputs in a tuple"
                )
        elif count == 2 and not nested and not self._needs_labels and self.accepted > 1 and _is_mask(*parts):
            self.guess(
                "a batch's second part was taken for the labels and not passed to the model; "
                "if it is an input, give batches as dicts of keyword arguments, or as ((first, second),)"
            )
        return parts[:inputs], parts[inputs] if count > inputs else None

    def _joined(self, inputs: list[Any], labels: Any) -> Any:
        if len(inputs) != 1:
            return Arguments(inputs)
        (only,) = inputs
        if isinstance(only, PackedSequence):
            return only
        if isinstance(only, list | tuple):
            one_list = self._takes_list or is_records(labels) or len(only) > self.accepted
            return list(only) if one_list and self.required < 2 else Arguments(only)
        if not isinstance(only, Tensor | Mapping):
            raise TypeError(f"a batch's inputs must be tensors or a dict, not {type(only).__name__}")
        return only

    def _from_dict(self, item: Mapping[str, Any]) -> tuple[Any, Any]:
        inputs, key = dict(item), self._label_key(item)
        # A decoder may need its labels, so a model that can take them gets them.
        passed_on = self._any_keyword and (key == "labels" or not self._needs_labels)
        if key is not None and key not in self._keywords and not passed_on:
            del inputs[key]
        labels = None if key is None else item[key]
        if self._any_keyword or inputs.keys() <= self._keywords:
            return inputs, labels
        tensors = [name for name, value in inputs.items() if isinstance(value, Tensor)]
        taken = [name for name in inputs if name in self._keywords]
        lone = next((name for name in tensors if name in _INPUT_KEYS or len(tensors) == 1), None)
        if not taken and lone is None:
            raise ValueError(
                f"a batch has {', '.join(inputs)}, but the model takes {', '.join(sorted(self._keywords))}"
            )
        if left := [name for name in tensors if name not in (taken or [str(lone)])]:
            if key is None and len(left) == 1:
                labels = item[left[0]]
                self.guess(
                    f"the model does not take {left[0]!r}, so it was taken for the labels; use labels="
                )
            else:
                self.guess(f"the model does not take {', '.join(left)} of a batch, so it runs without")
        return {name: inputs[name] for name in taken} if taken else item[str(lone)], labels

    def _label_key(self, item: Mapping[str, Any]) -> str | None:
        if self._place is not None:
            if self._place not in item:
                raise ValueError(f"labels: {unknown('key', self._place, item)}")
            return str(self._place)
        found = sorted((key for key in _LABEL_KEYS if key in item), key=lambda key: key in self._keywords)
        if (
            self._needs_labels
            and found
            and (len(found) > 1 or found[0] in self._keywords - {"labels", "label"})
        ):
            self.guess(
                f"a batch's {found[0]!r} was taken for the labels; say which key has them with labels="
            )
        return next(iter(found), None)


def _parameters(model: nn.Module) -> Sequence[inspect.Parameter]:
    while isinstance(
        model, nn.DataParallel | nn.parallel.DistributedDataParallel
    ) or COMPILED_CHILD in child_table(model):
        model = next(model.children())
    try:
        return list(inspect.signature(model.forward).parameters.values())
    except (TypeError, ValueError, AttributeError):  # compiled code may not tell
        return list(inspect.signature(lambda *inputs, **options: None).parameters.values())


def _is_input(parameter: inspect.Parameter) -> bool:
    return not isinstance(parameter.default, bool | str)


def _is_mask(first: Tensor, second: Any) -> bool:
    """Whether `second` has a 0 or 1 for each token of `first`."""
    alike = isinstance(second, Tensor) and second.dim() > 1 and second.shape == first.shape[: second.dim()]
    return alike and bool(((second == 0) | (second == 1)).all())
