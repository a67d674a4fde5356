"""Running each call of a model's modules within a context, which is how `trainable` meets its products."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from torch import nn

from ..nn.physical import uncompiled

# Is given the module and its arguments.
Around = Callable[[nn.Module, Any], contextlib.AbstractContextManager[None]]

_within = contextvars.ContextVar("within", default=False)


class _Intercepted:
    """Stands in for a module's call. Unlike a pair of hooks, it also ends its context on Ctrl-C."""

    def __init__(self, module: nn.Module, around: Around) -> None:
        self.module, self.around = module, around

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return uncompiled(_Intercepted._call)(self, args, kwargs)

    def _call(self, args: Any, kwargs: dict[str, Any]) -> Any:
        call = type(self.module)._call_impl
        if _within.get():
            return call(self.module, *args, **kwargs)
        with unintercepted(), self.around(self.module, (args, kwargs)):
            return call(self.module, *args, **kwargs)


def intercept(model: nn.Module, around: Around) -> None:
    """Only the outermost call enters the context, whichever module that is."""
    for module in model.modules():
        if next(module.parameters(), None) is not None:
            vars(module).update(_call_impl=_Intercepted(module, around), _replicate_for_data_parallel=_refuse)


def is_intercepted(module: nn.Module) -> bool:
    return isinstance(vars(module).get("_call_impl"), _Intercepted)


def release(model: nn.Module) -> None:
    """Makes it the plain model again."""
    for module in filter(is_intercepted, model.modules()):
        del vars(module)["_call_impl"], vars(module)["_replicate_for_data_parallel"]


@contextlib.contextmanager
def unintercepted() -> Iterator[None]:
    """Calls in this thread enter no further context."""
    token = _within.set(True)
    try:
        yield
    finally:
        _within.reset(token)


def _refuse() -> NoReturn:
    raise RuntimeError("DataParallel's replicas would bypass the crossbars; use DistributedDataParallel")
