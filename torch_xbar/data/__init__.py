"""Data sets: CIFAR, folders of images by class, and handwritten digits that need no download."""

from ._cifar import CIFAR10_CLASSES, cifar10, cifar100
from ._folders import image_folder
from ._images import Images, MissingSplitError, digits

__all__ = ["CIFAR10_CLASSES", "Images", "MissingSplitError", "cifar10", "cifar100", "digits", "image_folder"]
