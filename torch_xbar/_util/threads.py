"""Using every core, with results that do not depend on how many there are.

Threaded sums round differently. So the work is cut into pieces that the cores have no say in, and each
piece runs on one thread.
"""

import contextlib
import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from .._torch.tensors import set_openmp_threads, swap_mkl_threads, without_dispatch_modes

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Maps `function` over the items on as many threads as torch has, without gradients. Calls may nest."""
    with one_thread_each():
        team, depth = _place.get()
        assert team is not None
        return team.map(function, list(items), depth)


def slices(length: int, size: int) -> list[slice]:
    """Cuts `range(length)` into runs of `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def is_torch_held() -> bool:
    """Whether this thread is within `one_thread_each`."""
    return _place.get()[0] is not None


@contextlib.contextmanager
def idle_threads() -> Iterator[None]:
    """Lends the threads, if they have no tasks, to work whose bits do not depend on their number.

    That is the extension's kernels, copies and comparisons; not torch's sums or products.
    """
    team, depth = _place.get()
    if team is None or depth:
        yield
        return
    before = torch.get_num_threads()
    set_openmp_threads(team.size)
    try:
        yield
    finally:
        set_openmp_threads(before)


@contextlib.contextmanager
def every_thread() -> Iterator[None]:
    """Like `idle_threads`, for any work whose result is only compared, so that its last bits may differ."""
    with idle_threads():
        before = swap_mkl_threads(torch.get_num_threads())
        try:
            yield
        finally:
            swap_mkl_threads(before)


@contextlib.contextmanager
def one_thread_each() -> Iterator[None]:
    """Keeps this thread's torch operators on one thread, and leaves the others to `in_parallel`."""
    if is_torch_held():
        yield
        return
    team = _Team(torch.get_num_threads())
    token = _place.set((team, 0))
    try:
        with _single_threaded_torch():
            yield
    finally:
        _place.reset(token)
        team.dismiss()


class _Task(NamedTuple):
    depth: int
    work: Callable[[], Any]
    outcome: Future[Any]


class _Team:
    """Threads that share tasks. One that waits for its own tasks helps with them, and with theirs."""

    def __init__(self, size: int) -> None:
        self.size, self._vacancies, self._dismissed = size, size - 1, False
        self._waiting: list[_Task] = []
        self._changed = threading.Condition()

    def map(self, function: Callable[[Any], Any], items: list[Any], depth: int) -> list[Any]:
        depth += len(items) > 1

        def work(item: Any) -> Any:
            _place.set((self, depth))
            # The caller's modes would see only the pieces that fall to its own thread.
            with torch.no_grad(), without_dispatch_modes():
                return function(item)

        context = contextvars.copy_context()
        if len(items) <= 1 and not self._dismissed:
            return [context.run(work, item) for item in items]
        tasks = [_Task(depth, functools.partial(context.copy().run, work, item), Future()) for item in items]
        with self._changed:
            # The deepest go first, so that begun work ends before more begins.
            self._waiting = sorted([*reversed(tasks), *self._waiting], key=lambda task: task.depth)
            for _ in range(min(self._vacancies, len(self._waiting) - 1)):
                self._vacancies -= 1
                threading.Thread(target=self._serve, name="torch_xbar").start()
            self._changed.notify_all()
        try:
            for task in tasks:
                self._work_until(task.outcome.done, depth)
                task.outcome.result()  # the first error in order, whichever came first in time
        finally:
            for task in tasks:
                task.outcome.cancel()
        return [task.outcome.result() for task in tasks]

    def dismiss(self) -> None:
        """Does not wait, so that Ctrl-C acts at once. Tasks that still run end at their next `map`."""
        with self._changed:
            self._dismissed = True
            self._changed.notify_all()

    def _serve(self) -> None:
        with _single_threaded_torch(), contextlib.suppress(CancelledError):
            self._work_until(lambda: False, 0)

    def _work_until(self, done: Callable[[], bool], least_depth: int) -> None:
        def can_go_on() -> bool:
            return self._dismissed or done() or any(task.depth >= least_depth for task in self._waiting[-1:])

        while True:
            with self._changed:
                self._changed.wait_for(can_go_on)
                if self._dismissed:
                    raise CancelledError
                if done():
                    return
                task = self._waiting.pop()
            self._run(task)

    def _run(self, task: _Task) -> None:
        try:
            if task.outcome.set_running_or_notify_cancel():
                task.outcome.set_result(task.work())
        except BaseException as error:
            task.outcome.set_exception(error)
            if not isinstance(error, Exception):
                raise
        finally:
            with self._changed:
                self._changed.notify_all()


# This thread's team, and how deep among tasks it is. A forked process has none of the team's threads.
_place: contextvars.ContextVar[tuple[_Team | None, int]] = contextvars.ContextVar("place", default=(None, 0))
os.register_at_fork(after_in_child=lambda: _place.set((None, 0)))


@contextlib.contextmanager
def _single_threaded_torch() -> Iterator[None]:
    threads = torch.get_num_threads()  # a thread's first call sets its counts, so it must come first
    mkl_threads = swap_mkl_threads(1)
    set_openmp_threads(1)
    try:
        yield
    finally:
        set_openmp_threads(threads)
        swap_mkl_threads(mkl_threads)


_LARGE, _ALIGNMENT = 1 << 22, 64


def scratch(*shape: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
    """Allocates on the CPU through NumPy, whose huge pages are far quicker to touch first."""
    size = math.prod(shape) * dtype.itemsize
    if size < _LARGE:
        return torch.empty(shape, dtype=dtype, device="cpu")
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT  # BLAS rounds by the alignment, so it must not vary
    return torch.from_numpy(memory[start : start + size]).view(dtype).view(shape)
