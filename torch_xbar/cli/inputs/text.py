"""Cuts the text files of --data and --train-text into sequences of tokens, for a language model."""

import argparse
import math
import warnings
from collections.abc import Sized
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..._util.files import read_text
from ...batching.outputs import scores_of
from ..arguments.groups import CALIBRATION_TOKENS, CONTEXT, TUNING_IMAGES
from ..options import refuse
from .image_options import PREPARATION_FLAGS
from .network import Network

_MOST_BYTES = 1 << 30
# Far more than any tokenizer takes, so that the start of a large file will do for a few sequences.
_CHARACTERS_PER_TOKEN = 64
# The scores of a token are as many as the vocabulary, so a batch has few.
_BATCH_TOKENS = 1024


class Sequences(Dataset[tuple[dict[str, Tensor], Tensor]]):
    """[count, context] tokens. Each sequence is both the model's input and its labels."""

    def __init__(self, tokens: Tensor) -> None:
        self.tokens = tokens

    def __len__(self) -> int:
        return len(self.tokens)

    def __getitem__(self, index: int) -> tuple[dict[str, Tensor], Tensor]:
        return {"input_ids": self.tokens[index]}, self.tokens[index]


class Perplexity:
    """The metric: e to the mean loss on every token but the first of each sequence."""

    def __init__(self) -> None:
        self._loss, self._count = 0.0, 0

    def update(self, output: Any, tokens: Tensor) -> None:
        for scores, own in zip(scores_of(output), tokens, strict=True):
            self._loss += float(F.cross_entropy(scores[:-1].float(), own[1:], reduction="sum"))
            self._count += len(own) - 1

    def compute(self) -> float:
        return float(torch.tensor(self._loss / self._count, dtype=torch.float64).exp())


class TextData:
    """A language model's data, with the interface of `ImageData`."""

    samples, metric = "sequences", Perplexity()

    def __init__(self, args: argparse.Namespace, network: Network) -> None:
        refuse(args, ["--dataset", "--classes", *PREPARATION_FLAGS], "with a language model")
        self._args, self._network = args, network
        most = getattr(network.model.config, "max_position_embeddings", None) or math.inf
        self._context = args.context or int(min(CONTEXT, most))
        if self._context > most:
            raise ValueError(
                f"--context {self._context:,} is more than the {most:,} tokens of {network.name}"
            )
        self.batch_size = max(1, _BATCH_TOKENS // self._context)
        for file in filter(None, (args.data, args.train_text)):
            if not file.is_file():
                raise FileNotFoundError(f"{network.name} is a language model, and {file} is not a text file")
        if args.data is not None and args.train_text is not None and args.data.samefile(args.train_text):
            raise ValueError("--train-text is the test text of --data; a chip must not be calibrated on that")
        if args.data is not None and args.command == "convert":
            raise ValueError("convert tests nothing; give the text to calibrate on as --train-text")

    def test_samples(self) -> Sequences:
        if self._args.data is None:
            raise ValueError(f"{self._network.name} is a language model; give a text file as --data")
        return self._read(self._args.data, self._args.limit)

    def calibration(self) -> Sequences | None:
        count, file = self._args.calibration, self._args.train_text
        if count != 0 and file is None:
            warnings.warn("going on uncalibrated, since there is no --train-text", stacklevel=2)
        if count == 0 or file is None:
            return None
        return self._read(file, count or math.ceil(CALIBRATION_TOKENS / self._context))

    def tuning(self) -> Sequences:
        if self._args.train_text is None:
            raise ValueError("--tune needs --train-text")
        return self._read(self._args.train_text, self._args.tune_images or TUNING_IMAGES)

    def _read(self, file: Path, count: int | None) -> Sequences:
        """Returns the first `count` whole sequences, or all of them."""
        context, text = self._context, read_text(file, _MOST_BYTES)
        text = text if count is None else text[: count * context * _CHARACTERS_PER_TOKEN]
        tokenizer = self._network.tokenizer
        tokens = torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])
        # A model whose texts start with a mark needs one at the start of every sequence.
        start = [token for token in tokenizer("")["input_ids"][:1] if token == tokenizer.bos_token_id]
        length = context - len(start)
        if len(tokens) < length:
            raise ValueError(f"{file} has {len(tokens):,} tokens, fewer than one --context of {context:,}")
        whole = tokens[: len(tokens) // length * length].view(-1, length)[:count]
        return Sequences(torch.cat([whole.new_tensor(start).expand(len(whole), -1), whole], 1))

    def in_batches(self, samples: Dataset) -> DataLoader:
        """For the functions that take no batch size."""
        size = getattr(self._args, "batch_size", None) or self.batch_size
        return DataLoader(samples, size, generator=torch.Generator())

    def warn(self) -> None:
        """Nothing about text is guessed."""

    def settings(self) -> dict[str, Any]:
        files = {"file": self._args.data, "train_text": self._args.train_text}
        return {"dataset": "text", **files, "context": self._context}

    def lines(self, test: Sized | None) -> dict[str, str]:
        text = f"sequences of {self._context:,} tokens from {self._args.data or self._args.train_text}"
        return {"Data": text if test is None else f"{len(test):,} test {text}"}
