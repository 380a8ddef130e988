"""Estimates as CSV files that a spreadsheet opens safely."""

import csv
import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from gridtrack.errors import InputError
from gridtrack.formats.tables.sheet import as_text_cell
from gridtrack.network.model import Network
from gridtrack.results import Estimate
from gridtrackd.output.times import is_date
from gridtrackd.tools.new_files import refuse_existing
from gridtrackd.tools.terminal import Failure

_TABLES = ("buses", "branches", "scans", "alarms")
_BUS_COLUMNS = (
    *("vm_pu", "va_deg", "vm_std_pu", "va_std_deg"),
    *("p_mw", "q_mvar", "p_std_mw", "q_std_mvar", "energised"),
)
_SCAN_COLUMNS = ("converged", "observable", "objective", "threshold", "dof")
_ALARM_COLUMNS = ("kind", "state", "message", "points", "switches", "buses", "branches")
_DIGITS = 10  # significant: far finer than any meter, and half the length of a full float


class Spreadsheets:
    """A row for each bus, branch and alarm event of each scan, written as the scans come."""

    def __init__(self, writers: dict[str, Any], network: Network) -> None:
        self._writers, self.scans = writers, 0
        buses, branches = network.buses, network.branches
        self._bus_labels = _labels(
            bus=buses.ids[buses.listed],
            name=buses.names[buses.listed],
            substation=buses.substations[buses.listed],
        )
        self._branch_labels = _labels(
            branch=branches.ids,
            name=branches.names,
            from_bus=map(network.bus_label, branches.from_bus.tolist()),
            to_bus=map(network.bus_label, branches.to_bus.tolist()),
        )
        writers["alarms"].writerow(["scan", "time", *_ALARM_COLUMNS])

    def add(self, estimate: Estimate) -> None:
        self.scans += 1
        time = _moment(estimate.time)
        by_bus = {name: _cells(getattr(estimate, name)) for name in _BUS_COLUMNS}
        of_scan = {name: _cells([getattr(estimate, name)]) for name in _SCAN_COLUMNS}
        by_branch = {name: _cells(column) for name, column in _flows(estimate).items()}
        self._write("buses", time, self._bus_labels | by_bus)
        self._write("branches", time, self._branch_labels | by_branch)
        self._write("scans", time, of_scan)
        for alarm in estimate.events:
            parts = (getattr(alarm, name, ()) for name in _ALARM_COLUMNS)
            texts = (part if isinstance(part, str) else "; ".join(part) for part in parts)
            when = _moment(alarm.time) if time else ""  # an untimed snapshot has none
            self._writers["alarms"].writerow([self.scans, when, *map(as_text_cell, texts)])

    def _write(self, table: str, time: str, columns: dict[str, list[str]]) -> None:
        if self.scans == 1:
            self._writers[table].writerow(["scan", "time", *columns])
        self._writers[table].writerows(zip(repeat(self.scans), repeat(time), *columns.values()))


@contextmanager
def open_spreadsheets(folder: Path, network: Network) -> Iterator[Spreadsheets]:
    """No file is overwritten, and none is left behind if no scan comes."""
    paths = {table: folder / f"{table}.csv" for table in _TABLES}
    refuse_existing(paths.values())
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Without the byte-order mark, Excel takes the names for a local code page.
            files = {
                table: stack.enter_context(path.open("x", encoding="utf-8-sig", newline=""))
                for table, path in paths.items()
            }
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be written: {error.strerror}") from None
        sheets = Spreadsheets({table: csv.writer(file) for table, file in files.items()}, network)
        try:
            yield sheets
            stack.close()
        except BrokenPipeError:
            raise
        except OSError as error:
            raise Failure(f"{folder}: cannot be written: {error.strerror}") from None
        finally:
            if not sheets.scans:
                stack.close()
                for path in paths.values():
                    path.unlink()


def branch_columns(estimate: Estimate, network: Network) -> dict[str, Any]:
    """The same table for JSON."""
    flows = {name: column.tolist() for name, column in _flows(estimate).items()}
    return {"id": network.branches.ids} | flows


def _flows(estimate: Estimate) -> dict[str, Any]:
    return vars(estimate.flows) | {"closed": estimate.closed[: len(estimate.flows.p_from_mw)]}


def _labels(**columns: Iterable[str]) -> dict[str, list[str]]:
    return {name: [as_text_cell(text) for text in texts] for name, texts in columns.items()}


def _cells(column: Any) -> list[str]:
    """An unknown number is an empty cell."""
    values = np.asarray(column)
    if values.dtype == np.bool_:
        return ["true" if value else "false" for value in values.tolist()]
    return [f"{value:z.{_DIGITS}g}" if math.isfinite(value) else "" for value in values.tolist()]


def _moment(time: float) -> str:
    """ISO 8601 in UTC, or plain seconds."""
    if not is_date(time):
        return _cells([time])[0]
    return datetime.fromtimestamp(time, UTC).isoformat().replace("+00:00", "Z")
