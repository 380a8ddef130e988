"""The page, its assets, and what it polls."""

import asyncio
import math
import time
import uuid
from collections import deque
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Protocol

from aiohttp import web

from gridtrack.alarms import Alarm
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.results import Estimate, Suspicion
from gridtrackd.config.settings import Settings
from gridtrackd.output.payloads import encode
from gridtrackd.web.dashboard.views import (
    View,
    alarm_view,
    estimate_view,
    network_view,
    suspicion_view,
)

# Only the demo sets this: it lists the buttons that the page shows.
FAULT_BUTTONS = web.AppKey[Callable[[], list[View]]]("fault_buttons")

HISTORY_SCANS = 300
RECENT_ALARMS = 30

_STATIC = Path(__file__).parent / "static"
# Not left to the system's table: some Windows machines call .js plain text.
_CONTENT_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".svg": "image/svg+xml",
    ".txt": "text/plain; charset=utf-8",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Shown(Protocol):
    """What the dashboard reads from the service."""

    settings: Settings
    network: Network
    points: Points
    last_scan: Estimate | None
    recent_alarms: deque[Alarm]
    last_suspicion: tuple[Suspicion, float] | None

    @property
    def broker_connected(self) -> bool: ...
    @property
    def last_reading_at(self) -> float | None: ...
    def subscribe(self, callback: Callable[[Estimate], None]) -> None: ...


def add_routes(app: web.Application, service: Shown) -> None:
    board = _Board(service)
    service.subscribe(board.note)
    app.router.add_get("/dashboard/network", board.network)
    app.router.add_get("/dashboard/state", board.state)
    app.router.add_get("/", _asset)
    for path in _STATIC.rglob("*"):
        if path.suffix in _CONTENT_TYPES and path.suffix != ".html":
            app.router.add_get(f"/{path.relative_to(_STATIC.parent).as_posix()}", _asset)


async def _asset(request: web.Request) -> web.FileResponse:
    name = request.match_info.get_info()["path"]  # the route's own path, never the client's text
    path = _STATIC / "index.html" if name == "/" else _STATIC.parent / name.lstrip("/")
    return web.FileResponse(path, headers=_HEADERS | {"Content-Type": _CONTENT_TYPES[path.suffix]})


def _json(body: bytes) -> web.Response:
    return web.Response(body=body, content_type="application/json", headers=_HEADERS)


class _Board:
    """Shows closed scans only: a tracking estimate mixes two scans, and is not screened."""

    def __init__(self, service: Shown) -> None:
        self._service = service
        self._network: Network | None = None
        self._network_revision = ""
        self._diagram: asyncio.Future[bytes] | None = None
        self._scans = 0
        self._history: deque[tuple[float, float, float, int]] = deque(maxlen=HISTORY_SCANS)

    def note(self, estimate: Estimate) -> None:
        if estimate is not self._service.last_scan:
            return
        self._follow_reload()
        self._scans += 1
        # The chart needs rising times, and a source that starts again may set its clock back.
        while self._history and self._history[-1][0] >= estimate.time:
            self._history.pop()
        alarmed = int(bool(estimate.alarms))
        test = (estimate.objective, estimate.threshold) if estimate.dof else (math.nan, math.nan)
        self._history.append((estimate.time, *test, alarmed))

    def _follow_reload(self) -> Network:
        if self._network is not self._service.network:
            self._network, self._diagram = self._service.network, None
            self._network_revision = uuid.uuid4().hex  # also tells an open page of a restart
        return self._service.network

    async def network(self, _: web.Request) -> web.Response:
        network = self._follow_reload()
        if self._diagram is None:  # laid out when first asked for, so an unwatched daemon never is
            revision = {"revision": self._network_revision}
            drawing = asyncio.to_thread(lambda: encode(network_view(network) | revision))
            self._diagram = asyncio.ensure_future(drawing)
        return _json(await asyncio.shield(self._diagram))

    async def state(self, request: web.Request) -> web.Response:
        service, network = self._service, self._follow_reload()
        points, scan, read_at = service.points, service.last_scan, service.last_reading_at
        recent = islice(reversed(service.recent_alarms), RECENT_ALARMS)
        state: View = {
            "network": self._network_revision,
            "revision": f"{self._network_revision}-{self._scans}",
            "broker_connected": service.broker_connected,
            "reading_age_s": None if read_at is None else time.time() - read_at,
            "overdue_s": service.settings.estimator.fresh_for_s,
            "recent_alarms": [alarm_view(alarm) for alarm in recent],
            "suspicion": suspicion_view(service.last_suspicion, time.time()),
            "faults": request.app.get(FAULT_BUTTONS, list)(),
        }
        if request.query.get("seen") == state["revision"]:
            return _json(encode(state))
        state["history"] = list(self._history)

        def with_estimate() -> bytes:
            return encode(state | {"estimate": scan and estimate_view(network, points, scan)})

        return _json(await asyncio.to_thread(with_estimate))
