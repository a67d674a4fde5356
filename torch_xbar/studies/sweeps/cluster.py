"""Running points on a Dask cluster."""

import pickle
import warnings
from collections.abc import Iterator
from typing import Any

from ...nn.paths import is_exact
from .grid import Point
from .studies import Study, attempt, failure


def connect(address: str) -> Any:
    """A Dask client, to be used as a context manager."""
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
    if not client.nthreads():
        warnings.warn(f"the scheduler at {address} has no workers yet; waiting for some", stacklevel=2)
    return client


def outcomes(client: Any, study: Study, points: list[Point]) -> Iterator[tuple[Point, dict[str, Any]]]:
    """Each point's outcome as it finishes."""
    import cloudpickle
    from distributed import KilledWorker, as_completed

    # Scattered data dies with its workers. As a task, the scheduler keeps the study and can send it again.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(pickle.loads, cloudpickle.dumps(study), pure=False)
    if (error := shared.exception()) is not None:
        raise RuntimeError(f"the workers cannot load the study; do they have the model's code? {error!r}")
    futures = {
        client.submit(attempt, shared, point, is_exact(), pure=False, priority=-turn): point
        for turn, point in enumerate(points)
    }
    for future in as_completed(futures, loop=client.loop):
        if future.cancelled():
            raise ConnectionError("the scheduler is gone or cancelled the sweep; run it again to resume")
        try:
            outcome = future.result()
        except KilledWorker as deaths:  # this point took down each worker that tried it
            outcome = failure(deaths)
        yield futures[future], outcome
