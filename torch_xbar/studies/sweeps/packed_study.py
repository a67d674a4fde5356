"""A study, packed to run in another process as it would in this one."""

import contextlib
import pickle
import warnings
from collections.abc import Mapping
from typing import Any

import cloudpickle
import torch

from ...mapping.methods import register_mitigation, registered_methods
from ...nn.paths import is_exact
from .grid import Point
from .studies import Study, attempt

_DEVICES = ("cpu", "cuda", "mps")


class CannotLoad(RuntimeError):
    """The study did not reach the workers."""

    @classmethod
    def there(cls, cause: BaseException) -> "CannotLoad":
        return cls(
            f"the workers cannot load the study; do they have torch_xbar and the model's code? {cause!r}"
        )


class PackedStudy:
    """It is called with a pickled point and gives plain data, so a scheduler between needs no torch_xbar."""

    def __init__(self, study: Study, points: list[Point]) -> None:
        self._study, self._exact = study, is_exact()
        self._methods = registered_methods(name for point in points for name in point.mitigation.methods)
        self._dtype, self._precision = torch.get_default_dtype(), torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
        self._autocast = {
            on: torch.get_autocast_dtype(on) for on in _DEVICES if torch.is_autocast_enabled(on)
        }

    def packed(self) -> bytes:
        try:
            return cloudpickle.dumps(self)
        except Exception as error:  # each object refuses in its own way
            raise CannotLoad(
                f"the model, data, metric or method cannot be pickled for workers: {error}"
            ) from error

    def __call__(self, point: bytes, alone: bool) -> dict[str, Any]:
        """Only a point that is `alone` in its process can catch its warnings, for the sweep to repeat."""
        for method in self._methods.values():  # a worker has not run the user's script
            register_mitigation(method)
        torch.set_default_dtype(self._dtype)
        torch.backends.mkldnn.matmul.fp32_precision = self._precision  # type: ignore[attr-defined]
        with contextlib.ExitStack() as stack:
            for device, dtype in self._autocast.items():
                stack.enter_context(torch.autocast(device, dtype))
            caught = stack.enter_context(warnings.catch_warnings(record=True)) if alone else []
            outcome = attempt(self._study, pickle.loads(point), self._exact)
        return outcome | {"warnings": list(dict.fromkeys(str(each.message) for each in caught))}


def unpacked_outcome(outcome: Mapping[str, Any]) -> dict[str, Any]:
    """Repeats a worker's warnings here."""
    plain = dict(outcome)
    for message in plain.pop("warnings", ()):
        warnings.warn(message, stacklevel=2)
    return plain
