"""Readings and points as historians and spreadsheets export them."""

import datetime as dt
import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest

from gridtrack import read_network, read_points, read_readings
from gridtrack.formats import InputNote, files, stream_readings
from gridtrack.formats.quality import is_good
from gridtrack.formats.tables.readings import reader
from gridtrack.formats.tables.writing import write_points
from tests.support.cases import THREE_BUSES, assert_same_columns, refusal, saved

NAMED = THREE_BUSES + "mpc.bus_name = {'North'; % it's old\n 'Mill Road'; 'St John''s'};"
POINTS = """id,quantity,bus,to_bus,unit,sigma,name
v1,v,north,,kV,0.5,North volts
p2,p,Mill Road,,MW,1,
pf,p,St John's,Mill Road,MW,1,
"""
MOMENT = dt.datetime(2025, 12, 20, 15, 6, tzinfo=dt.UTC).timestamp()


@pytest.fixture
def network(tmp_path):
    return read_network(saved(tmp_path, NAMED))


@pytest.fixture
def notes():
    return []


@pytest.fixture
def points_of(tmp_path, network, notes):
    return lambda content: read_points(saved(tmp_path, content), network, note=notes.append)


@pytest.fixture
def read(tmp_path, network, points_of, notes):
    keywords, points = {"network": network, "note": notes.append}, points_of(POINTS)
    return lambda content, **more: read_readings(
        saved(tmp_path, content), points, **keywords | more
    )


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def content_of(book):
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_buses_by_name_and_a_branch_by_its_buses(points_of, network):
    points = points_of(POINTS)
    assert (points.element.tolist(), points.name[0]) == ([0, 1, 3], "North volts")
    assert [network.find_branch(t) for t in ("1", "3-2", "North to mill road")] == [0, 1, 0]
    assert network.bus_label(2) == "St John's" and network.switch_label(0) == "branch-1"
    assert "no branch between bus North and bus St John's" in refusal(network.find_branch, "1-3")


def test_namesakes_and_parallel_branches_are_refused(tmp_path):
    more = "mpc.branch = [mpc.branch; mpc.branch(1, :)];\nmpc.bus_name = {'A'; 'A'; '1'};"
    network = read_network(saved(tmp_path, THREE_BUSES + more))
    assert "give one of the ids '1', '2'" in refusal(network.find_bus, "A")
    assert "give one of the ids '1', '3'" in refusal(network.find_branch, "2-1")
    assert [network.bus_label(at) for at in range(3)] == ["A (1)", "A (2)", "3"]
    assert network.find_bus("1") == 0


def test_the_new_columns_are_read_and_written_back(points_of, network, tmp_path):
    points = points_of(
        "Tag;quantity;bus;UoM;Multiplier;offset;sigma;forecast;name\n"
        "a;v;1;kV;0,01;99;0,5+1%;;=A1\nb;p;2;kW;-1;;2 %;yes;\n"
    )
    assert points.offset_pu[0] + 1100 * points.to_pu[0] == pytest.approx(1.0)
    assert points.sigma_share.tolist() == [0.01, 0.02] and points.forecast.tolist() == [False, True]
    assert points.sigma[0] == 0.5 and 1 < points.sigma[1] < 0.02 * 2_000  # kW, beside 20 MW
    write_points(tmp_path / "out.csv", network, points)
    assert "'=A1" in (tmp_path / "out.csv").read_text()
    assert_same_columns(read_points(tmp_path / "out.csv", network), points)


@pytest.mark.parametrize(
    ("more", "cell", "message"),
    [
        ("sign", "-1", "'sign' would change the values"),
        ("scale,multiplier", "1,2", "could each be the scale"),
        ("Einheit", "kW", "'Einheit' holds units"),
        ("deadband (kW)", "5", "deadband is headed kW"),
    ],
)
def test_a_column_that_would_change_the_points_is_refused(more, cell, message, points_of):
    assert message in refusal(points_of, f"id,quantity,bus,sigma,{more}\na,p,2,1,{cell}\n")


