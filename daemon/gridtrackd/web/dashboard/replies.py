"""The page's files, and answers as JSON or CSV, all under one set of protective headers."""

import csv
import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from aiohttp import web

from gridtrack.formats.tables.sheet import as_text_cell
from gridtrackd.output.payloads import encode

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


def add_assets(app: web.Application) -> None:
    app.router.add_get("/", _asset)
    for path in _STATIC.rglob("*"):
        if path.suffix in _CONTENT_TYPES and path.suffix != ".html":
            app.router.add_get(f"/{path.relative_to(_STATIC.parent).as_posix()}", _asset)


async def _asset(request: web.Request) -> web.FileResponse:
    name = request.match_info.get_info()["path"]  # the route's own path, never the client's text
    path = _STATIC / "index.html" if name == "/" else _STATIC.parent / name.lstrip("/")
    return web.FileResponse(path, headers=_HEADERS | {"Content-Type": _CONTENT_TYPES[path.suffix]})


def as_json(payload: Any, status: int = 200) -> web.Response:
    body = encode(payload)
    return web.Response(body=body, status=status, content_type="application/json", headers=_HEADERS)


def as_csv(rows: Iterable[Iterable[Any]], file_name: str) -> web.Response:
    """With a byte-order mark, without which a spreadsheet misreads names."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    headers = _HEADERS | {"Content-Disposition": f'attachment; filename="{file_name}"'}
    body = text.getvalue().encode("utf-8-sig")
    return web.Response(body=body, content_type="text/csv", charset="utf-8", headers=headers)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.7g}" if math.isfinite(value) else ""
    return as_text_cell(value) if isinstance(value, str) else value
