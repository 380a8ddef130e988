"""Log set-up, and the allowance that keeps logs and `rejected` from being flooded."""

import contextlib
import logging
import os
import time
from collections import defaultdict
from typing import Any

import structlog
from structlog.typing import EventDict, Processor

from gridtrackd.config.settings import LogSettings


class Allowance:
    """A token bucket that counts what it turns away."""

    def __init__(self, burst: int, per_s: float) -> None:
        self._burst, self._per_s = burst, per_s
        self._tokens, self._filled_at = float(burst), time.monotonic()
        self._suppressed = 0

    def spend(self) -> int | None:
        """None if there is nothing left; else how many were turned away since the last one."""
        now = time.monotonic()
        self._tokens = min(self._burst, self._tokens + (now - self._filled_at) * self._per_s)
        self._filled_at = now
        if self._tokens < 1:
            self._suppressed += 1
            return None
        self._tokens -= 1
        suppressed, self._suppressed = self._suppressed, 0
        return suppressed


class _Throttle:
    """Each kind of line has its own allowance, so a flood of one hides no other."""

    def __init__(self) -> None:
        self._allowances: dict[str, Allowance] = defaultdict(lambda: Allowance(20, per_s=0.2))

    def __call__(self, _logger: Any, _level: str, line: EventDict) -> EventDict:
        suppressed = self._allowances[line["event"]].spend()
        if suppressed is None:
            raise structlog.DropEvent
        return {**line, "suppressed": suppressed} if suppressed else line


class _Forward(logging.Handler):
    """Brings the libraries' warnings into the same format and under the same limit."""

    def emit(self, record: logging.LogRecord) -> None:
        structlog.get_logger().warning(
            "library message",
            source=record.name,
            text=record.getMessage()[:500],
            error=repr(record.exc_info[1])[:500] if record.exc_info else None,
        )


class _StandardError:
    """A log that cannot be written, as on a full disk, must not stop the estimator."""

    def write(self, line: str) -> None:
        with contextlib.suppress(OSError):
            os.write(2, f"{line}\n".encode(errors="backslashreplace"))

    debug = info = warning = error = critical = write


def configure(settings: LogSettings) -> None:
    """Log to standard error: readable on a terminal, one JSON object a line elsewhere."""
    terminal = os.isatty(2)
    renderer: Processor = structlog.processors.JSONRenderer()
    if settings.format == "text" or (settings.format == "auto" and terminal):
        renderer = structlog.dev.ConsoleRenderer(
            colors=terminal, repr_native_str=True, exception_formatter=structlog.dev.plain_traceback
        )
    structlog.configure(
        processors=[
            _Throttle(),
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            renderer,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(
            logging.getLevelNamesMapping()[settings.level.upper()]
        ),
        logger_factory=lambda *_: _StandardError(),
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_Forward()], force=True)
    logging.captureWarnings(True)
    # paho logs each failed read itself; the link says it once, with the cause.
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)