def test_notes_are_warnings_unless_the_caller_takes_them(
    tmp_path, network, points_of, notes, capsys
):
    table = "id,quantity,bus,sigma,owner\na,p,2,1,us\n"
    with pytest.warns(InputNote, match="columns not used: 'owner'"):
        read_points(saved(tmp_path, table), network)
    points_of(table)
    assert len(notes) == 1 and "'owner'" in notes[0] and capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "written",
    [
        *("20/12/2025 15:06", "12/20/2025 3:06 PM", "12/20/25 03:06:00 p.m.", "20.12.2025 15.06"),
        *("20-Dec-25 15:06:00", "Dec 20, 2025 3:06pm", "Saturday, 20th December 2025 at 15:06"),
        *("20. Dez. 2025 15:06 Uhr", "Sat Dec 20 15:06:00 UTC 2025", "2025/12/20 16:06 +01:00"),
        *("2025-12-20 16:06 CET", "2025-12-20T10:06:00-0500", "20251220T150600Z", "20251220 1506"),
        *("202512201506", "20251220150600", "46011.629167", "46011,6291666667"),
        *("1766243160000", "1766243160000000000", "2025-W51-6T15:06"),
    ],
)
def test_times_as_people_write_them(written, read):
    assert read(f"id;value;time\nv1;1;{written}\n").time.tolist() == [MOMENT]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date,Time", "20/12/2025,3:06 PM"),
        ("Zeit,Datum", "15:06,20.12.2025"),
        ("date,time", "46011,0.62916667"),
        ("date,time", "20251220,1506"),
        ("date,time,tz", "2025-12-20,16:06,+01:00"),
        ("when", "2025-12-20 15:06"),
        ("Timestamp (Europe/Berlin)", "2025-12-20 16:06"),
        ("time_ms,received", "1766243160000,2026-01-01 00:00"),
    ],
)
def test_times_in_other_columns(header, cells, read):
    assert read(f"id,value,{header}\nv1,1,{cells}\n").time.tolist() == [MOMENT]


@pytest.mark.parametrize(
    ("written", "option", "meant"),
    [
        ("03/12/2025", "day-first", (2025, 12, 3)),
        ("03/12/2025", "month-first", (2025, 3, 12)),
        ("25-12-20", "year-first", (2025, 12, 20)),
        ("46011", "serial", (2025, 12, 20)),
        ("46011", "unix", (1970, 1, 1, 12, 46, 51)),
        ("2025122003", "compact", (2025, 12, 20, 3)),
        ("251220030600", "compact", (2025, 12, 20, 3, 6)),
    ],
)
def test_an_ambiguous_time_names_the_option_that_settles_it(written, option, meant, read):
    table = f"id,value,time\nv1,1,{written}\n"
    assert f"--dates {option}" in refusal(read, table)
    assert read(table, dates=option).time[0] == dt.datetime(*meant, tzinfo=dt.UTC).timestamp()


def test_the_last_row_can_settle_the_first(read):
    times = read("time,v1\n01/02/2025,1\n13/02/2025 24:00,2\n").time
    assert times.tolist() == [
        dt.datetime(2025, 2, day, tzinfo=dt.UTC).timestamp() for day in (1, 14)
    ]
    assert "line 3" in refusal(read, "time,v1\n13/02/2025,1\n02/14/2025,2\n")


