"""`fit`: choose the healthy cells so that the real array's output comes closest to the ideal one."""

from torch import Tensor

from ...layout import Layout, Substrate
from ...least_squares import OutputError
from ...mitigation import Mitigation
from .expected import ExpectedFit
from .intervals import Fit
from .states import States


def map_by_fit(
    objective: OutputError, substrate: Substrate, mitigation: Mitigation, places: Layout | None = None
) -> tuple[Layout, Tensor]:
    """The layout, and the [groups × outputs] mean error for the bias to take.

    With `places`, the rows, the columns, their signs and what is compensated stay as they are there.
    """
    if (states := States.of(substrate)) is None:
        fit = Fit(objective, substrate, mitigation)
    else:
        fit = ExpectedFit(objective, substrate, mitigation, states)
    if places is None:
        fit.arrange()
    else:
        fit.keep(places)
    weights = fit.finish()
    return fit.layout(weights), objective.mean_error(weights)
