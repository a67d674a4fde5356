"""Torch's matrix products and convolutions as calls that a crossbar layer can answer.

Arguments are named as in torch. A rewrite first takes a test for weights.
"""

import itertools
import math
import string
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...._torch.tensors import CUDNN_CONVOLUTION, GROUPED_PRODUCT
from ...geometry import Geometry


class Product(NamedTuple):
    """An input times a weight, which is laid out as in torch's own layer of this `geometry`."""

    x: Tensor
    weight: Tensor
    bias: Tensor | None
    geometry: Geometry

    def compute(self) -> Tensor:
        return self.geometry.apply(self.x, self.weight, self.bias)


def _plain_linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Product | None:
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
    "linear": _plain_linear,
    **dict.fromkeys(("convolution", CUDNN_CONVOLUTION), _convolution),
    **{f"conv{dims}d": _conv for dims in (1, 2, 3)},
    **{f"conv_transpose{dims}d": _conv_transpose for dims in (1, 2, 3)},
}


IsWeight = Callable[[Any], bool]


def _matmul(is_weight: IsWeight, input: Tensor, other: Any = None, *extra: Any, **named: Any) -> Any:
    if other is None:  # it is also called mat2, vec or tensor
        other = named.pop(next(iter(named)))
    if extra or named or is_weight(input) == is_weight(other) or not (input.dim() and other.dim()):
        return NotImplemented
    left, right = input[None] if input.dim() == 1 else input, other[:, None] if other.dim() == 1 else other
    y = _times_weight(left, right) if is_weight(other) else _times_weight(right.mT, left.mT).mT
    return y.squeeze([-2] * (input.dim() == 1) + [-1] * (other.dim() == 1)).contiguous()


def _times_weight(x: Tensor, weight: Tensor) -> Tensor:
    """[..., n, inputs] times [..., inputs, outputs], with the leading dimensions broadcast."""
    if weight.dim() == 2:
        return F.linear(x, weight.mT)
    leading = torch.broadcast_shapes(x.shape[:-2], weight.shape[:-2])
    x, axis = x.expand(*leading, -1, -1), len(leading) + 2 - weight.dim()
    if 0 in leading:
        return x.new_zeros(*x.shape[:-1], weight.shape[-1])
    if len(weight) == 1 or weight.stride(0) == 0:
        return _times_weight(x, weight.squeeze(0) if len(weight) == 1 else weight[:1].squeeze(0))
    return torch.stack([_times_weight(part, weight[k]) for k, part in enumerate(x.unbind(axis))], axis)


def _add_matmul(
    is_weight: IsWeight, input: Tensor, *factors: Any, beta: float = 1, alpha: float = 1, **named: Any
) -> Any:
    # By name, "batch1", "mat" and "mat1" all sort before their partners.
    y = _matmul(is_weight, *factors, *(named[name] for name in sorted(named)))
    if y is NotImplemented:
        return y
    y = y if alpha == 1 else y * alpha
    return y.add(input, alpha=beta).to(y.dtype) if beta else y


