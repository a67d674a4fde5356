"""--dataset digits: the handwritten digits, which need no files and take no preparing."""

import argparse
from typing import Any

from torch.utils.data import Subset

from .. import data
from . import options, preparing
from .images import ImageData, first, training_images, tuning_images
from .network import Network


class DigitsData:
    """Stands in for `ImageData`."""

    def __init__(self, args: argparse.Namespace) -> None:
        options.refuse(args, ["--data", "--classes", *preparing.FLAGS], "with the digits")
        self._args = args

    def test_images(self) -> Subset:
        return first(data.digits(), self._args.limit)

    def calibration(self) -> Subset | None:
        return training_images(lambda: data.digits(train=True), self._args.calibration)

    def tuning(self) -> Subset:
        return tuning_images(lambda: data.digits(train=True), self._args.tune_images)

    def warn(self) -> None:
        """Nothing about them is guessed."""

    def settings(self) -> dict[str, Any]:
        return {"dataset": "digits", "classes": 10}

    def lines(self, test_images: Subset | None) -> dict[str, str]:
        count = "" if test_images is None else f"{len(test_images):,} test images of "
        return {"Data": f"{count}scikit-learn's handwritten digits"}


def data_for(args: argparse.Namespace, network: Network) -> ImageData | DigitsData:
    if network.name == "digits" and args.dataset not in (None, "digits"):
        raise ValueError(f"--model digits takes the digits, and not {args.dataset}")
    return DigitsData(args) if "digits" in (network.name, args.dataset) else ImageData(args, network)
