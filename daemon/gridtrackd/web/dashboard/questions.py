"""What the page asks when someone clicks. Each answer is worked out off the event loop."""

import math
import sys
import threading
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache, partial
from typing import NamedTuple, cast, get_args

import numpy as np
from aiohttp import web

from gridtrack.errors import InputError
from gridtrack.results import Estimate
from gridtrackd.state.history import Frame, History, Table
from gridtrackd.web.dashboard import elements, scenes, station, tables, trends, views
from gridtrackd.web.dashboard.grid import Grid, View
from gridtrackd.web.dashboard.replies import as_csv, as_json

_MOST_LESSONS = 200
_KEPT_SCENES = 32


class Scenes:
    """Laid out once each, and one at a time: a large network takes seconds."""

    def __init__(self, grid: Grid) -> None:
        self._lock = threading.Lock()
        self._overview = lru_cache(partial(scenes.overview, grid))
        self._near = lru_cache(_KEPT_SCENES)(lambda at: scenes.neighbourhood(grid, np.array(at)))

    def overview(self, as_map: bool) -> View:
        with self._lock:
            return self._overview(as_map)

    def neighbourhood(self, buses: list[int]) -> View:
        return self._near(tuple(buses))


class Question(NamedTuple):
    """A query, and the daemon as it stood when that came."""

    query: Mapping[str, str]
    grid: Grid
    scenes: Scenes
    history: History
    scan: Estimate | None
    frame: Frame | None
    suspended: Collection[str]

    def number(self, key: str, default: float | None = None) -> float:
        try:
            value = float(self.query[key]) if default is None or key in self.query else default
        except (KeyError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{key}: give a number")
        return value

    def buses(self, key: str) -> list[int]:
        texts, count = self.query[key].split(",")[: scenes.MOST_SEEDS], len(self.grid.network.buses)
        if not all(text.isdecimal() and len(text) < 10 and int(text) < count for text in texts):
            raise InputError(f"{key}: give the places of buses in the network, from 0")
        return list(map(int, texts))

    def table(self) -> Table:
        if (kind := self.query.get("kind")) not in get_args(Table):
            raise InputError(f"kind: give one of {', '.join(get_args(Table))}")
        return cast(Table, kind)

    def element(self) -> tuple[Table, int]:
        """A branch's built-in switch is shown as the branch."""
        index = self.grid.find(table := self.table(), self.query.get("id", ""))
        is_built_in = table == "switch" and index < len(self.grid.network.branches)
        return "branch" if is_built_in else table, index

    def stored_frame(self) -> Frame | None:
        time = self.number("at")
        with self.history.archive() as archive:
            if self.query.get("step") == "later":
                time = archive.next_time(time) or time
            elif self.query.get("step") == "earlier":
                time = math.nextafter(time, 0)
            return archive.frame_at(time, self.grid.layout)

    @property
    def wants_csv(self) -> bool:
        return self.query.get("format") == "csv"


def network(ask: Question) -> web.Response:
    return as_json(views.network_view(ask.grid))


def scene(ask: Question) -> web.Response:
    if "station" in ask.query:
        return as_json(station.opened(ask.grid, ask.grid.node[ask.buses("station")[0]]))
    if "around" in ask.query:
        return as_json(ask.scenes.neighbourhood(ask.buses("around")))
    return as_json(ask.scenes.overview(as_map="schematic" not in ask.query))


def search(ask: Question) -> web.Response:
    return as_json(elements.search(ask.grid, ask.query.get("text", "")))


def element(ask: Question) -> web.Response:
    return as_json(elements.element_view(ask.grid, *ask.element()))


def past(ask: Question) -> web.Response:
    if (frame := ask.stored_frame()) is None:
        raise InputError("the history is empty")
    alarms = [views.alarm_view(ask.grid, alarm) for alarm in frame.alarms]
    return as_json({"estimate": views.frame_view(ask.grid, frame), "alarms": alarms})


def table(ask: Question) -> web.Response:
    is_past = "at" in ask.query
    if (frame := ask.stored_frame() if is_past else ask.frame) is None:
        raise InputError("no scan has closed yet")
    sheet = tables.sheet(ask.grid, ask.table(), frame, () if is_past else ask.suspended)
    sort, text = ask.query.get("sort", "id"), ask.query.get("text", "")
    rows = sheet.rows(ask.grid, sort.removeprefix("-"), sort.startswith("-"), text)
    if ask.wants_csv:
        return as_csv(tables.table_rows(sheet, rows), f"{sheet.table}-table.csv")
    return as_json(tables.table_view(ask.grid, sheet, rows))


def trend(ask: Question) -> web.Response:
    """Of J, unless an element is named. It ends at the newest scan, or has `at` in its middle."""
    span_s, most = ask.number("span_s", 3600), sys.maxsize if ask.wants_csv else trends.CHART_SCANS
    chosen = ask.element() if "kind" in ask.query else None
    with ask.history.archive() as archive:
        present = archive.present()
        middle = ask.number("at", present or 0)
        end = min(middle + span_s / 2, max(middle, present or 0))
        if chosen:
            view = trends.trend_view(ask.grid, archive, chosen, end - span_s, end, most)
        else:
            view = trends.objective_view(archive, end - span_s, end, most)
    if ask.wants_csv:
        return as_csv(
            trends.trend_rows(view), f"{chosen[0] if chosen else 'objective'}-history.csv"
        )
    return as_json(view | {"present": present})


def learned(ask: Question) -> web.Response:
    lessons = ask.scan.learned[:_MOST_LESSONS] if ask.scan else []
    return as_json(
        [
            one._asdict()
            | {
                "named": views.named_by(
                    ask.grid, point=one.points, branch=one.branches, bus=one.buses
                )
            }
            for one in lessons
        ]
    )


ANSWERS: tuple[Callable[[Question], web.Response], ...] = (
    network, scene, search, element, past, table, trend, learned,
)  # fmt: skip
