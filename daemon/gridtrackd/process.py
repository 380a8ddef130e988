"""The daemon as a process: logs, signals and the exit status."""

import asyncio
import contextlib
import os
import signal
import sys
import threading
from pathlib import Path

import structlog

from gridtrack.errors import InputError
from gridtrackd.config.settings import ignored_variables, load_settings
from gridtrackd.engine.threads import THREAD_NAME
from gridtrackd.mqtt import client as mqtt_client
from gridtrackd.output import logs
from gridtrackd.service import Service
from gridtrackd.state.file import StateUnavailable

log = structlog.get_logger()


def serve(config_path: str | Path) -> int:
    """Run as a process, with logs and signals, and return the exit status."""
    try:
        settings = load_settings(config_path)
        logs.configure(settings.log)
        for remark in ignored_variables():
            log.warning(remark)
        with mqtt_client.runner() as runner:
            runner.run(_run_with_signals(Service(settings, config_path=config_path)))
        status = 0
    except InputError as error:
        print(error, file=sys.stderr)
        status = 2
    except StateUnavailable as error:  # not 2, so that a supervisor tries again
        print(error, file=sys.stderr)
        status = 1
    except Exception:
        log.exception("stopped by an internal error")
        status = 1
    for thread in threading.enumerate():
        if thread.name == THREAD_NAME:
            thread.join(0.2)
            if thread.is_alive():  # still compiling, or stuck: unloading LLVM under it would crash
                sys.stderr.flush()
                os._exit(status)
    return status


async def _run_with_signals(service: Service) -> None:
    loop = asyncio.get_running_loop()
    actions = {"SIGTERM": service.stop, "SIGINT": service.stop, "SIGHUP": service.reload}
    for name, action in actions.items():
        with contextlib.suppress(AttributeError, NotImplementedError):  # Windows has Ctrl-C only
            loop.add_signal_handler(getattr(signal, name), action)
    await service.run()
