"""Random layers, inputs and hardware, for the tests of single layers."""

import copy

import torch
from hypothesis import strategies as st
from torch import nn

import torch_xbar as xb


def unfolded(layer):
    layer = copy.deepcopy(layer)
    layer.array.register_forward_hook(lambda *_: None)
    return layer


@st.composite
def linears(draw):
    layer = nn.Linear(draw(st.integers(1, 20)), draw(st.integers(1, 20)), draw(st.booleans()))
    return layer, torch.randn(*draw(st.lists(st.integers(1, 3), max_size=3)), layer.in_features), {}


@st.composite
def convolutions(draw, transposed):
    dims, groups = draw(st.integers(1, 3)), draw(st.integers(1, 3))

    def each(low, high):
        return draw(st.tuples(*[st.integers(low, high)] * dims))

    channels = [groups * draw(st.integers(1, 3)) for _ in range(2)]
    kernel, dilation = each(1, 3), each(1, 2)
    options = {"stride": each(1, 3), "padding": each(0, 2), "bias": draw(st.booleans())}
    if transposed:
        limits = map(max, options["stride"], dilation)
        options["output_padding"] = tuple(draw(st.integers(0, limit - 1)) for limit in limits)
    else:
        options["padding_mode"] = draw(st.sampled_from(["zeros", "reflect", "replicate", "circular"]))
        if word := draw(st.sampled_from([None, None, "same", "valid"])):
            options |= {"padding": word, "stride": 1}
    kind = getattr(nn, f"Conv{'Transpose' * transposed}{dims}d")
    layer = kind(*channels, kernel, dilation=dilation, groups=groups, **options)
    x = torch.randn(*draw(st.sampled_from([(), (1,), (2,)])), channels[0], *each(5, 6))
    if transposed and draw(st.booleans()):
        least = [n - extra for n, extra in zip(layer(x).shape[-dims:], layer.output_padding, strict=True)]
        size = [n + draw(st.integers(0, step - 1)) for n, step in zip(least, layer.stride, strict=True)]
        return layer, x, {"output_size": size}
    return layer, x, {}


@st.composite
def cases(draw):
    torch.manual_seed(draw(st.integers(0, 1000)))
    return draw(st.one_of(linears(), convolutions(False), convolutions(True)))


@st.composite
def hardwares(draw, **fixed):
    spare = draw(st.integers(0, 2))
    tile = draw(st.none() | st.tuples(st.integers(spare + 2, 24), st.integers(2, 12)))
    encoding = draw(st.sampled_from(["offset", "differential"]))
    return xb.Hardware(tile=tile, spare_rows=spare, encoding=encoding, **fixed)


def converted(layer, x, hardware, mitigation, calibrated, defects=0.0):
    batch = x if x.dim() >= layer.weight.dim() else x[None]
    calibration = [batch, torch.randn_like(batch)] if calibrated else None
    return xb.convert(layer, hardware, defects=defects, mitigation=mitigation, calibration=calibration)
