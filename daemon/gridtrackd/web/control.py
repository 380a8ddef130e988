"""Commands over HTTP: the one route that changes anything, and its guard."""

import asyncio
import hmac
import time
from collections.abc import Awaitable
from typing import Protocol

import structlog
from aiohttp import web

from gridtrackd.ingest.commands import MOST_COMMAND_BYTES, Command, Outcome, parse_command
from gridtrackd.output.logs import Allowance
from gridtrackd.web.routes import json_response

log = structlog.get_logger()

_PATIENCE_S = 20.0


class Controlled(Protocol):
    token: str | None

    def why_not_commanded(self) -> str | None: ...
    def command(self, command: Command) -> Awaitable[Outcome]: ...


def add_routes(app: web.Application, service: Controlled) -> None:
    """Without a token there are none, so the daemon's HTTP can only be read."""
    if service.token is None:
        return
    token, complaints = service.token.encode(), Allowance(burst=10, per_s=1)

    def refusal(request: web.Request) -> web.Response | None:
        if not (problem := _why_forbidden(request, token)):
            return None
        if complaints.spend() is not None:
            log.warning("command refused", reason=problem[1], peer=request.remote)
        return _refused(*problem)

    async def check_token(request: web.Request) -> web.Response:
        return refused if (refused := refusal(request)) is not None else json_response({"ok": True})

    async def command(request: web.Request) -> web.Response:
        if (refused := refusal(request)) is not None:
            return refused
        if request.content_type != "application/json":
            return _refused(415, "send the command as application/json")
        if not 0 < (request.content_length or 0) <= MOST_COMMAND_BYTES:
            return _refused(
                413, f"a command has a stated length, of 1 to {MOST_COMMAND_BYTES} bytes"
            )
        parsed = parse_command(await request.read(), time.time(), "http")
        if problem := service.why_not_commanded():
            return _refused(503, problem)
        try:
            outcome = await asyncio.wait_for(asyncio.shield(service.command(parsed)), _PATIENCE_S)
        except TimeoutError:
            return _refused(504, "the estimator is busy; the command waits its turn")
        status = 400 if parsed.problem else 409 if outcome.reason else 200
        return json_response(outcome.payload(), status)

    app.router.add_get("/dashboard/token", check_token)
    app.router.add_post("/command", command)


def _why_forbidden(request: web.Request, token: bytes) -> tuple[int, str] | None:
    # The token travels in a header that a browser never adds by itself, and that another site's
    # page may send only after asking, which is never granted. This is a second lock.
    if request.headers.get("Sec-Fetch-Site", "same-origin") not in ("same-origin", "none"):
        return 403, "commands are not taken from another site's page"
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    is_right = hmac.compare_digest(given.strip().encode(errors="replace"), token)
    if scheme.lower() != "bearer" or not is_right:
        return 401, "the token is missing or wrong"
    return None


def _refused(status: int, reason: str) -> web.Response:
    response = json_response({"ok": False, "reason": reason}, status)
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response
