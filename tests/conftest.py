import gc
from typing import NamedTuple

import numpy as np
import pytest

from gridtrackd.cli import main
from tests.support.broker import Broker
from tests.support.direct import check_direct_calls
from tests.support.harness import Embedded, Probe, Site

check_direct_calls()


def pytest_collection_finish():
    # Looking through all that the tests import would pause a daemon in this process for too long.
    gc.freeze()


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process."""

    def run(*arguments):
        capsys.readouterr()  # a daemon in this process logs here too
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def broker(tmp_path_factory):
    """A running broker of this test's own, with its `.port`."""
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path).configure()


@pytest.fixture
def probe(broker):
    with Probe(broker.port) as client:
        yield client


@pytest.fixture
def running(site, broker):
    with Embedded(site.configure(broker.port)) as embedded:
        yield embedded
