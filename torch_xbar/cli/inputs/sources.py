"""Chooses the data that goes with the options and the model."""

import argparse

from ..options import refuse
from .images import DigitsData, ImageData
from .network import Network
from .text import TextData


def asked_for(args: argparse.Namespace) -> bool:
    named = (args.data, args.dataset, args.train_text)
    return any(each is not None for each in named) or (args.model or "").lower() == "digits"


def data_for(args: argparse.Namespace, network: Network) -> ImageData | DigitsData | TextData:
    if network.tokenizer is not None:
        return TextData(args, network)
    refuse(args, ["--train-text", "--context"], f"with {network.name}, which is no language model of the hub")
    if network.name == "digits" and args.dataset not in (None, "digits"):
        raise ValueError(f"--model digits takes the digits, and not {args.dataset}")
    return DigitsData(args) if "digits" in (network.name, args.dataset) else ImageData(args, network)
