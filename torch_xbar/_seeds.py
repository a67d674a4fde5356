"""Random streams that depend on a seed and a few labels, and on nothing global."""

import hashlib

import numpy as np


def stream(seed: int, *labels: object) -> np.random.Generator:
    """An independent generator for each combination of `seed` and `labels`."""
    digest = hashlib.sha256("\0".join(map(str, (seed, *labels))).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest, "little"))
