"""Chooses the data that goes with the options and the model."""

import argparse

from ..options import refuse
from .images import DigitsData, ImageData
from .network import Network
from .text import TextData


def names_test_data(args: argparse.Namespace) -> bool:
    return args.data is not None or args.dataset is not None or (args.model or "").lower() == "digits"


def data_for(args: argparse.Namespace, network: Network) -> ImageData | DigitsData | TextData:
    if network.tokenizer is not None:
        return TextData(args, network)
    refuse(args, ["--train-text", "--context"], f"with {network.name}, which is no language model of the hub")
    if network.name == "digits" and args.dataset not in (None, "digits"):
        raise ValueError(f"--model digits takes the digits, and not {args.dataset}")
    return DigitsData(args) if "digits" in (network.name, args.dataset) else ImageData(args, network)
