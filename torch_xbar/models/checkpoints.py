"""Fetching checkpoints, and loading their weights without running any code."""

import os
import pickle
import re
import warnings
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import safetensors.torch
import torch
from torch import Tensor, nn

from .._torch.modules import STATE_METADATA
from .._util import download
from .._util.files import MOST_MODEL_BYTES, FilePath, check_size

_Model = TypeVar("_Model", bound=nn.Module)
_WRAPPERS = ("state_dict", "model_state_dict", "model", "net")


def cached_weights(url: str) -> Path:
    """Returns the file in torch's hub cache, downloaded if need be. `url` ends in a SHA-256 prefix."""
    path = Path(torch.hub.get_dir(), "checkpoints", url.rpartition("/")[2])
    prefix = path.stem.rpartition("-")[2]
    cached = path.exists()
    if cached and download.digest(path, "sha256").startswith(prefix):
        return path
    instead = "pass a local copy as checkpoint= (--checkpoint on the command line)"
    try:
        with download.fetch(url, path, "sha256", prefix, instead=instead) as file:
            if file is not None:
                file.replace(path)
    except OSError as error:
        if cached:
            raise OSError(f"the cached {path} fails its hash check; {error}") from error
        raise
    return path


def load_checkpoint(model: _Model, path: FilePath) -> _Model:
    """Loads the weights in `path` into `model` and returns it. No code in the file is run.

    The file is from `torch.save` or safetensors. It holds a state dict, bare or under `state_dict`,
    `model_state_dict`, `model` or `net`, with or without DataParallel's `module.` prefix. Tied weights
    need only one of their names.

    Raises:
        OSError: The file is missing or cannot be opened.
        ValueError: It is damaged, carries code, or does not fit `model`, which is then left unchanged.
    """
    file = Path(os.path.expanduser(path))
    return load_state(model, read_state(file), file)


def load_state(model: _Model, state: Mapping[str, Any], file: Path) -> _Model:
    """Loads a state dict from `read_state` into `model`. `file` is only named in errors."""
    wanted = model.state_dict()
    # The model may have a child called `module` itself, so keep whichever spelling fits it better.
    bare = OrderedDict((key.removeprefix("module."), value) for key, value in state.items())
    wrapped = OrderedDict((f"module.{key}", value) for key, value in state.items())
    state = max(state, bare, wrapped, key=lambda candidate: len(wanted.keys() & candidate.keys()))
    if problems := _mismatches(state, wanted, _covered(model, state)):
        raise ValueError(f"checkpoint {file} does not fit this {type(model).__name__}: {'; '.join(problems)}")
    if not hasattr(state, STATE_METADATA):
        # The keys are the model's, so its modules' versions hold too. MNASNet loads nothing without them.
        state = OrderedDict(state)
        setattr(state, STATE_METADATA, getattr(wanted, STATE_METADATA, None))
    model.load_state_dict(state, strict=False)
    return model


def read_state(path: Path) -> Mapping[str, Any]:
    """Reads a checkpoint's state dict, unwrapping it from a key such as `state_dict`."""
    if not path.exists():
        raise FileNotFoundError(f"checkpoint {path} does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"checkpoint {path} is a folder, not a file")
    check_size(path, MOST_MODEL_BYTES)
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"  # its JSON header follows that header's length
    content = _read_safetensors(path) if is_safetensors else _read_pickle(path)
    if isinstance(content, Mapping):
        content = next((content[key] for key in _WRAPPERS if isinstance(content.get(key), Mapping)), content)
    if not isinstance(content, Mapping) or not all(isinstance(key, str) for key in content):
        raise ValueError(f"checkpoint {path} holds a {type(content).__name__} that is not a state dict")
    return content


def _read_safetensors(path: Path) -> object:
    try:
        return safetensors.torch.load_file(path)
    except safetensors.SafetensorError as error:
        raise ValueError(f"checkpoint {path} is truncated or corrupt ({error})") from None


def _read_pickle(path: Path) -> object:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch's remarks on pickle protocols would bury the cause
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # damaged bytes surface as almost any exception
            refused = isinstance(error, pickle.UnpicklingError) and re.search(r"GLOBAL ([\w.]+)", str(error))
            if refused or "TorchScript" in str(error):
                extra = refused[1] if refused else "TorchScript"
                cause = f"checkpoint {path} holds more than weights ({extra}), and loading it could run code"
                raise ValueError(f"{cause}. Save it with torch.save(model.state_dict(), path).") from None
            cause = "is truncated, corrupt or not from torch.save or safetensors"
            raise ValueError(f"checkpoint {path} {cause}") from error


def _covered(model: nn.Module, state: Mapping[str, Any]) -> set[str]:
    """Returns the keys of `state` and of the weights that are tied to them, which safetensors omits."""
    weights = dict(model.named_parameters(remove_duplicate=False))
    loaded = {id(weight) for key, weight in weights.items() if key in state}
    return {*state, *(key for key, weight in weights.items() if id(weight) in loaded)}


def _mismatches(state: Mapping[str, Any], wanted: Mapping[str, Any], covered: set[str]) -> list[str]:
    def shape(value: object) -> str:
        return str(list(value.shape)) if isinstance(value, Tensor) else f"a {type(value).__name__}"

    tensors = {key: value for key, value in wanted.items() if isinstance(value, Tensor)}
    found = {
        # Older checkpoints, the published ones included, predate batch norm's step counter.
        "it lacks": [key for key in wanted if key not in covered and not key.endswith("num_batches_tracked")],
        "the model has no": [key for key in state if key not in wanted],
        "the shape of": [
            f"{key} is {shape(state[key])}, not {shape(own)}"
            for key, own in tensors.items()
            if key in state and not nn.parameter.is_lazy(own) and shape(state[key]) != shape(own)
        ],
    }
    more = {cause: f" (and {len(keys) - 1} more)" if len(keys) > 1 else "" for cause, keys in found.items()}
    return [f"{cause} {keys[0]}{more[cause]}" for cause, keys in found.items() if keys]
