"""Multi-head attention as four linear layers around a digital core."""

import inspect
from collections.abc import Callable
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


REWRITES: dict[str, Callable[..., Any]] = {"multi_head_attention_forward": _attention}
