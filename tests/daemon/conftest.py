import pytest

from tests.daemon.harness import Embedded, Probe, Site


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
