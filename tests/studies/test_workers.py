"""Sweeps in other processes: this machine's, and a real Dask cluster's on loopback."""

import contextlib
import json
import os
import subprocess
import sys
import threading

import psutil
import pytest
import torch
from helpers import figures, wait_for
from torch import nn

import torch_xbar as xb
from torch_xbar.studies.sweeps import cluster, dispatch, local, processes
from torch_xbar.studies.sweeps.grid import expand

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
WITHOUT_US = (
    "import sys; sys.modules.update(torch_xbar=None, torch=None); from dask.__main__ import main; main()"
)
FATAL = {"mitigation": "pm", "seed": range(6)}


@pytest.fixture
def task():
    model, x = nn.Sequential(nn.Linear(12, 16), nn.ReLU(), nn.Linear(16, 4)), torch.randn(60, 12)
    return model, (x, model(x).argmax(1))


def fatal_at(seed):
    """A model whose chip of that seed ends its process. The class is local, so it travels by value."""

    class Fatal(nn.Sequential):
        def forward(self, x):
            if getattr(self[0], "seed", None) == seed:
                os._exit(1)
            return super().forward(x)

    x = torch.randn(9, 4)
    return Fatal(nn.Linear(4, 3)), (x, torch.zeros(9).long())


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """One that can import neither torch nor torch_xbar."""
    pytest.importorskip("distributed")
    card = tmp_path_factory.mktemp("dask") / "scheduler.json"
    command = [
        sys.executable,
        "-c",
        WITHOUT_US,
        "scheduler",
        *LOOPBACK,
        "--port",
        "0",
        "--scheduler-file",
        card,
    ]
    with subprocess.Popen(command) as process:
        try:
            wait_for(lambda: card.exists() and card.read_text().endswith("}"))
            yield json.loads(card.read_text())["address"]
        finally:
            process.kill()


@contextlib.contextmanager
def dask_workers(scheduler, folder, count, threads=1):
    """Nothing restarts them."""
    from distributed import Client

    command = [sys.executable, "-m", "dask", "worker", scheduler, *LOOPBACK, "--no-nanny"]
    command += ["--nthreads", str(threads), "--local-directory", folder]
    with Client(scheduler, set_as_default=False) as client:
        wait_for(lambda: not client.nthreads())
        workers = [subprocess.Popen(command) for _ in range(count)]
        try:
            client.wait_for_workers(count, timeout=120)
            yield workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.long
def test_dask_gives_the_same_numbers_though_a_worker_is_killed(task, scheduler, tmp_path):
    grid, out = (
        {"defects": [0.1, 0.3], "mitigation": ["none", "rs+oc+pm"], "seed": range(4)},
        tmp_path / "a.jsonl",
    )
    options = {"hardware": xb.Hardware.paper(), "calibration": task[1][0], "profile": task[1][0]}
    with dask_workers(scheduler, tmp_path, 2) as workers:
        finished_at_kill = []

        def kill_one():
            finished_at_kill.append(wait_for(lambda: out.exists() and out.read_text().count("\n")))
            workers[0].kill()

        (killer := threading.Thread(target=kill_one, daemon=True)).start()
        with pytest.warns(UserWarning, match="beyond compensation's budget"):
            results = xb.sweep(*task, grid, out=out, scheduler=scheduler, **options)
        killer.join()
        with xb.exact():
            assert xb.sweep_vmm({"size": 4}, scheduler=scheduler).rows[0]["exact"] is True
        with pytest.raises(RuntimeError, match="do they have torch_xbar and the code of the model"):
            xb.sweep(OnlyHere(12, 4), task[1], {}, scheduler=scheduler)
    assert finished_at_kill[0] < 16
    assert figures(results) == figures(xb.read_results(out)) == figures(xb.sweep(*task, grid, **options))


class OnlyHere(nn.Linear):
    """It is pickled by name, and Dask's workers do not have this file on their path."""


@pytest.mark.long
def test_a_fatal_point_fails_alone_and_the_loss_of_all_workers_is_said(scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "WARN_AFTER", 0)
    monkeypatch.setattr(dispatch, "GIVE_UP_AFTER", 1)
    task, out = fatal_at(1), tmp_path / "a.jsonl"
    with (
        dask_workers(scheduler, tmp_path, 1),
        pytest.warns(UserWarning, match="all the workers are gone"),
        pytest.raises(ConnectionError, match="all the workers died"),
    ):
        xb.sweep(*task, FATAL, out=out, scheduler=scheduler)
    assert [(row["seed"], row["error"] is None) for row in xb.read_results(out)] == [(0, True), (1, False)]
    # It now goes last, and takes a neighbour down with it before it has a worker to itself.
    with (
        dask_workers(scheduler, tmp_path, 3, threads=2),
        pytest.warns(UserWarning, match="1 of 6 points failed"),
    ):
        (failed,) = xb.sweep(*task, FATAL, out=out, scheduler=scheduler).failed
    assert failed["seed"] == 1 and "its worker died 2 times" in failed["error"]


