import re

import pytest

import gridtrack
from tests.support.cases import EXAMPLE, saved
from tests.support.paths import ROOT


def test_the_tables_in_the_manual_work_together(tmp_path):
    page = (ROOT / "docs" / "your-grid.md").read_text("utf-8")
    tables = re.findall(r"```csv\n(.*?)```", page, re.S)
    points, switches, readings = (saved(tmp_path, t, f"{n}.csv") for n, t in enumerate(tables))
    points = gridtrack.read_points(points, gridtrack.read_network(EXAMPLE / "case14.m", switches))
    readings = gridtrack.read_readings(readings, points)
    per_unit = readings.value * points.to_pu[readings.point]
    assert per_unit[readings.good] == pytest.approx([1.06, -0.478], abs=1e-3)
    assert readings.time.tolist() == [1766200000] * 3


def test_the_example_readings_give_the_cases_voltages():
    network = gridtrack.read_network(EXAMPLE / "case14.m")
    points = gridtrack.read_points(EXAMPLE / "points.csv", network)
    readings = gridtrack.read_readings(EXAMPLE / "readings.csv", points)
    values = {
        points.ids[at]: value for at, value in zip(readings.point, readings.value, strict=True)
    }
    result = gridtrack.estimate(network, points, values)
    assert not result.alarms
    assert result.vm_pu == pytest.approx(network.buses.vm_pu, abs=0.005)