def _linear(is_weight: IsWeight, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Any:
    """The forms that are no plain layer: a vector for a weight, a wider bias, or the operands swapped."""
    y = _matmul(is_weight, input, weight.t())
    return y if y is NotImplemented or bias is None else y + bias


def _bilinear(
    is_weight: IsWeight, input1: Tensor, input2: Tensor, weight: Tensor, bias: Tensor | None = None
) -> Any:
    if not is_weight(weight):
        return NotImplemented
    by_first = F.linear(input2, weight.flatten(0, 1)).unflatten(-1, weight.shape[:2])
    y = (by_first * input1.unsqueeze(-2)).sum(-1)
    return y if bias is None else y + bias


def _grouped_mm(
    is_weight: IsWeight,
    input: Tensor,
    mat2: Tensor,
    offs: Tensor | None = None,
    bias: Tensor | None = None,
    out_dtype: torch.dtype | None = None,
) -> Any:
    """Each run of rows, up to its entry in `offs`, meets its own matrix."""
    if offs is None or bias is not None or (input.dim(), mat2.dim()) != (2, 3) or not is_weight(mat2):
        return NotImplemented
    runs = itertools.pairwise([0, *offs.tolist()])
    parts = [F.linear(input[start:end], mat2[k].mT) for k, (start, end) in enumerate(runs) if end > start]
    unassigned = input.new_zeros(len(input) - sum(map(len, parts)), mat2.shape[2])
    return torch.cat([*parts, unassigned]).to(out_dtype or input.dtype)


def _einsum(is_weight: IsWeight, equation: Any, *operands: Any, path: Any = None) -> Any:
    if len(operands) == 1 and isinstance(operands[0], list | tuple):
        operands = tuple(operands[0])
    if not isinstance(equation, str) or len(operands) != 2 or sum(map(is_weight, operands)) != 1:
        return NotImplemented
    terms, arrow, result = equation.replace(" ", "").partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in equation)
    labels, skipped = terms.split(","), ""
    if not arrow:
        result = "..." + "".join(sorted(x for x in terms if x.isalpha() and terms.count(x) == 1))
    for k, (term, operand) in enumerate(zip(labels, operands, strict=True)):
        own = spare[: operand.dim() - len(term) + 3][::-1] if "..." in term else ""
        labels[k], skipped = term.replace("...", own), max(skipped, own, key=len)
    (x, x_labels), (weight, weight_labels) = sorted(
        zip(operands, labels, strict=True), key=lambda pair: is_weight(pair[0])
    )
    return _contract(x, x_labels, weight, weight_labels, result.replace("...", skipped))


def _contract(x: Tensor, x_labels: str, weight: Tensor, weight_labels: str, result: str) -> Any:
    shared = [label for label in weight_labels if label in x_labels]
    stack = [label for label in shared if label in result]
    summed = [label for label in shared if label not in result]
    vectors, outputs = ([a for a in own if a not in shared] for own in (x_labels, weight_labels))
    repeats = any(len(set(own)) < len(own) for own in (x_labels, weight_labels))
    if repeats or not summed or set(result) != {*stack, *vectors, *outputs}:
        return NotImplemented

    def arranged(tensor: Tensor, labels: str, rows: list[str], cols: list[str]) -> tuple[Tensor, torch.Size]:
        tensor = tensor.permute([labels.index(label) for label in stack + rows + cols])
        first, second = len(stack), len(stack) + len(rows)
        sizes = math.prod(tensor.shape[first:second]), math.prod(tensor.shape[second:])
        return tensor.reshape(*tensor.shape[:first], *sizes), tensor.shape[first:]

    left, left_sizes = arranged(x, x_labels, vectors, summed)
    right, right_sizes = arranged(weight, weight_labels, summed, outputs)
    if left_sizes[len(vectors) :] != right_sizes[: len(summed)]:  # a sum over a broadcast dimension
        return NotImplemented
    y = _times_weight(left, right)
    y = y.reshape((*y.shape[:-2], *left_sizes[: len(vectors)], *right_sizes[len(summed) :]))
    return y.permute([(stack + vectors + outputs).index(label) for label in result]).contiguous()


def _tensordot(is_weight: IsWeight, a: Tensor, b: Tensor, dims: Any = 2) -> Any:
    dims = dims.tolist() if isinstance(dims, Tensor) else dims
    pairs = (
        zip(range(-dims, 0), range(dims), strict=True) if isinstance(dims, int) else zip(*dims, strict=True)
    )
    left, right = string.ascii_lowercase[: a.dim()], list(string.ascii_uppercase[: b.dim()])
    for first, second in pairs:
        right[second] = left[first]
    kept = [label for label in left if label not in right] + [label for label in right if label not in left]
    return _einsum(is_weight, f"{left},{''.join(right)}->{''.join(kept)}", a, b)


def _inner(is_weight: IsWeight, input: Tensor, other: Tensor) -> Any:
    return (
        _tensordot(is_weight, input, other, ([-1], [-1])) if input.dim() and other.dim() else NotImplemented
    )


REWRITES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("matmul", "__matmul__", "mm", "bmm", "mv", "dot"), _matmul),
    "__rmatmul__": lambda is_weight, input, other: _matmul(is_weight, other, input),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_matmul),
    "linear": _linear,
    "bilinear": _bilinear,
    GROUPED_PRODUCT: _grouped_mm,
    "einsum": _einsum,
    "tensordot": _tensordot,
    "inner": _inner,
}
