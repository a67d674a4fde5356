"""Training a programmed chip within what its cells can reach."""

from .run import Tuning, tune

__all__ = ["Tuning", "tune"]
