"""Running each call of a model's modules within a context, which is how `trainable` meets its products."""

import contextlib
import contextvars
import inspect
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from torch import nn

from .._torch.modules import CALL, REPLICATE
from .._util.modes import holding, uncompiled

# Is given the module and its arguments.
Around = Callable[[nn.Module, Any], contextlib.AbstractContextManager[None]]

_running: contextvars.ContextVar[nn.Module | None] = contextvars.ContextVar("running", default=None)


class _Intercepted:
    """Stands in for a module's method. Unlike a pair of hooks, it also ends its context on Ctrl-C."""

    def __init__(self, module: nn.Module, method: str, around: Around) -> None:
        self.module, self.method, self.around = module, method, around

    @property
    def __wrapped__(self) -> Any:
        return getattr(type(self.module), self.method).__get__(self.module)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return uncompiled(_Intercepted.call)(self, args, kwargs)

    def call(self, args: Any, kwargs: dict[str, Any]) -> Any:
        is_outermost = _running.get() is None
        with (
            as_running(self.module),
            self.around(self.module, (args, kwargs)) if is_outermost else contextlib.nullcontext(),
        ):
            return self.__wrapped__(*args, **kwargs)


def intercept(module: nn.Module, methods: Iterable[str], around: Around) -> None:
    """Its calls, and those of these `methods`. Only the outermost of all such calls enters the context."""
    for method in (CALL, *methods):
        vars(module).setdefault(method, _Intercepted(module, method, around))
    vars(module)[REPLICATE] = _refuse


def is_intercepted(module: nn.Module, method: str = CALL) -> bool:
    return isinstance(vars(module).get(method), _Intercepted)


def release(model: nn.Module) -> None:
    """Makes it the plain model again."""
    for module in filter(is_intercepted, model.modules()):
        for method in [method for method in vars(module) if is_intercepted(module, method)]:
            del vars(module)[method]
        del vars(module)[REPLICATE]


def as_running(module: nn.Module) -> contextlib.AbstractContextManager[None]:
    """Calls in this thread then enter no further context."""
    return holding(_running, module)


def running() -> nn.Module | None:
    """The module of the innermost call."""
    return _running.get()


def would_rerun_unseen() -> bool:
    """Whether a checkpoint has begun since the innermost call, so that its second run would be in none."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not _Intercepted.call.__code__:
        if frame.f_globals.get("__name__") == "torch.utils.checkpoint":
            return True
        frame = frame.f_back
    return False


def _refuse() -> NoReturn:
    raise RuntimeError("DataParallel's replicas would bypass the crossbars; use DistributedDataParallel")
