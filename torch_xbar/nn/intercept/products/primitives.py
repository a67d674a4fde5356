"""The calls that a crossbar layer can answer as they are. Their arguments are named as in torch."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ...._torch.tensors import CUDNN_CONVOLUTION
from ...geometry import Geometry


class Product(NamedTuple):
    """`weight` is laid out as in torch's own layer of this `geometry`."""

    x: Tensor
    weight: Tensor
    bias: Tensor | None
    geometry: Geometry

    def compute(self) -> Tensor:
        return self.geometry.apply(self.x, self.weight, self.bias)


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Product | None:
    if weight.dim() != 2 or (bias is not None and bias.shape != weight.shape[:1]):
        return None
    return Product(input, weight, bias, Geometry(weight.shape[1], weight.shape[0]))


def _convolution(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    transposed: bool = False,
    output_padding: Any = 0,
    groups: int = 1,
    *cudnn_options: bool,
    **named_cudnn_options: bool,
) -> Product | None:
    if weight.dim() not in (3, 4, 5):
        return None
    geometry = Geometry.of_convolution(weight, stride, padding, dilation, transposed, output_padding, groups)
    return Product(input, weight, bias, geometry)


def _conv(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Product | None:
    return _convolution(input, weight, bias, stride, padding, dilation, False, 0, groups)


def _conv_transpose(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    output_padding: Any = 0,
    groups: int = 1,
    dilation: Any = 1,
) -> Product | None:
    return _convolution(input, weight, bias, stride, padding, dilation, True, output_padding, groups)


PRIMITIVES: dict[str, Callable[..., Product | None]] = {
    "linear": _linear,
    **dict.fromkeys(("convolution", CUDNN_CONVOLUTION), _convolution),
    **{f"conv{dims}d": _conv for dims in (1, 2, 3)},
    **{f"conv_transpose{dims}d": _conv_transpose for dims in (1, 2, 3)},
}
