import json
import shlex
from typing import NamedTuple

import pytest

from torch_xbar.cli import main

NOTICES = ("building", "Downloading ", "To skip this", "torch-xbar: warning: cli_nets:build has random")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))

    def assert_one_error(self, cause):
        lines = [line for line in self.err.splitlines() if line and not line.startswith(NOTICES)]
        assert self.code in (1, 2) and not self.out
        assert len(lines) == 1 and lines[0].startswith("torch-xbar: error: ") and cause in lines[0]
        assert "--debug" not in lines[0], "an error that was not foreseen"


@pytest.fixture
def run(capsys):
    def run(line):
        capsys.readouterr()
        return Outcome(main(shlex.split(line)), *capsys.readouterr())

    return run
