"""A user's own model, from `package.module:factory`."""

import contextlib
import functools
import importlib
import os
import sys

from torch import nn

from .._seeds import seeded
from .console import describe


def build_model(spec: str) -> nn.Module:
    """Imports the factory, from the current folder too, and calls it with no arguments."""
    module_name, _, attribute = spec.partition(":")
    if not module_name or not attribute or module_name.endswith(".py") or {"/", "\\"} & set(module_name):
        raise ValueError(f"--model {spec}: write package.module:factory, as in net:build for ./net.py")
    # It stays on the path, since the model may import its neighbours when it runs.
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    importlib.invalidate_caches()

    # Weights that the factory draws are the same in every run, and what it prints is not a result.
    with seeded(0), contextlib.redirect_stdout(sys.stderr):
        try:
            module = importlib.import_module(module_name)
        except (Exception, SystemExit) as error:
            raise ValueError(f"--model {spec}: cannot import {module_name} ({describe(error)})") from error
        try:
            factory = functools.reduce(getattr, attribute.split("."), module)
        except AttributeError as error:
            raise ValueError(f"--model {spec}: {module_name} has no {attribute}") from error
        if isinstance(factory, nn.Module):
            return factory
        try:
            model = factory()  # type: ignore[operator]
        except (Exception, SystemExit) as error:
            raise ValueError(f"--model {spec}: {attribute}() failed ({describe(error)})") from error
    if not isinstance(model, nn.Module):
        raise ValueError(
            f"--model {spec}: {attribute}() gave a {type(model).__name__}, not a torch.nn.Module"
        )
    return model
