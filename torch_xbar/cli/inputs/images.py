"""Loads the images that --data and --dataset name, prepared and labelled for the model."""

import abc
import argparse
import dataclasses
import itertools
import re
import warnings
from collections.abc import Callable, Sized
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset, Subset

from ... import data
from ..._util.seeds import seeded
from ...batching.batches import Batch
from ...capture.snapshot import evaluating
from ...data import _cifar
from ...data._cifar import CIFAR10, CIFAR100, Variant
from ...data._folders import Splits, find_splits
from ...data._images import Preparation
from ...data._pictures import entries, picture_size, pictures_under
from .. import options
from ..arguments.groups import CALIBRATION_IMAGES, TUNING_IMAGES, flag_of
from ..console import describe
from .image_options import PREPARATION_FLAGS, choose_classes, describe_preparation, resolve_preparation
from .network import Network

_KINDS = {"cifar10": CIFAR10, "cifar100": CIFAR100}
# Larger pictures of one size come from a camera, and were not cut for a model.
_LARGEST_OWN_SIZE = 512


def first(images: Any, count: int | None) -> Subset:
    return Subset(images, range(len(images))[:count])


def training_images(load: Callable[[], Dataset], count: int | None) -> Subset | None:
    """Returns the first `count` training images, or None. Test images never stand in for them."""
    if count == 0:
        return None
    try:
        return first(load(), count or CALIBRATION_IMAGES)
    except data.MissingSplitError as error:
        warnings.warn(f"going on uncalibrated, since {error}", stacklevel=2)
        return None


class _Data(abc.ABC):
    """A data set's test, calibration and tuning images, as many of each as the options ask for."""

    _args: argparse.Namespace
    samples, metric, batch_size = "images", None, None

    @abc.abstractmethod
    def _load(self, *, train: bool) -> Dataset: ...

    def test_samples(self) -> Subset:
        return first(self._load(train=False), self._args.limit)

    def calibration(self) -> Subset | None:
        return training_images(lambda: self._load(train=True), self._args.calibration)

    def in_batches(self, samples: Dataset) -> Dataset:
        """Images suit every function's own batch size."""
        return samples

    def tuning(self) -> Subset:
        try:
            return first(self._load(train=True), self._args.tune_images or TUNING_IMAGES)
        except data.MissingSplitError as error:
            raise ValueError(f"--tune needs training images, but {error}") from None


class ImageData(_Data):
    """CIFAR or class folders for one model. Creating it checks that they fit, before any download."""

    def __init__(self, args: argparse.Namespace, network: Network) -> None:
        self._args, self._network = args, network
        self._source = source = _source(args)
        self._name = source.name if isinstance(source, Variant) else str(source.root)
        self._test_folder = str(source.test[0].parent) if isinstance(source, Splits) and source.test else None
        # A CIFAR ResNet's preparation is CIFAR-10's, and its weights for CIFAR-100 are unlikely to share it.
        retrained = source == CIFAR100 and not (network.published or network.has_own_preparation)
        own = None if retrained else network.preparation
        self._preparation = resolve_preparation(args, own or _default_preparation(source))
        self._guessed = [name for name in self._uncertain_settings() if getattr(args, name) is None]
        self._guessed_flags = ", ".join(map(flag_of, self._guessed))
        self._numbering: str | None = None
        outputs = self._outputs()
        if isinstance(source, Variant):
            options.refuse(args, ["--classes"], f"with {source.name}, which has its own labels")
            if args.scores and outputs is not None:
                self._check_cifar(source, outputs)
        elif args.scores and outputs is not None:
            self._classes = choose_classes(args.classes, source, network, outputs)
            self._numbering = self._classes if isinstance(self._classes, str) else "names"
        else:
            self._classes = source.names  # the labels go unused

    def _uncertain_settings(self) -> list[str]:
        """Returns the settings whose defaults the weights may not have been trained with."""
        network = self._network
        if network.is_approximate:
            return ["image_size", "mean", "std"]
        if network.published or (self._source == CIFAR10 and not network.has_own_preparation):
            return []
        sized = isinstance(self._source, Variant) and not network.has_own_preparation
        return ["mean", "std"] if sized else ["image_size", "mean", "std"]

    def _outputs(self) -> int | None:
        """Returns how many classes the model scores, or None if it is no classifier."""
        model, (height, width) = self._network.model, self._preparation.size
        try:
            with evaluating(model), seeded(0):
                output = Batch(torch.randn(2, 3, height, width)).through(model)
        except Exception as error:
            raise ValueError(
                f"{self._network.name} cannot run on {self._name}'s [batch, 3, {height}, {width}] images "
                f"({describe(error)}); --image-size sets their size"
            ) from error
        scores = getattr(output, "logits", output)
        return scores.shape[1] if isinstance(scores, Tensor) and scores.dim() == 2 else None

    def _check_cifar(self, kind: Variant, outputs: int) -> None:
        if outputs == kind.classes:
            return
        network, root = self._network, self._args.data
        text = f"{network.name} has {outputs:,} outputs, but {kind.name} has {kind.classes} classes"
        # Only the author of a factory can know that its first outputs are CIFAR-10's.
        if kind == CIFAR10 and network.preparation is None and (outputs > 10 or _has_pictures(self._args)):
            warnings.warn(f"{text}; going on with CIFAR-10's labels{_other_labels(self._args)}", stacklevel=2)
        elif root is not None and not entries(root):
            raise ValueError(f"{text}; it would be downloaded, since there is nothing at {root}")
        else:
            advice = "give a --checkpoint and --data that belong together"
            raise ValueError(f"{text}; {advice}{_other_labels(self._args)}")

    def _load(self, *, train: bool) -> Dataset:
        root, preparation = self._args.data, self._preparation
        if isinstance(self._source, Splits):
            return data.image_folder(root, train, transform=preparation.transform(), classes=self._classes)
        images = (data.cifar10 if self._source == CIFAR10 else data.cifar100)(root, train)
        if preparation.size == (32, 32) and preparation.resize in (32, (32, 32)):
            return data.Images(images.pixels, images.labels, preparation.mean, preparation.std)
        return _Resized(images, preparation)

    def warn(self) -> None:
        if self._guessed:
            warnings.warn(
                f"guessing how {self._network.name} takes its images: "
                f"{describe_preparation(self._preparation)}; give {self._guessed_flags} as in its training",
                stacklevel=2,
            )

    def settings(self) -> dict[str, Any]:
        source, preparation = self._source, dataclasses.asdict(self._preparation)
        return {
            "dataset": f"cifar{source.classes}" if isinstance(source, Variant) else "folder",
            "folder": self._args.data,
            "test_folder": self._test_folder,
            "classes": source.classes if isinstance(source, Variant) else len(source.names),
            "numbering": self._numbering,
            "image_size": preparation.pop("size"),
            **preparation,
            "guessed": self._guessed,
        }

    def lines(self, test_images: Sized | None) -> dict[str, str]:
        """Returns the lines that describe the data in a report's heading."""
        if test_images is None:
            text = self._name
        elif isinstance(self._source, Variant):
            text = f"{len(test_images):,} {self._name} test images"
        else:
            text = f"{len(test_images):,} test images from {self._test_folder}"
        if isinstance(self._source, Splits) and self._numbering:
            order = {"sorted": "in sorted order", "numbers": "by their numbers", "names": "matched by name"}
            text += f"; {len(self._source.names):,} classes, {order[self._numbering]}"
        guessed = f" (guessed: {self._guessed_flags})" if self._guessed else ""
        return {"Data": text, "Images": describe_preparation(self._preparation) + guessed}


