"""Setting aside the caller's modes of torch, such as autocast or a default device, for a block of code."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import torch

from .._torch.tensors import count_function_modes, is_compiler_on, without_transforms

Value = TypeVar("Value")


@contextlib.contextmanager
def holding(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


_CPU = torch.device("cpu")
_callers_default = contextvars.ContextVar("callers_default", default=_CPU)


@contextlib.contextmanager
def cpu_by_default() -> Iterator[None]:
    """Sets `torch.set_default_device` aside. Every way into the package passes through this."""
    # Asking for the default device is slow, and there can be none without a mode.
    default = torch.get_default_device() if count_function_modes() else _CPU
    if default == _CPU:
        yield
        return
    with holding(_callers_default, default), _CPU:
        yield


def callers_default_device() -> contextlib.AbstractContextManager[object]:
    """Brings it back for the user's own code, such as a model's forward pass."""
    default = _callers_default.get()
    return contextlib.nullcontext() if default == _CPU else default


def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:  # as on Apple's GPUs
        return False
    return True


@contextlib.contextmanager
def plain_tensors() -> Iterator[None]:
    """Computes tensors that last: free of the caller's autocast, autograd, modes, transforms and device."""
    with contextlib.ExitStack() as stack:
        for context in (torch.inference_mode(False), torch.no_grad(), cpu_by_default()):
            stack.enter_context(context)
        stack.enter_context(without_transforms())
        for device_type in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps `torch.compile` out of `function`: a traced graph would freeze caches and skip checks."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() or is_compiler_on() else function
