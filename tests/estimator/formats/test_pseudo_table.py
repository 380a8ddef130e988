import numpy as np
import pytest

import gridtrack
from gridtrack.formats import read_pseudo
from tests.support.cases import EXAMPLE, refusal, saved

NETWORK = gridtrack.read_network(EXAMPLE / "case14.m")


def test_a_spreadsheets_table_is_read(tmp_path):
    text = (
        "Forecast\r\nID;Quantity;Bus;Branch;End;Value;Unit;Sigma;Time;Priority\r\n"
        "a;P;9;;;-29500;kW;;2025-12-20T03:06:40Z;\r\n"
        "b;v;8;;;1,09;;0,01;;110,0\r\n"
        "c;q;;17;to;-3,5;;;1766200000000;0\r\n"
    )
    table = read_pseudo(saved(tmp_path, text.encode("utf-16")), NETWORK)
    assert table.points.element.tolist() == [8, 7, 33]
    assert table.value * table.points.to_pu == pytest.approx([-0.295, 1.09, -0.035])
    np.testing.assert_equal(table.points.sigma, [np.nan, 0.01, np.nan])
    np.testing.assert_equal(table.time, [1766200000, np.nan, 1766200000])
    np.testing.assert_equal(table.priority, [np.nan, 110, 0])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,va,9,1,,", "is v, p or q"),
        ("a,p,99,1,,", "unknown bus"),
        ("a,p,9,,,", "value is empty"),
        ("a,p,9,nan,,", "value"),
        ("a,v,9,33,,", "33 pu"),
        ("a,p,9,1,noon,", "time"),
        ("a,p,9,1,,-1", "priority"),
        ("a,p,9,1,,1.5", "priority"),
        ("p@9,p,9,1,,", "built-in"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, cause):
    path = saved(tmp_path, f"id,quantity,bus,value,time,priority\n{row}\n")
    message = refusal(read_pseudo, path, NETWORK)
    assert "line 2" in message and cause in message


def test_a_mistyped_column_is_not_ignored(tmp_path):
    path = saved(tmp_path, "id,quantity,bus,value,priorty\na,p,9,1,5\n")
    assert "did you mean 'priority'" in refusal(read_pseudo, path, NETWORK)
