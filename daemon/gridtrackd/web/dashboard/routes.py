"""The dashboard's routes, and the state that the page polls."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Protocol

from aiohttp import web

from gridtrack.alarms import Alarm
from gridtrack.errors import InputError
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.results import Estimate, Suspicion
from gridtrackd.config.settings import Settings
from gridtrackd.ingest.commands import Outcome
from gridtrackd.state.history import Frame, History, Unavailable
from gridtrackd.web.dashboard import views
from gridtrackd.web.dashboard.grid import Grid, View
from gridtrackd.web.dashboard.questions import ANSWERS, Question, Scenes
from gridtrackd.web.dashboard.replies import add_assets, as_json

# Only the demo sets this: it lists the buttons that the page shows.
FAULT_BUTTONS = web.AppKey[Callable[[], list[View]]]("fault_buttons")

RECENT_EVENTS = 30
_MOST_ALARMS = 100


class Shown(Protocol):
    """What the dashboard reads from the service."""

    settings: Settings
    network: Network
    points: Points
    history: History
    token: str | None
    last_scan: Estimate | None
    active_alarms: list[Alarm]
    recent_alarms: deque[Alarm]
    recent_commands: deque[Outcome]
    last_suspicion: tuple[Suspicion, float] | None

    @property
    def suspended(self) -> list[str]: ...
    @property
    def broker_connected(self) -> bool: ...
    @property
    def last_reading_at(self) -> float | None: ...
    def subscribe(self, callback: Callable[[Estimate], None]) -> None: ...


def add_routes(app: web.Application, service: Shown) -> None:
    board = _Board(service)
    service.subscribe(board.note)
    add_assets(app)
    app.router.add_get("/dashboard/state", board.state)
    for answer in ANSWERS:
        app.router.add_get(f"/dashboard/{answer.__name__}", partial(board.answer, answer))


class _Board:
    """Shows closed scans only: a tracking estimate mixes two scans, and is not screened."""

    def __init__(self, service: Shown) -> None:
        self._service = service
        self._grid = Grid(service.network, service.points)
        self._scenes = Scenes(self._grid)
        self._scans = 0
        self._scanned_at = 0.0

    def note(self, estimate: Estimate) -> None:
        if estimate is self._service.last_scan:
            self._scans, self._scanned_at = self._scans + 1, time.time()

    async def answer(
        self, answer: Callable[[Question], web.Response], request: web.Request
    ) -> web.Response:
        try:
            return await asyncio.to_thread(answer, self._question(request))
        except InputError as error:
            return as_json({"reason": str(error)}, 400)
        except Unavailable as error:
            return as_json({"reason": str(error)}, 503)

    async def state(self, request: web.Request) -> web.Response:
        service, ask = self._service, self._question(request)
        read_at, active = service.last_reading_at, service.active_alarms
        state: View = {
            "network": ask.grid.revision,
            "revision": f"{ask.grid.revision}-{self._scans}",
            "broker_connected": service.broker_connected,
            "reading_age_s": None if read_at is None else time.time() - read_at,
            "overdue_s": service.settings.estimator.fresh_for_s,
            "takes_commands": service.token is not None,
            "alarm_count": len(active),
            "recent_commands": [
                one.payload() for one in islice(reversed(service.recent_commands), RECENT_EVENTS)
            ],
            "faults": request.app.get(FAULT_BUTTONS, list)(),
        }

        recent = list(islice(reversed(service.recent_alarms), RECENT_EVENTS))

        def completed() -> web.Response:
            state["recent_alarms"] = [views.event_view(ask.grid, alarm) for alarm in recent]
            state["suspicion"] = views.suspicion_view(ask.grid, service.last_suspicion, time.time())
            waiting_first = sorted(active, key=lambda one: bool(one.details.get("acknowledged")))
            state["alarms"] = [views.alarm_view(ask.grid, a) for a in waiting_first[:_MOST_ALARMS]]
            state["suspended"] = views.named_by(ask.grid, point=list(ask.suspended))
            state["suspended_ids"] = ask.suspended
            if ask.query.get("seen") != state["revision"]:
                state["estimate"] = ask.frame and views.frame_view(ask.grid, ask.frame)
            return as_json(state)

        return await asyncio.to_thread(completed)

    def _question(self, request: web.Request) -> Question:
        service, scan = self._service, self._service.last_scan
        if self._grid.network is not service.network:
            self._grid = Grid(service.network, service.points)
            self._scenes = Scenes(self._grid)
        frame = Frame.of(scan, self._scanned_at) if scan else None
        held = self._grid, self._scenes, service.history, scan, frame, service.suspended
        return Question(dict(request.query), *held)
