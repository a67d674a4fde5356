import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("helpers")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def path_from(variable, what):
    path = os.environ.get(variable)
    if not path or not Path(path).exists():
        pytest.skip(f"set {variable} to {what}")
    return Path(path).resolve()


@pytest.fixture(scope="session")
def real_data():
    return path_from("TORCH_XBAR_DATA", "a folder with CIFAR-10 and the published checkpoints")


@pytest.fixture(scope="session")
def solved_circuits():
    return path_from("TORCH_XBAR_CASES", "a JSON file of circuits solved by ngspice")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
