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
from ..analysis.summary import mitigations_in, note_on_analog_share, summary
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
    digital_share: float
    analog_share: float
    tuned_steps: int


@dataclass(frozen=True)
class AccuracyScore(Score):
    accuracy: float
    correct: int
    loss_points: float


@dataclass(frozen=True)
class PerplexityScore(Score):
    perplexity: float
    over_float: float


class Scores(Table[Any]):
    """Each chip's accuracy beside the float model's; or its perplexity, if that was the metric."""

    def __init__(self, reference: Evaluation) -> None:
        self.reference, self.rows = reference, []

    def add(self, chip: nn.Module, result: Evaluation) -> None:
        costs, reference = summary(chip), self.reference
        steps = max(row.tuned_steps for row in costs)
        common = mitigations_in(costs), costs.digital_share, costs.analog_share, steps
        if reference.correct is None or result.correct is None:
            self.rows.append(PerplexityScore(*common, result.score, result.score / reference.score))
        else:
            loss = 100 * (reference.correct - result.correct) / result.total
            self.rows.append(AccuracyScore(*common, result.accuracy, result.correct, loss))

    def to_dict(self) -> dict[str, Any]:
        score, correct = self.reference.score, self.reference.correct
        reference = {"perplexity": score} if correct is None else {"accuracy": score, "correct": correct}
        return {"float": reference} | super().to_dict()

    def _notes(self) -> list[str]:
        return note_on_analog_share(min(row.analog_share for row in self.rows))

    def _cells(self) -> list[Sequence[str]]:
        def figures(row: AccuracyScore | PerplexityScore) -> dict[str, str]:
            if isinstance(row, PerplexityScore):
                own, reference = f"{row.perplexity:.5g}", f"{self.reference.score:.5g}"
                return {"perplexity": own, "float": reference, "over float": f"{row.over_float:.4g}×"}
            own, reference = f"{row.accuracy:.2%}", f"{self.reference.score:.2%}"
            return {"accuracy": own, "float": reference, "loss, points": f"{row.loss_points:.2f}"}

        lines: list[Sequence[str]] = [("mitigation", *figures(self.rows[0]), "digital share")]
        for row in self.rows:
            name = row.mitigation + ", tuned" * bool(row.tuned_steps)
            lines.append((name, *figures(row).values(), f"{row.digital_share:.1%}"))
        return lines
