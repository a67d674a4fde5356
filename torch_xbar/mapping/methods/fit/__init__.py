"""`fit`: choose the healthy cells so that the real array's output comes closest to the ideal one."""

import dataclasses

from ...least_squares import OutputError
from ..interface import Method, Tiles
from .expected import ExpectedFit
from .intervals import Fit
from .states import States


class LeastSquaresFit(Method):
    name = "fit"
    excludes = {"pm": "fit accounts for the wires itself and takes the place of pm"}  # noqa: RUF012
    cancels_wires = fits_outputs = True

    def program(self, tiles: Tiles) -> Tiles:
        objective = OutputError(tiles.matrix, tiles.sample, tiles.substrate.tiling, tiles.correlations)
        states = States.of(tiles.substrate)
        fit = Fit(objective, tiles) if states is None else ExpectedFit(objective, tiles, states)
        if tiles.is_pinned:
            fit.keep_places()
        else:
            fit.arrange()
        weights = fit.finish()
        layout, (factors, shift) = fit.layout(weights), objective.decoding(weights)
        factors = factors[fit.tiling.output_index]
        layout = dataclasses.replace(layout, gain=layout.gain * factors, offset=layout.offset * factors)
        return tiles.laid_out(layout, substrate=fit.substrate, shift=shift, allows_for_amplifiers=True)
