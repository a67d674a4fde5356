"""Chips of `torch.fx` graphs, which torch copies and pickles by rebuilding them."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torch_xbar as xb


class OwnProducts(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Linear(8, 8)
        self.weight = nn.Parameter(torch.randn(8, 8))
        self.register_buffer("scale", torch.rand(8))

    def forward(self, x):
        return (self.first(x).relu() @ self.weight * self.scale.sqrt()) @ self.first.weight


BUILDS = {
    "root": lambda: torch.fx.symbolic_trace(OwnProducts()),
    "weight below the root": lambda: torch.fx.symbolic_trace(nn.Sequential(OwnProducts(), nn.Tanh())),
    "graph below the root": lambda: nn.Sequential(torch.fx.symbolic_trace(OwnProducts()), nn.Tanh()),
}
COPIES = {"deepcopy": copy.deepcopy, "pickle": lambda chip: pickle.loads(pickle.dumps(chip))}


@pytest.mark.parametrize("duplicate", COPIES.values(), ids=COPIES)
@pytest.mark.parametrize("build", BUILDS.values(), ids=BUILDS)
def test_a_copy_keeps_every_crossbar(build, duplicate):
    x = torch.randn(16, 8)
    chip = xb.convert(build(), defects=0.1, mitigation="none", calibration=x, seed=0)
    twin = duplicate(duplicate(chip))
    assert sum(isinstance(module, xb.XbarLinear) for module in twin.modules()) == 3
    assert list(twin.state_dict()) == list(chip.state_dict())
    assert torch.equal(twin(x), chip(x))

    before = chip(x)
    aged = xb.age(chip, 0.2, seed=1)
    xb.age(twin, 0.2, seed=1, inplace=True)
    assert torch.equal(twin(x), aged(x))
    assert not torch.equal(twin(x), before)
    assert torch.equal(chip(x), before)

    twin.load_state_dict(chip.state_dict())
    assert torch.equal(twin(x), before)
