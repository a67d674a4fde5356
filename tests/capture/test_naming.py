"""`convert` and `trainable` give each product the same name, and so the same defects."""

import pytest
import torch
import torch.nn.functional as F
from helpers import assert_near, names
from torch import nn
from torch.nn.utils import parametrizations

import torch_xbar as xb


class With(nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.function(self, x)


class Items(nn.Sequential):
    def forward(self, x):
        return super().forward(x) @ self.matrix


class Attention(nn.MultiheadAttention):
    def forward(self, x):
        return super().forward(x, x, x)[0]


def matrix(*stack):
    return nn.Parameter(torch.randn(*stack, 6, 6) / 2)


def projection(weight):
    return With(lambda own, x: x @ own.weight, weight=weight)


def tied(first, second):
    second.weight = first.weight
    return nn.Sequential(first, second)


def in_container():
    items = Items(nn.Linear(6, 6))
    items.matrix = matrix()
    return items


MODELS = {
    "shared matrix": (lambda: nn.Sequential(*map(projection, [matrix()] * 2)), ["0.xbar_weight"]),
    "tied layers": (lambda: tied(nn.Linear(6, 6), nn.Linear(6, 6)), ["0", "1"]),
    "layer and matrix": (lambda: tied(nn.Linear(6, 6), projection(None)), ["0", "1.xbar_weight"]),
    "read by its parent": (
        lambda: With(lambda own, x: own.fc(x @ own.fc.weight.T), fc=nn.Linear(6, 6)),
        ["fc"],
    ),
    "transposed": (
        lambda: With(lambda own, x: own.fc(x) @ own.fc.weight, fc=nn.Linear(6, 6)),
        ["fc", "fc.xbar_weight"],
    ),
    "two uses": (
        lambda: With(lambda own, x: x @ own.w @ own.w.T @ own.w, w=matrix()),
        ["xbar_w", "xbar_w_use2"],
    ),
    "merged": (
        lambda: With(
            lambda own, x: F.linear(x, own.fc.weight + own.delta.w),
            fc=nn.Linear(6, 6),
            delta=With(None, w=matrix()),
        ),
        ["fc.xbar_weight"],
    ),
    "merged and called": (
        lambda: With(
            lambda own, x: F.linear(own.fc(x), own.fc.weight + own.delta.w),
            fc=nn.Linear(6, 6),
            delta=With(None, w=matrix()),
        ),
        ["fc", "delta.xbar_w"],
    ),
    "normed": (lambda: parametrizations.weight_norm(projection(matrix())), ["xbar_weight"]),
    "stack": (lambda: With(lambda own, x: x @ own.w[1], w=matrix(2)), ["xbar_w_0", "xbar_w_1"]),
    "container": (in_container, ["0", "0.xbar_matrix"]),
    "own attention": (
        lambda: Attention(6, 2),
        [
            "out_proj.xbar_weight",
            "xbar_in_proj_weight",
            "xbar_in_proj_weight_use2",
            "xbar_in_proj_weight_use3",
        ],
    ),
}


@pytest.mark.parametrize(("build", "expected"), MODELS.values(), ids=MODELS)
def test_trainable_in_eval_mode_is_the_chip_of_seed_0(build, expected):
    model, x, options = build(), torch.randn(5, 6), {"defects": 0.2, "mitigation": "none"}
    chip = xb.convert(model, example=[x], **options)
    assert names(chip) == expected
    assert_near(xb.trainable(model, **options).eval()(x), chip(x))
