import pytest

from tests.daemon.broker import Broker


@pytest.fixture
def broker(tmp_path_factory):
    """A running broker of this test's own, with `.host` and `.port`."""
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running
