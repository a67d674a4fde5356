"""Output compensation (`oc`, `oc-a`): digital multiply-adds for the weights whose stuck cells harm most."""

import dataclasses

import torch
from torch import Tensor

from ..layout import Shortfall
from .interface import Method, Tiles


class OutputCompensation(Method):
    """The paper's compensation b, which fits every term."""

    name = "oc"

    def compensate(self, tiles: Tiles) -> Tiles:
        layout, substrate, written = tiles.mapped, tiles.substrate, tiles.written
        if layout.compensated is not None:  # `fit` has planned around these
            return dataclasses.replace(tiles, terms=layout.compensated)
        candidates = substrate.defective & substrate.driven(layout.order)
        if int(candidates.count_nonzero()) <= tiles.budget:
            return dataclasses.replace(tiles, terms=candidates)
        assert written is not None
        error = layout.ideal - substrate.encoding.net(written.response)
        harm = error.mul_(layout.gain[:, None]).square_()
        if (volts := tiles.volts) is not None:
            power = volts.norm(dim=1, keepdim=True).square() / volts.shape[1]
            # The floor speaks for inputs that happened to be still in the sample.
            variance = (power - volts.mean(1, keepdim=True).square()).relu() + 0.01 * power.mean()
            harm *= substrate.tiling.spread(variance, order=layout.order)
        if tiles.sample is not None and tiles.sample.importance is not None:
            harm *= tiles.sample.importance[substrate.tiling.output_index].square()[:, None]
        chosen = most_harmful(harm, candidates, tiles.budget)
        return dataclasses.replace(tiles, terms=chosen, shortfall=_shortfall(tiles, candidates, chosen))


class ScaledCompensation(OutputCompensation):
    """The paper's compensation a, which fits one factor for each column's terms."""

    name = "oc-a"
    excludes = {"oc": "they are two forms of one compensation"}  # noqa: RUF012

    def compensate(self, tiles: Tiles) -> Tiles:
        return dataclasses.replace(super().compensate(tiles), is_scaled=True)


def most_harmful(harm: Tensor, candidates: Tensor, allowed: int) -> Tensor:
    """Returns a mask of the `allowed` candidates with the greatest `harm`."""
    if int(candidates.count_nonzero()) <= allowed:
        return candidates
    places = candidates.flatten().nonzero()[:, 0]
    chosen = torch.zeros_like(candidates)
    chosen.view(-1)[places[harm.flatten()[places].topk(allowed, sorted=False).indices]] = True
    return chosen


def _shortfall(tiles: Tiles, candidates: Tensor, chosen: Tensor) -> Shortfall | None:
    layout, substrate, left = tiles.mapped, tiles.substrate, candidates & ~chosen
    if int(left.count_nonzero()) <= 1:  # a rate that equals the budget may round one defect past it
        return None
    weights = (layout.ideal * layout.gain[:, None]).sub_(layout.offset[:, None])
    size = weights.mul_(substrate.driven(layout.order)).norm().clamp(min=1e-300)
    errors = (layout.defect_error * layout.gain[:, None].float())[left]
    return Shortfall(int(candidates.count_nonzero()) / substrate.tiling.weights, float(errors.norm() / size))
