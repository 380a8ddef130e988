import pytest

from tests.support.stack import Stack


@pytest.fixture
def stack(tmp_path):
    with Stack(tmp_path) as services:
        yield services
