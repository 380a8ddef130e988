from typing import NamedTuple

import pytest

from gridtrackd.cli import main
from tests.daemon.harness import Site


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs a command in this process."""

    def run(*arguments):
        capsys.readouterr()  # a daemon in this process logs here too
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path).configure()