@pytest.mark.parametrize("step_s", [900, 3600])
@pytest.mark.parametrize("order", ["by time", "by tag", "newest first"])
def test_the_night_that_the_clocks_go_back(order, step_s, read, notes):
    from zoneinfo import ZoneInfo

    start = dt.datetime(2025, 10, 25, 23, tzinfo=dt.UTC).timestamp()
    rows = [(start + step_s * n, tag) for n in range(14_400 // step_s) for tag in ("p2", "v1")]
    rows = {
        "by time": rows,
        "by tag": sorted(rows, key=lambda r: r[1]),
        "newest first": rows[::-1],
    }[order]
    walls = (dt.datetime.fromtimestamp(time, ZoneInfo("Europe/Berlin")) for time, _ in rows)
    lines = [f"{tag},1,{wall:%d.%m.%Y %H:%M}" for (_, tag), wall in zip(rows, walls, strict=True)]
    readings = read("\n".join(["id,value,time", *lines]), time_zone="europe/berlin")
    assert readings.time.tolist() == [time for time, _ in rows] and not notes


def test_times_that_a_zone_cannot_settle(read, notes):
    berlin = {"time_zone": "Europe/Berlin"}
    assert "does not exist" in refusal(read, "time,v1\n2025-03-30 02:30,1\n", **berlin)
    read("time,v1\n2025-10-26 02:30,1\n", **berlin)
    assert "hour that the clocks repeat" in notes[0]
    assert "'Europe/Berlin'?" in refusal(read, "time,v1\n5,1\n", time_zone="Europe/Berln")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,value,date,hour\nv1,1,2025-12-20,3\n", "'hour' is part of a time"),
        ("id,value,date,time\nv1,1,2025-12-20,3\n", "is not a date and time"),
        ("id,value,time\nv1,1,03:06\n", "has no date"),
        ("id,value,time (min)\nv1,1,3\n", "is in min"),
        ("id,value,time\nv1,1,1.77E+09\n", "lost digits"),
        ("id,value,from,until\nv1,1,2025-12-20 03:00,2025-12-20 04:00\n", "could be the time"),
        ("id,value,status\nv1,1,192\n", "protocols disagree"),
        ("id,value,multiplier\nv1,1,10\n", "belongs in the points table"),
        ("id,value,unit\nv1,1,MW\n", "does not fit this quantity"),
        ("time,v1,North volts\n1,2,3\n", "a second one for the point 'v1'"),
        ("v1,112.2\np2,20\n", "no header row was found"),
    ],
)
def test_what_would_be_misread_is_refused(table, message, read):
    assert message in refusal(read, table)


def test_missing_readings_and_unknown_tags_are_counted(read, notes):
    cells = ["", "n/a", "#DIV/0!", "I/O Timeout", "[-11059] No Good Data", "n/a", "Bad (0x80)"]
    rows = [f"v1,{cell}" for cell in cells] + ["hz,50", "p2,7"]
    assert read("\n".join(["TagName,Val", *rows])).value.tolist() == [7]
    assert "left out: 7 (2 × n/a" in notes[0] and "'hz'" in notes[1]


def test_every_column_of_quality_counts(read):
    table = (
        "id,value,quality,Questionable,check\nv1,1,,False,ok\np2,1,good,True,ok\npf,1,good,no,stale"
    )
    assert read(table).good.tolist() == [True, False, False]


def test_quality_words():
    assert is_good("The operation succeeded. StatusGood (0x0)") and is_good("GoodLocalOverride")
    assert is_good("validity=invalid") is False is is_good("Validation failed")
    assert is_good("validity: good") and is_good("validated")
    assert is_good("Normal operation was lost. StatusBadSensorFailure (0x808C0000)") is False
    assert is_good(" Uncertain ") is False and is_good("0") is None and is_good("maybe") is None


WIDE = {
    "plain": "time,v1,p2\n10,110,-20\n20,,-21.5\n",
    "index": ",v1,p2,hz\n1970-01-01 00:00:10,110,-20,50\n1970-01-01 00:00:20,n/a,-21.5,50\n",
    "units row": "Report\nt;P2;North volts\ns;kW;V\n10;-20000;110000\n20;-21500,0;\nTotal;1;1\n",
    "units in titles": "time,v1 [kV],p2 (kW)\n,Volts up north,Mill\n10,110,-2e4\n20,-,-21500\n",
    "gzip": gzip.compress(b"time,v1,p2\n10,110,-20\n20,,-21.5\n"),
}


@pytest.mark.parametrize("name", WIDE)
def test_a_column_for_each_point(name, read):
    readings = read(WIDE[name])
    assert (readings.point.tolist(), readings.time.tolist()) == ([0, 1, 1], [10, 10, 20])
    assert readings.value == pytest.approx([110, -20, -21.5])


