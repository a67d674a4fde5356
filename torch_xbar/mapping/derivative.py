"""How the weights that a chip applies would follow a small change of the float weights."""

import torch
from torch import Tensor

from ..circuit.hardware import Hardware
from ..circuit.linearise import linear_hardware, secant
from ..circuit.solver import linear_response
from .applied import applied_weights
from .encoding import Encoding
from .mitigation import Mitigation
from .plan import Plan, trims
from .tiling import reorder

# A tile of zeros has no scale to differentiate. It passes gradients straight on, and this keeps NaN out.
_TINY = 1e-12


def solve_with_gradient(
    matrix: Tensor, plan: Plan, hardware: Hardware, mitigation: Mitigation
) -> tuple[Tensor, Tensor]:
    """The plan's transfer matrices, and zeros with the gradient of what it makes of its `matrix`.

    That is [groups, inputs, outputs]. The plan's choices, and the errors of writing, count as constants.
    """
    slopes, wires = secant(plan.conductance, float(plan.amplitude), hardware), linear_hardware(hardware)
    precision = torch.promote_types(matrix.dtype, torch.float32)
    if "fit" in mitigation or not (matrix.requires_grad and torch.is_grad_enabled()):
        # `fit` makes up for the wires and the stuck cells alike.
        return linear_response(slopes.to(precision), wires), matrix - matrix.detach()

    tiling, encoding, (bottom, top) = plan.tiling, Encoding.of(hardware), hardware.programmable
    weights, by_column = _on_word_lines(matrix, plan), trims(hardware, mitigation)
    is_blank = ~weights.ne(0).any(1, keepdim=True)
    is_blank = is_blank if by_column else is_blank.all(2, keepdim=True)
    weights = weights + _TINY * is_blank
    code, span = encoding.encode(weights, by_column=by_column), plan.span * (top - bottom)
    wanted = code.unit * encoding.per_cell(span)[:, None]
    change = (wanted - wanted.detach()) * ~plan.stuck
    if "pm" in mitigation:  # it changes each cell by as much more as the wires take
        response = linear_response(slopes.to(precision), wires)
        following = response + change
    else:
        change = change * (slopes / plan.conductance).nan_to_num(0)
        following = response = linear_response((slopes + change).to(precision), wires)

    applied = applied_weights(following.double(), encoding, *encoding.scales(code, bottom, span), None, None)
    applied = weights.where(is_blank if plan.compensated is None else is_blank | plan.compensated, applied)
    applied = tiling.merge(applied if plan.order is None else reorder(applied, plan.order.argsort(1)))
    return response.detach(), (applied - applied.detach()).to(matrix)


def _on_word_lines(matrix: Tensor, plan: Plan) -> Tensor:
    weights = plan.tiling.split(matrix.cpu()).double()
    return weights if plan.order is None else reorder(weights, plan.order)
