"""The CIFAR ResNets of He et al. (2016), and a network for the digits.

The ResNets' published weights are Yerlan Idelbayev's (BSD licence).
"""

from torch import Tensor, nn
from torch.nn import functional as F

from .. import data
from .._util.checks import integer
from .._util.files import FilePath
from .._util.seeds import seeded
from .._util.threads import one_thread_each
from .checkpoints import cached_weights, load_checkpoint
from .training import train

__all__ = ["ResNet", "digits_net", "load_checkpoint", "resnet20", "resnet32", "resnet44", "resnet56", "train"]


_URL = (
    "https://github.com/akamaster/pytorch_resnet_cifar10/raw/"
    "d5489e8995e81e91ce6b1d69dcc98ad579b0b153/pretrained_models"
)
_SHA256 = {20: "12fca82f", 32: "d509ac18", 44: "014dd654", 56: "4bfd9763"}


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.padding = (outputs - inputs) // 2
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride=2 if self.padding else 1, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        # A block starts close to the identity, which lets fresh weights train in a few epochs.
        nn.init.constant_(self.bn2.weight, 0.1)

    def forward(self, x: Tensor) -> Tensor:
        residual = self.bn2(self.conv2(F.relu(self.bn1(self.conv1(x)))))
        if self.padding:
            x = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, self.padding, self.padding))
        return F.relu(x + residual)


class ResNet(nn.Module):
    """Maps `[batch, 3, height, width]` images of any size to `[batch, classes]` logits.

    `depth` counts the layers with weights and is 6n + 2. The shortcuts have no parameters.
    """

    def __init__(self, depth: int, classes: int = 10) -> None:
        super().__init__()
        blocks, rest = divmod(depth - 2, 6)
        if rest or blocks < 1:
            raise ValueError(f"depth must be 6n + 2 (8, 14, 20, ...), not {depth}")

        def stage(inputs: int, outputs: int) -> nn.Sequential:
            return nn.Sequential(*(_Block(outputs if i else inputs, outputs) for i in range(blocks)))

        self.conv1 = nn.Conv2d(3, 16, 3, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(16)
        self.layer1 = stage(16, 16)
        self.layer2 = stage(16, 32)
        self.layer3 = stage(32, 64)
        self.linear = nn.Linear(64, integer("classes", classes, low=1))

    def forward(self, x: Tensor) -> Tensor:
        x = F.relu(self.bn1(self.conv1(x)))
        x = self.layer3(self.layer2(self.layer1(x)))
        return self.linear(x.mean((2, 3)))


def resnet20(checkpoint: FilePath | None = None, *, pretrained: bool = True) -> ResNet:
    """ResNet-20 for CIFAR-10, in eval mode: `[batch, 3, height, width]` to `[batch, 10]`.

    Args:
        checkpoint: A file of weights, as `load_checkpoint` takes. `None` stands for the published
            weights, which are downloaded once into torch's hub cache and hash-checked at each use.
        pretrained: `False` gives fresh weights, drawn from torch's global generator.
    """
    return _resnet(20, checkpoint, pretrained)


def resnet32(checkpoint: FilePath | None = None, *, pretrained: bool = True) -> ResNet:
    """ResNet-32 for CIFAR-10. The arguments and shapes are those of `resnet20`."""
    return _resnet(32, checkpoint, pretrained)


def resnet44(checkpoint: FilePath | None = None, *, pretrained: bool = True) -> ResNet:
    """ResNet-44 for CIFAR-10. The arguments and shapes are those of `resnet20`."""
    return _resnet(44, checkpoint, pretrained)


def resnet56(checkpoint: FilePath | None = None, *, pretrained: bool = True) -> ResNet:
    """ResNet-56 for CIFAR-10. The arguments and shapes are those of `resnet20`."""
    return _resnet(56, checkpoint, pretrained)


def _resnet(depth: int, checkpoint: FilePath | None, pretrained: bool) -> ResNet:
    if not pretrained:
        if checkpoint is not None:
            raise ValueError("pretrained=False asks for fresh weights, so it cannot go with a checkpoint")
        return ResNet(depth).eval()
    # The initial weights are overwritten, so they should not use up the caller's random numbers.
    with seeded(0):
        model = ResNet(depth)
    if checkpoint is None:
        checkpoint = cached_weights(f"{_URL}/resnet{depth}-{_SHA256[depth]}.th")
    return load_checkpoint(model, checkpoint).eval()


class _DigitsNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.out = nn.Linear(48, 12), nn.Linear(12, 10)

    def forward(self, x: Tensor) -> Tensor:
        # The outer columns of pixels are nearly always blank.
        return self.out(F.relu(self.hidden(x[:, 0, :, 1:7].flatten(1))))


def digits_net(*, pretrained: bool = True) -> nn.Module:
    """A network for `data.digits()` that fits three 25×25 arrays: `[batch, 3, 8, 8]` to `[batch, 10]`.

    Its layers are `hidden`, 48 to 12, and `out`. If `pretrained`, it is trained now, in about a second.
    """
    if not pretrained:
        return _DigitsNet().eval()
    with one_thread_each(), seeded(0):
        return train(_DigitsNet(), data.digits(train=True), epochs=30)
