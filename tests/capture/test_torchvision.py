"""One torchvision classifier of each family, with random weights."""

import pytest
import torch
import torchvision
from helpers import PERFECT, assert_near
from torch import nn

import torch_xbar as xb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

QUICK = {
    "squeezenet1_1": (64, {}),
    "mobilenet_v3_small": (64, {}),
    "small_vit": (32, {}),
    "small_swin": (32, {}),
}
SLOW = {
    "alexnet": (64, {}),
    "convnext_tiny": (32, {}),
    "densenet121": (64, {}),
    "efficientnet_b0": (64, {}),
    "efficientnet_v2_s": (64, {}),
    "googlenet": (64, {"init_weights": False}),
    "inception_v3": (107, {"init_weights": False, "aux_logits": False}),
    "maxvit_t": (64, {"input_size": (64, 64)}),
    "mnasnet0_5": (64, {}),
    "mobilenet_v2": (64, {}),
    "regnet_y_400mf": (64, {}),
    "resnet18": (64, {}),
    "resnext50_32x4d": (64, {}),
    "shufflenet_v2_x0_5": (64, {}),
    "swin_t": (32, {}),
    "swin_v2_t": (32, {}),
    "vgg11_bn": (32, {}),
    "vit_b_32": (64, {"image_size": 64}),
    "wide_resnet50_2": (64, {}),
}


def build(name, options):
    models = torchvision.models
    if name == "small_vit":
        return models.VisionTransformer(32, 8, 2, 2, 16, 32, num_classes=10)
    if name == "small_swin":
        return models.SwinTransformer([4, 4], 8, [2, 2], [2, 2], [4, 4], num_classes=10)
    if name == "maxvit_t":  # its builder fixes a partition that suits only 224 pixels
        widths = [64, 128, 256, 512]
        return models.MaxVit(options["input_size"], 64, 2, widths, [2, 2, 5, 2], 32, 0.2, num_classes=10)
    return models.get_model(name, num_classes=10, **options)


def enliven(model, x):
    """As initialised, some models give zeros or forget their input, and any conversion would match them."""
    for name, parameter in model.named_parameters():
        if name.endswith("layer_scale"):
            nn.init.uniform_(parameter, 0.5, 1)
        elif parameter.dim() > 1 and name.endswith("weight"):
            nn.init.normal_(parameter, std=(2 / parameter[0].numel()) ** 0.5)
        elif not parameter.any():
            nn.init.normal_(parameter, 0.1, 0.1)
    model.eval()
    norms = [module for module in model.modules() if isinstance(module, nn.BatchNorm2d)]
    for norm in norms:
        norm.train().momentum = 1.0
    model(x)
    for norm in norms:
        norm.running_var += 0.1 * norm.running_var.mean()  # a few samples leave some channels nearly still
    return model.eval()


@pytest.mark.long
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
@torch.no_grad()
def test_a_classifier(name):
    size, options = (QUICK | SLOW)[name]
    x = torch.randn(4, 3, size, size) + torch.randn(4, 3, 1, 1)
    model = enliven(build(name, options), x)
    expected = model(x)
    assert (expected[0] - expected[1]).abs().max() > 0.01 * expected.abs().max()

    chip = xb.convert(model, PERFECT, mitigation="none")
    assert_near(chip(x), expected, 1e-3)
    kinds = {layer.kind for layer in xb.summary(chip).digital}
    assert not any("Linear" in kind or "Conv2d" in kind or "Multihead" in kind for kind in kinds)
    del chip

    chip = xb.convert(model, PERFECT, defects=0.05, mitigation="none")
    profile = xb.profile(chip, x[:1])
    assert [row.name for row in profile.rows if not row.bits < 12] == []
    assert [name for name in profile.idle if not name.startswith("aux")] == []
    assert not torch.allclose(chip(x[:1]), expected[:1], rtol=0, atol=0.01 * float(expected.abs().max()))
