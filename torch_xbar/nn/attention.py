"""Attention whose four projections are layers of their own, so that they convert like any other."""

from typing import Any

from torch import Tensor, nn

from .._torch.modules import PACKS_PROJECTIONS, Extensible
from .intercept.float_weight import is_weight_name, new_weight_error
from .intercept.products.composites import attend

_OPTIONS = ("num_heads", "bias_k", "bias_v", "add_zero_attn")


class ProjectedAttention(Extensible, nn.MultiheadAttention):
    """`nn.MultiheadAttention` that calls `q_proj`, `k_proj`, `v_proj` and `out_proj`."""

    def __init__(self, name: str, attention: nn.MultiheadAttention) -> None:
        nn.Module.__init__(self)
        self._name = name
        for key in ("embed_dim", "kdim", "vdim", "head_dim", "dropout", "batch_first", *_OPTIONS):
            setattr(self, key, getattr(attention, key))
        separate = (attention.q_proj_weight, attention.k_proj_weight, attention.v_proj_weight)
        weights = separate if attention.in_proj_weight is None else attention.in_proj_weight.chunk(3)
        biases = [None] * 3 if attention.in_proj_bias is None else attention.in_proj_bias.chunk(3)
        self.q_proj, self.k_proj, self.v_proj = map(_linear, weights, biases)
        self.out_proj = attention.out_proj
        # Transformer layers look at these, and without a packed weight they skip their fused kernel.
        setattr(self, PACKS_PROJECTIONS, False)
        for key in ("in_proj_weight", "in_proj_bias"):
            self.register_parameter(key, None)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if param is not None and is_weight_name(name):
            raise new_weight_error(self._name)
        super().register_parameter(name, param)

    def _load_state(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if any(is_weight_name(key.removeprefix(prefix)) for key in state_dict if key.startswith(prefix)):
            raise new_weight_error(self._name)
        super()._load_state(state_dict, prefix, *args, **kwargs)

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        query, key, value = self.q_proj(query), self.k_proj(key), self.v_proj(value)
        swap = self.batch_first and query.dim() == 3
        if swap:
            query, key, value = (part.transpose(0, 1) for part in (query, key, value))
        mixed, weights = attend(
            query,
            key,
            value,
            **{key: getattr(self, key) for key in _OPTIONS},
            dropout_p=self.dropout,
            training=self.training,
            key_padding_mask=key_padding_mask,
            need_weights=need_weights,
            attn_mask=attn_mask,
            average_attn_weights=average_attn_weights,
            is_causal=is_causal,
        )
        return self.out_proj(mixed.transpose(0, 1) if swap else mixed), weights


def _linear(weight: Tensor, bias: Tensor | None) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], len(weight), bias is not None, device="meta")
    layer.weight = nn.Parameter(weight.detach().clone())
    if bias is not None:
        layer.bias = nn.Parameter(bias.detach().clone(), bias.requires_grad)
    return layer
