"""A short training run, for examples and demonstrations."""

import math
from typing import TypeVar

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset

from .._util.checks import integer
from .._util.progress import progress_bar
from .._util.seeds import gpus_of, seeded

_Model = TypeVar("_Model", bound=nn.Module)
_BATCH_SIZE = 64


def train(
    model: _Model, dataset: Dataset, *, epochs: int, seed: int = 0, progress: bool | None = False
) -> _Model:
    """Trains a classifier in place, by SGD on a one-cycle schedule, and returns it in eval mode.

    It is meant for small demonstrations, such as `resnet20(pretrained=False)` on `data.digits(train=True)`.

    Args:
        model: Maps `[batch, ...]` inputs to `[batch, classes]` logits. It trains on the device it is on.
        dataset: (input, label) pairs.
        epochs: Passes over `dataset`.
        seed: Fixes the order of the samples and any dropout. The global random state is left untouched.
        progress: Whether to show a progress bar. None shows it in a terminal.
    """
    epochs, size = integer("epochs", epochs, low=1), len(dataset)  # type: ignore[arg-type]
    if size == 0:
        raise ValueError("the dataset to train on is empty")
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not parameters:
        raise ValueError("the model has no parameters to train")
    device = parameters[0].device

    with seeded(seed, gpus_of(model)), torch.enable_grad():
        # Near-equal batches, because batch norm cannot train on a last batch of one sample.
        parts = math.ceil(size / _BATCH_SIZE)
        orders = (torch.randperm(size, device="cpu") for _ in range(epochs))
        batches = [part.tolist() for order in orders for part in order.tensor_split(parts)]
        optimizer = torch.optim.SGD(parameters, lr=0.1, momentum=0.9, weight_decay=5e-4, nesterov=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=0.1, total_steps=len(batches))
        loader = DataLoader(dataset, batch_sampler=batches)
        model.train()
        with progress_bar("Training", len(batches), progress) as advance:
            for inputs, labels in loader:
                F.cross_entropy(model(inputs.to(device)), labels.to(device)).backward()
                optimizer.step()
                optimizer.zero_grad()
                schedule.step()
                advance(1)
    return model.eval()