def test_what_is_sent_is_the_size_of_the_data(task, monkeypatch):
    sizes, x = [], torch.randn(20_000, 12)

    def measure(client, parcel):
        sizes.append(len(parcel.packed()))
        raise InterruptedError

    monkeypatch.setattr(cluster, "connect", lambda address: contextlib.nullcontext("client"))
    monkeypatch.setattr(cluster, "Cluster", measure)
    with pytest.raises(InterruptedError):
        xb.sweep(task[0], (x, torch.zeros(20_000).long()), {}, calibration=x[:100], scheduler="stand-in")
    assert x.nbytes < sizes[0] < 1.5 * x.nbytes


@pytest.mark.long
def test_local_workers_outlive_a_fatal_point():
    with pytest.warns(UserWarning, match="1 of 6 points failed"):
        results = xb.sweep(*fatal_at(1), FATAL, workers=2)
    assert [row["seed"] for row in results if row["error"]] == [1]


@pytest.fixture
def spreads_at_once(monkeypatch):
    """The numbers of processes that were started."""
    counts, start = [], processes.Processes.__init__
    monkeypatch.setattr(local, "SETTLING_SECONDS", 0)
    monkeypatch.setattr(local, "WORTH_SECONDS", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(processes, "available_memory", lambda: 1 << 50)
    monkeypatch.setattr(
        processes.Processes,
        "__init__",
        lambda self, count, parcel: counts.append(count) or start(self, count, parcel),
    )
    return counts


@pytest.mark.long
def test_a_long_sweep_fills_the_cores_with_the_same_numbers(task, spreads_at_once):
    grid = {"defects": 0.1, "seed": range(3), "seconds": [0, 10, 1000], "mitigation": "pm"}
    options = {"hardware": xb.Hardware.preset("pcm"), "calibration": task[1][0]}
    assert figures(xb.sweep(*task, grid, **options)) == figures(xb.sweep(*task, grid, workers=1, **options))
    assert spreads_at_once == [2]


@pytest.mark.long
def test_workers_keep_to_autocast(task):
    grid, options = {"seed": range(2)}, {"metric": lambda output, _: output.float().square().mean()}
    with torch.autocast("cpu", torch.bfloat16):
        here, there = (figures(xb.sweep(*task, grid, workers=count, **options)) for count in (1, 2))
    assert here == there != figures(xb.sweep(*task, grid, **options))


def test_what_cannot_move_stays_here(task, spreads_at_once):
    (model, data), calls, grid = task, [], {"seed": range(4)}
    handle = model[1].register_forward_hook(lambda *_: calls.append(1))
    assert not xb.sweep(model, data, grid).failed and len(calls) > 4 and not spreads_at_once
    handle.remove()
    lock = threading.Lock()

    def metric(output, target):
        with lock:
            return output.mean()

    with pytest.warns(UserWarning, match="goes on in one process, since .* cannot be pickled"):
        assert not xb.sweep(model, data, grid, metric=metric).failed
    with pytest.raises(RuntimeError, match="cannot be pickled"):
        xb.sweep(model, data, grid, metric=metric, workers=2)
    with pytest.raises(ValueError, match="one of scheduler and workers"):
        xb.sweep_vmm(grid, scheduler="tcp://127.0.0.1:1", workers=2)


def test_a_worker_keeps_to_the_ages_of_one_chip():
    class Lockstep:
        def __init__(self):
            self.given, self.running = {0: [], 1: []}, []

        def slots(self):
            return {0: 1, 1: 1}

        def start(self, worker, point):
            self.given[worker].append(point.seed)
            self.running.append(point)

        def ended(self):
            ended, self.running = self.running, []
            return [(point, {}) for point in ended]

    points = expand({"seed": range(3), "seconds": [1, 2, 3, 4]}, xb.Hardware.preset("pcm"), sized=False)
    workers = Lockstep()
    assert {point for point, _ in dispatch.outcomes(workers, points)} == set(points)
    assert workers.given == {0: [0] * 4 + [2] * 2, 1: [1] * 4 + [2] * 2}


def test_workers_are_limited_by_the_container_s_cores_and_memory(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    monkeypatch.setattr(processes, "available_memory", lambda: 1 << 50)
    assert processes.that_fit() <= psutil.cpu_count()
    monkeypatch.setattr(processes, "cpu_count", lambda: 3)  # loky's, which reads the quota and the affinity
    assert processes.that_fit() == 3
    monkeypatch.setattr(processes, "available_memory", lambda: 1 << 20)
    assert processes.that_fit() == 0
