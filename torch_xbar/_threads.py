"""Results that do not depend on the number of cores."""

import contextlib
import threading
from collections.abc import Iterator

import torch

from ._seeds import seeded

# The thread count and the default generator belong to the whole process.
_OWNING_TORCH = threading.RLock()


@contextlib.contextmanager
def reproducibly(seed: int) -> Iterator[None]:
    """One thread, since threaded sums round differently, and a private random state."""
    with _OWNING_TORCH, seeded(seed % 2**63):
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
