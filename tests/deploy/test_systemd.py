import pytest

from gridtrackd.config.settings import load_settings
from tests.support.shipped import BIN, ROOT, UNIT, run, tool, unit_values


@pytest.fixture
def instance(tmp_path):
    """The unit as gridtrack@lab, with this installation in place of /opt/gridtrack."""
    (tmp_path / UNIT.name).write_text(UNIT.read_text().replace("/opt/gridtrack/bin", str(BIN)))
    return tmp_path / "gridtrack@lab.service"


def test_systemd_finds_nothing_to_say(instance):
    # An unknown key or value is only a warning, and other units' warnings are not ours.
    said = run(tool("systemd-analyze"), "verify", instance)
    assert [line for line in said.splitlines() if "gridtrack" in line] == []


def test_the_exposure_is_low(instance):
    said = run(tool("systemd-analyze"), "security", "--offline=true", "--threshold=15", instance)
    assert "Overall exposure level" in said


def test_state_and_kernels_go_where_the_unit_can_write():
    environment = dict(line.split("=") for line in unit_values("Environment"))
    assert environment["NUMBA_CACHE_DIR"] == f"%C/{unit_values('CacheDirectory')[0]}"
    expanded = {name: value.replace("%S", "/var/lib") for name, value in environment.items()}
    state = load_settings(ROOT / "config/ieee14/gridtrack.toml", expanded).state.path
    assert str(state.parent) == f"/var/lib/{unit_values('StateDirectory')[0]}"
    assert unit_values("MemoryDenyWriteExecute") == ["no"]
