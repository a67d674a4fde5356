"""Any list of significances, against brute force."""

import itertools

import pytest
import torch

from torch_xbar.mapping.encoding import Encoding

pytestmark = pytest.mark.parametrize("significances", [(1,), (1, -1), (4, 1), (16, -16, 1, -1)])


def bounds(significances):
    low = torch.rand(5, 3 * len(significances), dtype=torch.float64)
    return low, low + torch.rand_like(low)


def test_the_reach_is_that_of_the_corners(significances):
    encoding, (low, high) = Encoding(significances), bounds(significances)
    corners = torch.tensor(list(itertools.product((False, True), repeat=len(significances))))
    cells = torch.where(corners.repeat(1, 3)[:, None], high, low)
    nets = cells.unflatten(-1, (3, -1)) @ torch.tensor(significances, dtype=torch.float64)
    torch.testing.assert_close(encoding.net(cells), nets)
    torch.testing.assert_close(encoding.reach(low, high), (nets.amin(0), nets.amax(0)))


def test_cells_are_found_for_any_net_within_reach(significances):
    encoding, (low, high) = Encoding(significances), bounds(significances)
    least, most = encoding.reach(low, high)
    wanted = least.lerp(most, torch.rand_like(least))
    cells = encoding.cells_for(wanted, low, high)
    torch.testing.assert_close(encoding.net(cells), wanted)
    torch.testing.assert_close(cells, cells.clamp(low, high))
    torch.testing.assert_close(encoding.net(encoding.add_to_net(cells, most)), wanted + most)


def test_a_code_decodes_to_its_weights(significances):
    encoding, weights = Encoding(significances), torch.randn(2, 6, 3, dtype=torch.float64)
    code, span = encoding.encode(weights), torch.rand(2, 3, dtype=torch.float64) + 1
    assert 0 <= code.unit.min() < code.unit.max() <= 1 + 1e-12
    gain, offset = encoding.scales(code, 0.5, span)
    net = encoding.net(0.5 + code.unit * encoding.per_cell(span)[:, None])
    torch.testing.assert_close(gain[:, None] * net - offset[:, None], weights)
