import shutil

import pytest

from tests.support.broker import free_port
from tests.support.grids import CONFIG


@pytest.fixture
def examples(tmp_path, monkeypatch):
    """A copy of config/, in the current folder, whose broker is on a port where none listens."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GRIDTRACK_MQTT__PORT", str(free_port()))
    return shutil.copytree(CONFIG, tmp_path / "config")


@pytest.fixture
def published(examples):
    return examples / "ieee14-external" / "gridtrack.toml"
