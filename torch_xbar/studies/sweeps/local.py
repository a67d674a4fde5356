"""Running points on this machine: in this process, or in as many as are worth starting."""

import time
import warnings
from collections.abc import Generator

import torch

from ...nn.paths import is_exact
from . import dispatch
from .dispatch import Outcome
from .grid import Point
from .packed_study import CannotLoad, PackedStudy
from .studies import Study, attempt

# Workers take some seconds to start, so they wait for this much work to have been done, and to be left.
SETTLING_SECONDS, WORTH_SECONDS = 3.0, 30.0


def outcomes(
    study: Study, points: list[Point], workers: int | None
) -> Generator[tuple[Point, Outcome], None, None]:
    """Without a number of `workers`, the first points run here and show whether the rest deserve some."""
    if workers is not None and workers > 1:
        yield from _in_processes(study, points, workers)
        return
    may_spread = workers is None and study.can_move
    left, started = dict.fromkeys(points), time.monotonic()
    for done, point in enumerate(points, 1):
        if point not in left:
            continue
        yield point, attempt(study, point, is_exact())
        del left[point]
        seconds = time.monotonic() - started
        if may_spread and seconds > SETTLING_SECONDS and seconds / done * len(left) > WORTH_SECONDS:
            may_spread = False
            for finished, outcome in _spread(study, list(left)):
                del left[finished]
                yield finished, outcome


def _spread(study: Study, points: list[Point]) -> Generator[tuple[Point, Outcome], None, None]:
    """As many of the points as workers turn out to be able to run."""
    from .processes import that_fit_in_memory

    if (count := min(torch.get_num_threads(), len(points), that_fit_in_memory())) > 1:
        try:
            yield from _in_processes(study, points, count)
        except CannotLoad as error:
            warnings.warn(f"the sweep goes on in one process, since {error}", stacklevel=2)


def _in_processes(
    study: Study, points: list[Point], count: int
) -> Generator[tuple[Point, Outcome], None, None]:
    from .processes import Processes

    with Processes(min(count, len(points)), PackedStudy(study, points)) as workers:
        yield from dispatch.outcomes(workers, points)
