"""A scan as the history keeps it: its columns end to end in one blob, and a summary beside it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from gridtrack.alarms import Alarm
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.results import Estimate
from gridtrackd.output.times import calendar_time

Table = Literal["bus", "branch", "switch", "point"]
Column = NDArray[Any]

# Seven digits are more than any meter has, at half the size.
_NUMBER, _FLAG = "<f4", "?"
# By each column's path in an `Estimate`. Stored layouts list their own, so this may grow.
_COLUMNS: dict[str, tuple[Table, str]] = {
    "vm_pu": ("bus", _NUMBER),
    "vm_std_pu": ("bus", _NUMBER),
    "va_deg": ("bus", _NUMBER),
    "p_mw": ("bus", _NUMBER),
    "q_mvar": ("bus", _NUMBER),
    "flows.p_from_mw": ("branch", _NUMBER),
    "flows.q_from_mvar": ("branch", _NUMBER),
    "flows.p_to_mw": ("branch", _NUMBER),
    "flows.q_to_mvar": ("branch", _NUMBER),
    "flows.i_from_a": ("branch", _NUMBER),
    "flows.i_to_a": ("branch", _NUMBER),
    "flows.loading_percent": ("branch", _NUMBER),
    "residuals.measured": ("point", _NUMBER),
    "residuals.estimated": ("point", _NUMBER),
    "residuals.normalized": ("point", _NUMBER),
    "energised": ("bus", _FLAG),
    "rests_on_pseudo": ("bus", _FLAG),
    "closed": ("switch", _FLAG),
    "residuals.used": ("point", _FLAG),
}
_NAMES = {path.rpartition(".")[2]: column for path, column in _COLUMNS.items()}
_columns_of = attrgetter(*_COLUMNS)


def scan_time(scan: Estimate, now: float) -> float:
    """An alarm on silence is later than the newest reading."""
    return calendar_time(max([scan.time, *(event.time for event in scan.events)]), now)


class Summary(msgspec.Struct, frozen=True):
    settled: bool
    observable: bool
    objective: float
    threshold: float
    dof: int
    notes: list[str]


class Frame(NamedTuple):
    time: float
    summary: Summary
    columns: Mapping[str, Column]
    alarms: list[Alarm]  # active

    @classmethod
    def of(cls, scan: Estimate, now: float) -> "Frame":
        summary = Summary(
            bool(scan.settled),
            bool(scan.observable),
            float(scan.objective),
            float(scan.threshold),
            int(scan.dof),
            scan.notes,
        )
        columns = dict(zip(_NAMES, _columns_of(scan), strict=True))
        return cls(scan_time(scan, now), summary, columns, scan.alarms)


@dataclass(frozen=True)
class Layout:
    """What a frame's blob holds. Frames are read by id, so the grid's files may have changed."""

    ids: dict[Table, tuple[str, ...]]
    columns: dict[str, tuple[Table, str]]  # in the blob's order, with NumPy's code for the type

    @classmethod
    def of(cls, network: Network, points: Points) -> "Layout":
        ids: dict[Table, tuple[str, ...]] = {
            "bus": network.buses.ids[network.buses.listed],
            "branch": network.branches.ids,
            "switch": network.switch_ids,
            "point": points.ids,
        }
        return cls(ids, _NAMES)

    @cached_property
    def index(self) -> dict[Table, dict[str, int]]:
        return {table: {one: n for n, one in enumerate(ids)} for table, ids in self.ids.items()}

    @cached_property
    def _starts(self) -> dict[str, int]:
        sizes = [len(self.ids[t]) * np.dtype(code).itemsize for t, code in self.columns.values()]
        return dict(zip(self.columns, np.cumsum([0, *sizes[:-1]]).tolist(), strict=True))

    @cached_property
    def _runs(self) -> list[tuple[str, list[str]]]:
        """Neighbouring columns of one type, which are converted in one call."""
        runs = groupby(self.columns, lambda name: self.columns[name][1])
        return [(code, list(names)) for code, names in runs]

    def pack(self, columns: Mapping[str, Column]) -> bytes:
        with np.errstate(over="ignore"):  # a wild reading is kept as infinity
            runs = [
                np.concatenate([columns[name] for name in names], dtype=code).data
                for code, names in self._runs
            ]
        return b"".join(runs)

    def unpack(self, blob: bytes, wanted: "Layout") -> dict[str, Column]:
        """The columns in the order of `wanted`. What this layout lacks is NaN or false."""
        rows = {
            table: np.array([self.index[table].get(one, -1) for one in ids], np.int64)
            for table, ids in wanted.ids.items()
            if ids != self.ids[table]
        }
        columns = {}
        for name, (table, code) in wanted.columns.items():
            blank = np.full(len(wanted.ids[table]), np.nan if code == _NUMBER else False)
            if name not in self.columns or not self.ids[table]:
                columns[name] = blank
                continue
            stored = np.frombuffer(blob, code, len(self.ids[table]), self._starts[name])
            if table in rows:
                stored = np.where(rows[table] < 0, blank, stored[rows[table]])
            columns[name] = stored.astype(blank.dtype)
        return columns

    def locate(self, column: str, element_id: str) -> tuple[int, np.dtype[Any]] | None:
        """Where one value starts in a blob, and its type."""
        if column not in self.columns:
            return None
        table, code = self.columns[column]
        if (row := self.index[table].get(element_id)) is None:
            return None
        return self._starts[column] + row * np.dtype(code).itemsize, np.dtype(code)
