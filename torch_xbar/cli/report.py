"""Prints a command's result, as text or as JSON."""

import argparse
import contextlib
import json
import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import nn

from .._version import __version__
from ..analysis.evaluation import Evaluation
from ..analysis.summary import note_on_analog_share, summary
from ..analysis.table import Table
from ..nn.paths import exact


class Report(NamedTuple):
    paragraphs: list[object]
    data: dict[str, Any]


def aligned(lines: Mapping[str, str]) -> str:
    """Formats {label: text} as the aligned lines of a report's heading."""
    return "\n".join(f"{label:<13}{text}" for label, text in lines.items())


def reporting(work: Callable[[argparse.Namespace], Report]) -> Callable[[argparse.Namespace], int]:
    """Wraps `work` as a command that prints its report. What a user's model prints goes to stderr.

    If some of a sweep's points failed, it prints all the results and then exits with 1.
    """

    def run(args: argparse.Namespace) -> int:
        with contextlib.redirect_stdout(sys.stderr), exact(getattr(args, "exact", False)):
            report = work(args)
        if args.json:
            print(json.dumps(_for_json({"version": __version__, **report.data}), indent=2, allow_nan=False))
        else:
            print(*report.paragraphs, sep="\n\n")
        return 1 if report.data.get("failed") else 0

    return run


def _for_json(value: Any) -> Any:
    """Turns paths into strings, and infinity and NaN, which strict JSON lacks, into None."""
    if isinstance(value, Mapping):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class Score:
    mitigation: str
    accuracy: float
    correct: int
    loss_points: float
    digital_share: float
    analog_share: float
    tuned_steps: int


class Scores(Table[Score]):
    """Each chip's accuracy beside the float model's."""

    def __init__(self, reference: Evaluation) -> None:
        self.reference, self.rows = reference, []

    def add(self, chip: nn.Module, result: Evaluation) -> None:
        assert self.reference.correct is not None and result.correct is not None
        costs = summary(chip)
        methods = ", ".join(dict.fromkeys("auto" if row.is_auto else row.mitigation for row in costs))
        loss = 100 * (self.reference.correct - result.correct) / result.total
        shares, steps = (costs.digital_share, costs.analog_share), max(row.tuned_steps for row in costs)
        self.rows.append(Score(methods, result.accuracy, result.correct, loss, *shares, steps))

    def to_dict(self) -> dict[str, Any]:
        reference = {"accuracy": self.reference.accuracy, "correct": self.reference.correct}
        return {"float": reference} | super().to_dict()

    def _notes(self) -> list[str]:
        return note_on_analog_share(min(row.analog_share for row in self.rows))

    def _cells(self) -> list[Sequence[str]]:
        reference = f"{self.reference.accuracy:.2%}"
        lines: list[Sequence[str]] = [("mitigation", "accuracy", "float", "loss, points", "digital share")]
        for row in self.rows:
            name, loss = row.mitigation + ", tuned" * bool(row.tuned_steps), f"{row.loss_points:.2f}"
            lines.append((name, f"{row.accuracy:.2%}", reference, loss, f"{row.digital_share:.1%}"))
        return lines
