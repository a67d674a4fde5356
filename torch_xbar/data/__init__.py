"""Reference data sets: CIFAR-10, and handwritten digits that need no download."""

from ._cifar import CIFAR10_CLASSES, MissingSplitError, cifar10
from ._images import Images, digits

__all__ = ["CIFAR10_CLASSES", "Images", "MissingSplitError", "cifar10", "digits"]
