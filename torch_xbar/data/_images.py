"""The in-memory data set, scikit-learn's digits, and the preparation of images for a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)


class MissingSplitError(FileNotFoundError):
    """A local copy of a data set lacks the split that was asked for."""


class Images(Dataset[tuple[Tensor, int]]):
    """Images held as bytes and served as (float32 `[3, height, width]` image, int label) pairs.

    Args:
        pixels: uint8 `[count, 3, height, width]`.
        labels: int64 `[count]`.
        mean: For each channel, what is subtracted after scaling to [0, 1].
        std: For each channel, what the result is divided by.
    """

    def __init__(self, pixels: Tensor, labels: Tensor, mean: Sequence[float], std: Sequence[float]) -> None:
        self.pixels = pixels
        self.labels = labels
        self._mean = torch.tensor(mean, dtype=torch.float32, device=pixels.device).view(-1, 1, 1)
        self._std = torch.tensor(std, dtype=torch.float32, device=pixels.device).view(-1, 1, 1)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        if isinstance(index, slice):
            raise TypeError("a data set takes one index; use torch.utils.data.Subset for a range")
        return self._normalise(self.pixels[index]), int(self.labels[index])

    def __getitems__(self, indices: Sequence[int]) -> list[tuple[Tensor, int]]:
        """A DataLoader's fast path: normalises a whole batch at once."""
        rows = torch.as_tensor(indices, dtype=torch.int64, device=self.pixels.device)
        images = self._normalise(self.pixels[rows])
        return list(zip(images.unbind(), self.labels[rows].tolist(), strict=True))

    def __repr__(self) -> str:
        return f"Images({len(self):,} of {'×'.join(map(str, self.pixels.shape[1:]))})"

    def _normalise(self, pixels: Tensor) -> Tensor:
        return pixels.to(torch.float32, copy=True).div_(255).sub_(self._mean).div_(self._std)


def digits(train: bool = False) -> Images:
    """Alpaydin and Kaynak's handwritten digits, as scikit-learn ships them: (`[3, 8, 8]` image, label) pairs.

    Every fourth image is a test image, which makes 450; the other 1,347 are for training. The grey values
    are normalised and repeated over three channels, so that the CIFAR networks take them.
    """
    from sklearn.datasets import load_digits

    source = load_digits()
    pixels = torch.from_numpy(source.images * (255 / 16)).round().to(torch.uint8)
    labels = torch.from_numpy(source.target).long()
    held_out = torch.arange(len(labels), device="cpu") % 4 == 0
    keep = ~held_out if train else held_out
    return Images(pixels[keep, None].repeat(1, 3, 1, 1), labels[keep], mean=(0.305,) * 3, std=(0.376,) * 3)


@dataclass(frozen=True)
class Preparation:
    """Resizes an image, crops its centre to `size` and normalises it, as a model's input.

    `resize` is the length of the shorter side, or a (height, width).
    """

    size: tuple[int, int] = (224, 224)
    resize: int | tuple[int, int] = 256
    mean: tuple[float, ...] = IMAGENET_MEAN
    std: tuple[float, ...] = IMAGENET_STD
    interpolation: str = "bilinear"

    def transform(self) -> Callable[[Image.Image], Tensor]:
        """Returns the function from an RGB image to a float32 `[3, *size]` tensor."""
        from torchvision import transforms

        resize = transforms.Resize(self.resize, transforms.InterpolationMode(self.interpolation))
        crop, normalise = transforms.CenterCrop(self.size), transforms.Normalize(self.mean, self.std)
        return transforms.Compose([resize, crop, transforms.ToTensor(), normalise])
