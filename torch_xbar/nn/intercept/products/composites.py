"""Torch's fused attention and recurrent functions, as linear layers around a digital core."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

_SIGNATURE = inspect.signature(F.multi_head_attention_forward)
_SEPARATE = ("q_proj_weight", "k_proj_weight", "v_proj_weight")


def attend(query: Tensor, key: Tensor, value: Tensor, **options: Any) -> tuple[Tensor, Tensor | None]:
    """Torch's own attention with identity projections, which keeps every option's exact meaning."""
    identity = torch.eye(query.shape[-1], dtype=query.dtype, device=query.device)
    options |= dict.fromkeys(("in_proj_weight", "in_proj_bias", "out_proj_bias"))
    options |= dict.fromkeys((*_SEPARATE, "out_proj_weight"), identity)
    options |= {"embed_dim_to_check": len(identity), "use_separate_proj_weight": True}
    return F.multi_head_attention_forward(query, key, value, **options)


def _attention(is_weight: Callable[[Any], bool], *args: Any, **kwargs: Any) -> Any:
    given = _SIGNATURE.bind(*args, **kwargs).arguments
    separate = given.get("use_separate_proj_weight")
    weights = [given[name] for name in _SEPARATE] if separate else given["in_proj_weight"].chunk(3)
    if not any(map(is_weight, (*weights, given["out_proj_weight"]))):
        return NotImplemented
    biases = [None] * 3 if given["in_proj_bias"] is None else given["in_proj_bias"].chunk(3)
    inputs = [given.pop(name) for name in ("query", "key", "value")]
    mixed, attention = attend(*map(F.linear, inputs, weights, biases), **given)
    return F.linear(mixed, given["out_proj_weight"], given["out_proj_bias"]), attention


State = tuple[Tensor, ...]
# From the input's and the hidden state's [batch, gates × hidden] products, and the old state, to the new one.
Gates = Callable[[Tensor, Tensor, State], State]


def _lstm(driven: Tensor, recurrent: Tensor, state: State) -> State:
    admit, forget, candidate, emit = (driven + recurrent).chunk(4, -1)
    cell = forget.sigmoid() * state[1] + admit.sigmoid() * candidate.tanh()
    return emit.sigmoid() * cell.tanh(), cell


def _gru(driven: Tensor, recurrent: Tensor, state: State) -> State:
    (reset, keep, new), (own_reset, own_keep, own_new) = driven.chunk(3, -1), recurrent.chunk(3, -1)
    candidate = (new + (reset + own_reset).sigmoid() * own_new).tanh()
    return (candidate + (keep + own_keep).sigmoid() * (state[0] - candidate),)


_GATES: dict[str, Gates] = {
    "lstm": _lstm,
    "gru": _gru,
    "rnn_tanh": lambda driven, recurrent, state: ((driven + recurrent).tanh(),),
    "rnn_relu": lambda driven, recurrent, state: ((driven + recurrent).relu(),),
}


def _as_state(hx: Tensor | Sequence[Tensor]) -> State:
    return (hx,) if isinstance(hx, Tensor) else tuple(hx)


def _cell(
    gates: Gates,
    is_weight: Any,
    input: Tensor,
    hx: Any,
    w_ih: Tensor,
    w_hh: Tensor,
    b_ih: Tensor | None = None,
    b_hh: Tensor | None = None,
) -> Any:
    state = _as_state(hx)
    state = gates(F.linear(input, w_ih, b_ih), F.linear(state[0], w_hh, b_hh), state)
    return state[0] if isinstance(hx, Tensor) else state


def _sequence(gates: Gates, is_weight: Any, *args: Any) -> State:
    """A packed sequence comes with its batch sizes second, and a padded one with `batch_first` last."""
    if not isinstance(args[3], bool):
        data, batch_sizes, *settings = args
        return _layers(gates, data, batch_sizes.tolist(), *settings)
    x, *settings, batch_first = args
    x = x.transpose(0, 1) if batch_first else x
    y, *state = _layers(gates, x.flatten(0, 1), [x.shape[1]] * len(x), *settings)
    y = y.unflatten(0, x.shape[:2])
    return y.transpose(0, 1) if batch_first else y, *state


def _layers(
    gates: Gates,
    x: Tensor,
    sizes: list[int],
    hx: Any,
    parameters: Sequence[Tensor],
    has_biases: bool,
    num_layers: int,
    dropout: float,
    train: bool,
    bidirectional: bool,
) -> State:
    """`x` is [Σ sizes, features], one step after another. Returns the output, and then the final state."""
    directions, finals = 1 + bidirectional, []
    count = len(parameters) // (num_layers * directions)
    for layer in range(num_layers):
        x, outputs = F.dropout(x, dropout, train) if layer else x, []
        for direction in range(directions):
            index = layer * directions + direction
            own: list[Any] = list(parameters[index * count : (index + 1) * count])
            if not has_biases:
                own[2:2] = [None, None]
            start = tuple(part[index] for part in _as_state(hx))
            y, final = _direction(gates, x, sizes, start, bool(direction), *own)
            outputs.append(y)
            finals.append(final)
        x = torch.cat(outputs, 1)
    return x, *map(torch.stack, zip(*finals, strict=True))


def _direction(
    gates: Gates,
    x: Tensor,
    sizes: list[int],
    state: State,
    backward: bool,
    w_ih: Tensor,
    w_hh: Tensor,
    b_ih: Tensor | None,
    b_hh: Tensor | None,
    projection: Tensor | None = None,
) -> tuple[Tensor, State]:
    steps, outputs = F.linear(x, w_ih, b_ih).split(sizes), []
    for driven in steps[::-1] if backward else steps:
        # Sequences are sorted by length, so those that have no step here are the last.
        size = len(driven)
        new = gates(driven, F.linear(state[0][:size], w_hh, b_hh), tuple(part[:size] for part in state))
        if projection is not None:
            new = (F.linear(new[0], projection), *new[1:])
        state = tuple(torch.cat([part, old[size:]]) for part, old in zip(new, state, strict=True))
        outputs.append(new[0])
    return torch.cat(outputs[::-1] if backward else outputs), state


REWRITES: dict[str, Callable[..., Any]] = {
    name + suffix: functools.partial(rewrite, gates)
    for name, gates in _GATES.items()
    for suffix, rewrite in (("", _sequence), ("_cell", _cell))
} | {"multi_head_attention_forward": _attention}
