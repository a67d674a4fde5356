"""What is measured at each point: a model's accuracy, or the paper's general VMM test."""

import math
import platform
import statistics
import time
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from ..._seeds import stream
from ..._version import __version__
from ...analysis.evaluation import evaluate
from ...analysis.metrics import bit_accuracy
from ...analysis.profiling import profile
from ...analysis.summary import summary
from ...chip.batches import Batch, Batches, Data, evaluating
from ...chip.convert import convert
from ...chip.selection import Selector, as_selectors
from ...chip.surgery import place_layers
from ...nn.layers import crossbar_layers
from ...nn.physical import plain_tensors
from . import fingerprint
from .grid import Point

_CALIBRATION_VECTORS, _TEST_VECTORS = 1024, 512


class Study(Protocol):
    identity: dict[str, Any]
    """What all the rows of one results file have in common."""

    def prepare(self) -> None:
        """Does the work that the points share. It is skipped when all of them are finished."""

    def measure(self, point: Point) -> dict[str, Any]: ...


def attempt(study: Study, point: Point) -> dict[str, Any]:
    """The figures of one point, or its error, with the versions of the process that ran it."""
    try:
        outcome = study.measure(point) | {"error": None}
    except Exception as error:
        outcome = failure(error)
    return outcome | {
        "version.torch_xbar": __version__,
        "version.torch": str(torch.__version__),
        "version.numpy": np.__version__,
        "version.scipy": scipy.__version__,
        "version.python": platform.python_version(),
    }


def failure(error: BaseException) -> dict[str, Any]:
    return {"error": f"{type(error).__name__}: {error}"}


class ModelStudy:
    """Holds its data in memory, so that every point meets the same samples in the same order."""

    def __init__(
        self,
        model: nn.Module,
        data: Data,
        calibration: Data | None,
        profiled: Data | None,
        exclude: Selector | Iterable[Selector],
        batch_size: int,
    ) -> None:
        self.model, self.exclude = model, as_selectors(exclude)
        with plain_tensors():
            converted = crossbar_layers(place_layers(model, self.exclude))
        self.data = list(Batches(data, batch_size))
        self.calibration, self.profiled = _unlabelled(calibration), _unlabelled(profiled)
        self.identity = {
            "study": "model",
            "model": fingerprint.of_model(model, converted),
            "data": fingerprint.of_data(self.data),
            "calibration": fingerprint.of_data(self.calibration, ordered=True),
            "profile": fingerprint.of_data(self.profiled),
        }

    def prepare(self) -> None:
        # Data that does not fit the model is the caller's error, not a failure of every point.
        with evaluating(self.model):
            for batches in filter(None, (self.calibration, self.profiled)):
                batches[0].through(self.model)
        self.float_accuracy = evaluate(self.model, self.data, progress=False).accuracy

    def measure(self, point: Point) -> dict[str, Any]:
        chip, cost = build(self.model, point, self.calibration, self.exclude)
        score = evaluate(chip, self.data, progress=False)
        figures: dict[str, Any] = {
            "accuracy": score.accuracy,
            "float_accuracy": self.float_accuracy,
            "samples": score.total,
        }
        if self.profiled is not None:
            bits = {row.name: row.bits for row in profile(chip, self.profiled, progress=False)}
            # A layer can be exact, as when its input is all zero, and that must not hide the others.
            finite = [value for value in bits.values() if math.isfinite(value)]
            figures["bits"] = _stored(statistics.fmean(finite or [math.inf]))
            figures["lowest_bits"] = _stored(min(bits.values()))
            figures |= {f"bits.{name}": _stored(value) for name, value in bits.items()}
        return figures | cost


class VmmProblem(NamedTuple):
    """A square matrix and two separate sets of inputs, all uniform in [-1, 1]."""

    layer: nn.Linear
    calibration: Tensor
    inputs: Tensor

    @classmethod
    def draw(cls, point: Point) -> "VmmProblem":
        size = point.size
        assert size is not None

        def uniform(label: str, count: int) -> Tensor:
            return torch.from_numpy(stream(point.seed, "vmm", size, label).uniform(-1, 1, (count, size)))

        layer = nn.Linear(size, size, bias=False, device="meta")
        layer.weight = nn.Parameter(uniform("matrix", size), requires_grad=False)
        return cls(layer, uniform("calibration", _CALIBRATION_VECTORS), uniform("test", _TEST_VECTORS))


class VmmStudy:
    def __init__(self) -> None:
        self.identity: dict[str, Any] = {"study": "vmm"}

    def prepare(self) -> None:
        """The points share nothing: each draws its own matrix."""

    def measure(self, point: Point) -> dict[str, Any]:
        layer, calibration, inputs = VmmProblem.draw(point)
        chip, cost = build(layer, point, calibration)
        ideal, actual = layer(inputs), chip(inputs)
        mean, worst = (_stored(bit_accuracy(ideal, actual, worst=worst)) for worst in (False, True))
        return {"bits": mean, "worst_bits": worst, "samples": len(inputs)} | cost


def build(
    model: nn.Module, point: Point, calibration: Data | None, exclude: Iterable[Selector] = ()
) -> tuple[Any, dict[str, Any]]:
    """A point's chip, and what it costs."""
    started = time.perf_counter()
    chip = convert(
        model,
        point.hardware,
        defects=point.defects,
        mitigation=point.mitigation,
        calibration=calibration,
        seed=point.seed,
        exclude=exclude,
        progress=False,
    )
    seconds, costs = round(time.perf_counter() - started, 3), summary(chip)
    cells = sum(row.cells for row in costs)
    return chip, {"digital_share": costs.digital_share, "cells": cells, "convert_seconds": seconds}


def _unlabelled(data: Data | None) -> list[Batch] | None:
    # The batch size is that of `convert` and `profile`, so that a point equals the same calls by hand.
    return None if data is None else [Batch(batch.inputs) for batch in Batches(data, 32)]


def _stored(bits: float) -> float | None:
    """JSON has no infinity, and the later digits change with the thread count."""
    return round(bits, 4) if math.isfinite(bits) else None