def _source(args: argparse.Namespace) -> Variant | Splits:
    root = args.data
    if args.dataset is not None or root is None:
        return _KINDS[args.dataset or "cifar10"]
    if root.is_file():
        raise NotADirectoryError(f"{root} is a file; pass the folder that holds the images, unpacked")
    if not entries(root):  # it receives a download
        return CIFAR100 if re.search(r"cifar[-_]?100(?!\d)", root.name.lower()) else CIFAR10
    if kind := _cifar.kind_of_files(root):
        return kind
    try:
        splits = find_splits(root)
    except FileNotFoundError as error:
        advice = "or CIFAR's files, unpacked. An empty folder gets a download."
        raise FileNotFoundError(f"{error}, {advice}") from None
    # `cifar10` knows no other name for its test split.
    test_folder = splits.test[0].parent if splits.test else root
    other_split = test_folder != root and test_folder.name.lower() != "test"
    if args.classes is None and not other_split and _cifar.pictures_are_cifar10(root):
        return CIFAR10
    return splits


def _has_pictures(args: argparse.Namespace) -> bool:
    """Whether the data that was taken for CIFAR-10 is class folders of pictures."""
    return args.data is not None and bool(entries(args.data)) and _cifar.kind_of_files(args.data) is None


def _other_labels(args: argparse.Namespace) -> str:
    return " (--classes sorted numbers the folders as ImageFolder does)" * _has_pictures(args)


def _default_preparation(source: Variant | Splits) -> Preparation:
    """Returns the default preparation for a model that does not say what it takes."""
    if isinstance(source, Variant):
        own = Preparation((32, 32), 32, _cifar.CIFAR100_MEAN, _cifar.CIFAR100_STD)
        return own if source == CIFAR100 else Preparation((32, 32), 32)
    # Both splits, so that a chip is calibrated at the size that it is tested at.
    folders = (*source.test[:16], *source.training[:16])
    sizes = {picture_size(file) for one in folders for file in itertools.islice(pictures_under(one), 4)}
    if len(sizes) == 1 and max(size := sizes.pop()) <= _LARGEST_OWN_SIZE:
        return Preparation(size, size)
    return Preparation()


class _Resized(Dataset[tuple[Tensor, int]]):
    """CIFAR at another size, scaled as it is read: at 224×224 its test split would take 6 GB."""

    def __init__(self, images: data.Images, preparation: Preparation) -> None:
        self._images, self._transform = images, preparation.transform()

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        picture = Image.fromarray(self._images.pixels[index].permute(1, 2, 0).numpy())
        return self._transform(picture), int(self._images.labels[index])


class DigitsData(_Data):
    """scikit-learn's handwritten digits, with the interface of `ImageData`."""

    def __init__(self, args: argparse.Namespace) -> None:
        options.refuse(args, ["--data", "--classes", *PREPARATION_FLAGS], "with the digits")
        self._args = args

    def _load(self, *, train: bool) -> Dataset:
        return data.digits(train=train)

    def warn(self) -> None:
        """Nothing about them is guessed."""

    def settings(self) -> dict[str, Any]:
        return {"dataset": "digits", "classes": 10}

    def lines(self, test_images: Sized | None) -> dict[str, str]:
        count = "" if test_images is None else f"{len(test_images):,} test images of "
        return {"Data": f"{count}scikit-learn's handwritten digits"}
