"""Timing and reporting, shared by the benchmarks."""

import time
from collections.abc import Callable

import numpy as np
import torch

import torch_xbar as xb

missed: list[str] = []


def best_times(*works: Callable[[], object], rounds: int = 3) -> list[float]:
    """Each work's least seconds. They take turns, so a slow spell of the machine hits all alike."""
    times = np.empty((rounds, len(works)))
    for turn, which in np.ndindex(times.shape):
        started = time.perf_counter()
        works[which]()
        times[turn, which] = time.perf_counter() - started
    return times.min(0).tolist()


def report(
    label: str, value: float, note: str = "", *, least: float | None = None, most: float | None = None
) -> None:
    target = ""
    if least is not None or most is not None:
        met = value >= least if least is not None else value <= most
        bound = f"≤ {most:g}" if least is None else f"≥ {least:g}"
        target = f"{bound} {'met' if met else 'MISSED'}"
        if not met:
            missed.append(label)
    print(f"  {label:<58}{value:>10.4g}  {target:<16}{note}", flush=True)


def difference(actual: object, expected: object) -> float:
    """The largest difference, as a share of full scale."""
    actual, expected = (np.asarray(values, float) for values in (actual, expected))
    return float(np.abs(actual - expected).max() / np.abs(expected).max())


def random_circuit(rows: int, cols: int, vectors: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Float64 conductances over the whole default range, and signed inputs up to `v_read`."""
    rng, hardware = np.random.default_rng(0), xb.Hardware()
    conductance = rng.uniform(hardware.g_off, hardware.g_on, (rows, cols))
    voltages = rng.uniform(-hardware.v_read, hardware.v_read, (vectors, rows))
    return torch.from_numpy(conductance), torch.from_numpy(voltages)
