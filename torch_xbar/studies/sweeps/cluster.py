"""The workers of a Dask cluster.

Each point is pinned to one worker. Left to itself, Dask blames every task that a dead worker had queued, and
lets a fatal one take down four workers.
"""

import contextlib
import operator
import pickle
import queue
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from .dispatch import Outcome
from .grid import Point
from .packed_study import CannotLoad, PackedStudy, unpacked_outcome

_POLL_SECONDS, _FETCH_SECONDS = 0.25, 30


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """A Dask client."""
    # Given no address, Dask would start a cluster of its own or look one up in its configuration.
    if not isinstance(address, str) or not address.strip():
        raise ValueError(f"scheduler must be an address such as 'tcp://127.0.0.1:8786', not {address!r}")
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a scheduler needs Dask: pip install 'torch_xbar[dask]'") from None
    try:
        client = Client(address, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            warnings.warn(f"the scheduler at {address} has no workers yet; waiting for some", stacklevel=2)
        yield client


class Cluster:
    """Its tasks are functions of Python's own library on bytes."""

    def __init__(self, client: Any, parcel: PackedStudy) -> None:
        self._client, self._bytes = client, parcel.packed()
        self._threads: dict[str, int] = {}
        self._parcels: dict[str, Any] = {}
        self._running: dict[Point, tuple[str, Any]] = {}
        self._news: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def slots(self) -> dict[str, int]:
        with contextlib.suppress(OSError):
            if self._client.status == "running":
                self._threads = self._client.nthreads()
                self._parcels = {
                    worker: parcel
                    for worker, parcel in self._parcels.items()
                    if worker in self._threads and parcel.status not in ("cancelled", "lost")
                }
                return self._threads
        raise ConnectionError("the scheduler is gone; run the sweep again to resume")

    def start(self, worker: str, point: Point) -> None:
        future, pinned = None, {"workers": [worker], "pure": False}
        with contextlib.suppress(OSError):  # the worker died just now
            if worker not in self._parcels:
                (sent,) = self._client.scatter([self._bytes], [worker], hash=False, timeout=1)
                self._parcels[worker] = self._client.submit(pickle.loads, sent, **pinned)
            arguments = self._parcels[worker], pickle.dumps(point), self._threads[worker] == 1
            future = self._client.submit(operator.call, *arguments, **pinned)
            future.add_done_callback(self._news.put)
        self._running[point] = worker, future

    def ended(self) -> list[tuple[Point, Outcome | None]]:
        with contextlib.suppress(queue.Empty):
            self._news.get(timeout=_POLL_SECONDS)
        ended = [
            (point, self._outcome(worker, future))
            for point, (worker, future) in self._running.items()
            if future is None or future.status != "pending" or worker not in self._threads
        ]
        for point, _ in ended:
            del self._running[point]
        return ended

    def _outcome(self, worker: str, future: Any) -> Outcome | None:
        from distributed import KilledWorker

        status = future and future.status
        if status == "finished":
            # It may have died since, and its result with it.
            with contextlib.suppress(OSError, CancelledError):
                return unpacked_outcome(future.result(timeout=_FETCH_SECONDS))
        if status == "error" and not isinstance(error := future.exception(), KilledWorker | CancelledError):
            raise CannotLoad.there(error)
        self._parcels.pop(worker, None)
        if future is not None:
            future.cancel()
        return None
