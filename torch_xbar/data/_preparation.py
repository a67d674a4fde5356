"""From a picture to a model's input."""

from collections.abc import Callable
from dataclasses import dataclass

from PIL import Image
from torch import Tensor

from ._images import IMAGENET_MEAN, IMAGENET_STD


@dataclass(frozen=True)
class Preparation:
    """Scales to `resize`, a shorter side or a (height, width), cuts out the central `size` and normalises."""

    size: tuple[int, int] = (224, 224)
    resize: int | tuple[int, int] = 256
    mean: tuple[float, ...] = IMAGENET_MEAN
    std: tuple[float, ...] = IMAGENET_STD
    interpolation: str = "bilinear"

    def transform(self) -> Callable[[Image.Image], Tensor]:
        """From an RGB image to float32 `[3, *size]`."""
        from torchvision import transforms

        return transforms.Compose(
            [
                transforms.Resize(self.resize, transforms.InterpolationMode(self.interpolation)),
                transforms.CenterCrop(self.size),
                transforms.ToTensor(),
                transforms.Normalize(self.mean, self.std),
            ]
        )
