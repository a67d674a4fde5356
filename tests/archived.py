"""The models behind the files in fixtures/. Pickles name these classes, so they may never change or move."""

import torch
import torch.nn.functional as F
from torch import nn

import torch_xbar as xb


class SamePadding(nn.Conv2d):
    def forward(self, x):
        return F.conv2d(F.pad(x, (0, 1, 0, 1)), self.weight, self.bias, self.stride)


class Mixed(nn.Module):
    """Release 0.1 left `padded`, `lstm` and `matrix` digital."""

    def __init__(self):
        super().__init__()
        self.stem, self.norm = nn.Conv2d(2, 4, 3, padding=1, bias=False), nn.BatchNorm2d(4)
        self.padded = SamePadding(4, 4, 2, 2)
        self.lstm = nn.LSTM(4, 4, batch_first=True)
        self.attention = nn.MultiheadAttention(4, 2, batch_first=True)
        self.matrix = nn.Parameter(torch.randn(4, 6))
        self.head = nn.Linear(6, 3)

    def forward(self, x):
        x = self.lstm(self.padded(self.norm(self.stem(x)).relu()).flatten(2).mT)[0]
        return self.head((x + self.attention(x, x, x)[0]).mean(1) @ self.matrix)


def plain():
    return nn.Sequential(nn.Conv2d(2, 4, 3), nn.Tanh(), nn.Flatten(), nn.Linear(16, 3))


# name: the architecture, its hardware, its mitigation, and whether it was calibrated
CHIPS = {
    "mixed": (Mixed, xb.Hardware(tile=(16, 8)), "rs+oc+pm", True),
    "uncalibrated": (plain, xb.Hardware(tile=(8, 4), spare_rows=1), "rs+oc+pm", False),
    "converters": (
        plain,
        xb.Hardware(tile=(12, 4), encoding="differential", dac_bits=6, adc_bits=8, levels=64),
        "rs+fit+oc",
        True,
    ),
    "noisy": (plain, xb.Hardware(write_noise=0.02, read_noise=0.01, adc_bits=10), "oc-a", True),
    "paper": (plain, xb.Hardware.paper(), "rs+oc+pm", True),
    "sliced": (
        plain,
        xb.Hardware(tile=(12, 8), levels=4, weight_slices=3, dac_bits=6, input_slices=3, adc_bits=8),
        "rs+fit+oc",
        True,
    ),
}
# The chips that each release recorded.
RELEASES = {"0.1": [name for name in CHIPS if name != "sliced"], "0.2": list(CHIPS)}
COSTS = {"read_time": 1e-8, "adc_energy": {6: 1e-12, 8: 4e-12}}
DEFECTS, SEED = xb.Defects(0.1, on_fraction=0.3), 7
GRID = {"defects": [0.05, 0.1], "mitigation": "rs+oc+pm", "tile": [(8, 4), None], "seed": 3}


class OwnProducts(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.weight = nn.Linear(32, 8), nn.Parameter(torch.randn(8, 8))

    def forward(self, x):
        return self.encode(self.first(x.flatten(1)).relu()) @ self.first.weight

    def encode(self, x):
        return x @ self.weight


def traced():
    return torch.fx.symbolic_trace(OwnProducts())


def gpt2():
    import transformers

    sizes = {"vocab_size": 20, "n_positions": 8, "n_embd": 8, "n_layer": 1, "n_head": 1}
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))


def wide():
    return nn.Sequential(nn.Flatten(), nn.Linear(32, 12))


# Models whose chips hold more than plain layers. Release 0.2 was the first to record them.
SPECIAL = {"traced": traced, "gpt2": gpt2, "sparse": wide}
SMALL_TILES = xb.Hardware(tile=(8, 4))
TOKENS = torch.arange(18).view(3, 6)
