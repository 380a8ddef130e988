"""The read-only HTTP routes: health, metrics, active alarms and residuals."""

import asyncio
import os
import socket
from typing import Any, Protocol

import numpy as np
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from gridtrack.alarms import Alarm
from gridtrack.errors import InputError
from gridtrack.model.points import Points
from gridtrack.results import Estimate
from gridtrackd.config.settings import HttpSettings
from gridtrackd.output.metrics import Metrics
from gridtrackd.output.payloads import SCHEMA, alarm_payload, encode

_MOST_RESIDUALS = 10_000


class Observed(Protocol):
    metrics: Metrics
    points: Points
    last_scan: Estimate | None
    active_alarms: list[Alarm]

    def why_unhealthy(self) -> str | None: ...
    def why_not_ready(self) -> str | None: ...


def add_routes(app: web.Application, service: Observed) -> None:
    async def healthz(_: web.Request) -> web.Response:
        return _verdict(service.why_unhealthy())

    async def readyz(_: web.Request) -> web.Response:
        return _verdict(service.why_not_ready())

    async def metrics(_: web.Request) -> web.Response:
        body = generate_latest(service.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def alarms(_: web.Request) -> web.Response:
        active = service.active_alarms
        return await asyncio.to_thread(
            lambda: json_response([alarm_payload(alarm) for alarm in active])
        )

    async def residuals(request: web.Request) -> web.Response:
        query = dict(request.query)
        return await asyncio.to_thread(_residuals, service.last_scan, service.points, query)

    for handler in (healthz, readyz, metrics, alarms, residuals):
        app.router.add_get(f"/{handler.__name__}", handler)


async def listen(runner: web.AppRunner, settings: HttpSettings) -> int:
    """Start serving, and return the port."""
    try:
        await web.TCPSite(runner, settings.host, settings.port).start()
    except (OSError, ValueError) as error:
        cause = str(error)
        if isinstance(error, OSError) and error.errno and not isinstance(error, socket.gaierror):
            cause = os.strerror(error.errno)
        raise InputError(
            f"[http] cannot listen on {settings.host}:{settings.port}: {cause}; "
            "change [http] host or port (0 takes any free port)"
        ) from None
    return int(runner.addresses[0][1])


def json_response(payload: Any, status: int = 200) -> web.Response:
    return web.Response(body=encode(payload), status=status, content_type="application/json")


def _verdict(problem: str | None) -> web.Response:
    return (
        json_response({"ok": False, "reason": problem}, 503)
        if problem
        else json_response({"ok": True})
    )


def _residuals(scan: Estimate | None, points: Points, query: dict[str, str]) -> web.Response:
    worst = query.get("worst", "20")
    if query.keys() - {"id", "worst"} or not (
        worst.isdecimal() and len(worst) < 10 and 1 <= int(worst) <= _MOST_RESIDUALS
    ):
        return json_response(
            {"error": f"ask for ?id=POINT, or ?worst=N up to {_MOST_RESIDUALS}"}, 400
        )
    if "id" in query and query["id"] not in points.index:
        return json_response({"error": f"unknown point {query['id']!r}"}, 404)
    if scan is None:
        return json_response({"error": "no scan has closed yet"}, 503)
    columns = vars(scan.residuals)
    if "id" in query:
        chosen = [points.index[query["id"]]]
    else:
        chosen = np.argsort(-np.abs(scan.residuals.normalized))[: int(worst)].tolist()  # NaN last
    rows = [
        {"id": points.ids[point]} | {name: column[point] for name, column in columns.items()}
        for point in chosen
    ]
    return json_response({"schema": SCHEMA, "time": scan.time, "residuals": rows})
