"""A command's result, as text or as JSON."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import nn

from .._version import __version__
from ..analysis.evaluation import Evaluation
from ..analysis.summary import note_on_analog_share, summary
from ..analysis.table import Table
from ..nn.base import crossbar_layers
from ..nn.paths import exact
from .options import print_json


class Report(NamedTuple):
    paragraphs: list[object]
    data: dict[str, Any]


def aligned(lines: Mapping[str, str]) -> str:
    """A heading of labelled lines."""
    return "\n".join(f"{label:<13}{text}" for label, text in lines.items())


def reporting(work: Callable[[argparse.Namespace], Report]) -> Callable[[argparse.Namespace], int]:
    """Makes a command of `work`. Only the report reaches stdout, whatever a user's model prints.

    If some of a sweep's points failed, it prints all the results and then exits with 1.
    """

    def run(args: argparse.Namespace) -> int:
        with contextlib.redirect_stdout(sys.stderr), exact(getattr(args, "exact", False)):
            report = work(args)
        if args.json:
            print_json({"version": __version__, **report.data})
        else:
            print(*report.paragraphs, sep="\n\n")
        return 1 if report.data.get("failed") else 0

    return run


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
        methods = ", ".join(dict.fromkeys(str(layer.mitigation) for layer in crossbar_layers(chip).values()))
        assert self.reference.correct is not None and result.correct is not None
        costs = summary(chip)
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
        lines = [
            (
                row.mitigation + ", tuned" * bool(row.tuned_steps),
                f"{row.accuracy:.2%}",
                reference,
                f"{row.loss_points:.2f}",
                f"{row.digital_share:.1%}",
            )
            for row in self.rows
        ]
        return [("mitigation", "accuracy", "float", "loss, points", "digital share"), *lines]