@pytest.mark.parametrize("header", ["v1,v1.quality,p2,p2 status", "v1,Status,p2,Status"])
def test_qualities_in_a_wide_table(header, read):
    assert read(f"time,{header}\n1,110,good,0,bad\n").good.tolist() == [True, False]


def test_a_workbook_with_a_sheet_for_each_table(points_of, read):
    book = workbook(
        Cover=[["Meters"]],
        Points=[
            ["id", "quantity", "bus", "unit", "sigma"],
            [7, "p", 2, "kW", 0.02],
            [8, "p", 3, None, 1.234],
        ],
        Readings=[
            ["Date", "Time", "v1", "p2"],
            [dt.date(2025, 12, 20), dt.time(15, 6), 1.234, "#N/A"],
        ],
    )
    book["Points"]["E2"].number_format = "0%"
    book["Points"].merge_cells("D2:D3")
    points = points_of(content_of(book))
    assert points.ids == ("7", "8") and points.to_pu == pytest.approx([1e-5, 1e-5])
    assert (points.sigma_share.tolist(), points.sigma[1]) == ([0.02, 0], 1.234)
    readings = read(content_of(book))
    assert (readings.value.tolist(), readings.time.tolist()) == ([1.234], [MOMENT])
    book["Readings"]["C2"] = "=1+1"
    assert "'Readings', line 2: column 'v1': value is a formula" in refusal(read, content_of(book))
    assert "damaged" in refusal(read, content_of(book)[:2000])


def test_what_unpacks_to_too_much_is_refused(read, tmp_path):
    bomb = io.BytesIO(content_of(workbook(Readings=[["id", "value"], ["v1", 1]])))
    archive = zipfile.ZipFile(bomb, "a", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("xl/padding.xml", "w") as part:
        for _ in range(files.LARGEST_HELD_BYTES // files.BLOCK_BYTES + 1):
            part.write(bytes(files.BLOCK_BYTES))
    assert "the limit is 250 MB" in refusal(read, bomb.getvalue())
    with (path := tmp_path / "sparse.m").open("wb") as file:
        file.truncate(files.LARGEST_UNPACKED_BYTES + 1)
    assert "the limit is 1,000 MB" in refusal(read_network, path)


@pytest.mark.parametrize("newest_first", [False, True])
def test_a_stream_is_in_order_and_never_parts_a_scan(
    newest_first, points_of, tmp_path, monkeypatch
):
    monkeypatch.setattr(reader, "_CHUNK_READINGS", 10)
    rows = [f"{tag},{time},{time}" for time in range(40) for tag in ("v1", "p2", "pf")]
    points = points_of(POINTS)
    table = saved(tmp_path, "\n".join(["id,value,time", *(rows[::-1] if newest_first else rows)]))
    chunks, shares = zip(*stream_readings(table, points), strict=True)
    assert len(chunks) == 10 and all(len(chunk) % 3 == 0 for chunk in chunks)
    assert np.concatenate([c.value for c in chunks]).tolist() == np.repeat(range(40), 3).tolist()
    assert (np.diff(shares) > 0).all() and shares[-1] == 1


def test_a_longer_table_takes_no_more_memory(points_of, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_CHUNK_READINGS", 2000)
    monkeypatch.setattr("gridtrack.formats.text.BLOCK_BYTES", 10_000)
    ids = [f"m{n}" for n in range(100)]
    points = points_of("id,quantity,bus,sigma\n" + "".join(f"{one},v,1,1\n" for one in ids))

    def peak_bytes(rows):
        lines = [",".join(["time", *ids]), *(f"{row}" + ",1.0125" * 100 for row in range(rows))]
        table = saved(tmp_path, "\n".join(lines))
        tracemalloc.start()
        assert sum(len(chunk) for chunk, _ in stream_readings(table, points)) == 100 * rows
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(2500) < 1.2 * peak_bytes(250)
