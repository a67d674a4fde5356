"""A whole chip in one safetensors file, which holds only numbers and text."""

import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from .._torch.modules import EXTRA_STATE
from .._util.files import MOST_MODEL_BYTES, atomic_path, check_size
from .._util.modes import cpu_by_default, plain_tensors
from ..capture import routing
from ..capture.placing import finish
from ..capture.replacing import (
    REPLACED,
    dequantise,
    is_plain,
    replace_registered,
    swap_attention,
    swap_layers,
)
from ..capture.snapshot import undone_on_failure, working_on
from ..capture.weights import MATRICES, REASON
from ..nn.attention import ProjectedAttention
from ..nn.base import XbarLayer, crossbar_layers
from ..nn.layer_state import FORMAT
from ..nn.physical import checksum, saving_packed

_HEADER_KEY = "torch_xbar"


@cpu_by_default()
def save(chip: nn.Module, path: str | os.PathLike[str]) -> None:
    """Writes the hardware, the defects, all that was programmed and the digital parameters, atomically."""
    layers, modules = crossbar_layers(chip), dict(chip.named_modules())
    tensors, storages = {}, set()
    with saving_packed():
        state = chip.state_dict()
    for key, value in state.items():
        if not isinstance(value, Tensor):
            raise ValueError(f"{key!r} is a {type(value).__name__}, but a chip file holds only tensors")
        tensor = value.detach().cpu().contiguous()
        # Safetensors refuses tensors that share memory, as those of shared layers do.
        storage = tensor.untyped_storage().data_ptr()
        tensors[key] = tensor.clone() if storage in storages else tensor
        storages.add(storage)
    products = routing.describe(chip)
    header: dict[str, Any] = {
        "format": FORMAT,
        "layers": [name for name in layers if name not in products["layers"]],
        "products": products,
        "replaced": [name for name, module in modules.items() if hasattr(module, REPLACED)],
        "attention": [name for name, module in modules.items() if isinstance(module, ProjectedAttention)],
        "matrices": {
            name: getattr(module, MATRICES) for name, module in modules.items() if hasattr(module, MATRICES)
        },
        "digital": {
            name: getattr(module, REASON) for name, module in modules.items() if hasattr(module, REASON)
        },
    }
    header["crc32"] = _checksum(header, tensors)
    with atomic_path(path) as temporary:
        try:
            save_file(tensors, temporary, {_HEADER_KEY: json.dumps(header)})
        except SafetensorError as error:
            raise OSError(f"{path} could not be written: {error}") from None


def load(model: nn.Module, path: str | os.PathLike[str], *, inplace: bool = False) -> Any:
    """Returns the saved chip. `model` gives only the architecture, and is left untouched unless `inplace`."""
    with plain_tensors(), working_on(model, inplace) as chip:
        try:
            header, tensors = _read(Path(path).expanduser())
            users = {*chip.parameters(), *chip.buffers()} if inplace else set()
            _rebuild(chip, header)
            # The swapped layers have copies, so only the rest of the user's tensors are overwritten.
            with undone_on_failure(users & {*chip.parameters(), *chip.buffers()}):
                _restore(chip, tensors)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    return chip


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no chip file at {path}")
    check_size(path, MOST_MODEL_BYTES)
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})[_HEADER_KEY])
            if header["format"] > FORMAT:
                raise ValueError(f"format {header['format']} is from a newer torch_xbar; upgrade to open it")
            tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118 (it is not a dict)
        intact = header.pop("crc32") == _checksum(header, tensors)
    except (SafetensorError, json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"the file is truncated, or is not a chip file ({error})") from None
    except (KeyError, TypeError):
        raise ValueError("this safetensors file was not written by torch_xbar.save") from None
    if not intact:
        raise ValueError("the file is damaged: its contents do not match its checksum")
    # The tensors are mapped from the file, and a module may keep its extra state without copying it.
    return header, {key: t.clone() if key.endswith(EXTRA_STATE) else t for key, t in tensors.items()}


def _checksum(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> int:
    total = zlib.crc32(json.dumps(header).encode())
    for key, tensor in sorted(tensors.items()):
        total = checksum(tensor, zlib.crc32(f"{key} {tensor.dtype} {list(tensor.shape)}".encode(), total))
    return total


def _rebuild(chip: nn.Module, header: dict[str, Any]) -> None:
    """Swaps the modules that were swapped in the saved chip, unless they already are."""

    def find(names: list[str]) -> set[nn.Module]:
        modules = dict(chip.named_modules())
        for name in names:
            if name not in modules:
                raise ValueError(f"it was saved for another architecture: the model has no layer {name!r}")
        return {modules[name] for name in names}

    replace_registered(chip, header.get("replaced", ()))
    dequantise(chip)
    attention = {module for module in find(header["attention"]) if type(module) is not ProjectedAttention}
    swap_attention(chip, {module for module in attention if isinstance(module, nn.MultiheadAttention)})
    layers = {module for module in find(header["layers"]) if not isinstance(module, XbarLayer)}
    for module in layers:
        if not is_plain(module):
            raise ValueError(
                f"it was saved for another architecture, with no {type(module).__name__} on crossbars"
            )
    swap_layers(chip, layers)
    for key, attribute in (("digital", REASON), ("matrices", MATRICES)):
        for name, value in header.get(key, {}).items():
            setattr(find([name]).pop(), attribute, value)
    routing.rebuild(chip, header.get("products", {"layers": {}, "origins": []}))
    finish(chip)


def _restore(chip: nn.Module, tensors: dict[str, Tensor]) -> None:
    # The chip comes back in the precision that it was saved in, so that its outputs are the same.
    for key, tensor in (*chip.named_parameters(), *chip.named_buffers()):
        if key in tensors:
            tensor.data = tensor.data.to(tensors[key].dtype)
    try:
        chip.load_state_dict(tensors)
    except RuntimeError as error:
        first = (str(error).splitlines()[1:] or [str(error)])[0].strip()
        raise ValueError(f"it was saved for another architecture: {first[:300]}") from None
