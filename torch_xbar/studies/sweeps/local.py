"""Running points on this machine: in this process, or in as many as are worth starting."""

import time
import warnings

from ...nn.paths import is_exact
from . import dispatch
from .dispatch import CannotLoad, Outcomes, PackedStudy
from .grid import Point
from .studies import Study, attempt

# Workers are slow to start, so they need this many seconds of work done, and this many estimated to remain.
SETTLING_SECONDS, WORTH_SECONDS = 3.0, 30.0


def outcomes(study: Study, points: list[Point], workers: int | None) -> Outcomes:
    """Yields each point's outcome. Without `workers`, the first points show if more processes would pay."""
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


def _spread(study: Study, points: list[Point]) -> Outcomes:
    """Runs the points in as many processes as fit. It may yield only some, and the caller runs the rest."""
    from .processes import that_fit

    if (count := min(len(points), that_fit())) > 1:
        try:
            yield from _in_processes(study, points, count)
        except CannotLoad as error:
            warnings.warn(f"the sweep goes on in one process, since {error}", stacklevel=2)


def _in_processes(study: Study, points: list[Point], count: int) -> Outcomes:
    from .processes import Processes

    with Processes(min(count, len(points)), PackedStudy(study, points)) as workers:
        yield from dispatch.outcomes(workers, points)
