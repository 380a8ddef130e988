"""Numerical work beside the event loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

THREAD_NAME = "gridtrack-worker"

T = TypeVar("T")


def in_thread(call: Callable[[], T]) -> asyncio.Future[T]:
    """Unlike an executor's, this thread cannot keep a stopping process alive."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name=THREAD_NAME, daemon=True).start()
    return asyncio.wrap_future(future)


async def first_of(*awaited: asyncio.Future[Any] | asyncio.Event) -> None:
    waits = [asyncio.create_task(one.wait()) for one in awaited if isinstance(one, asyncio.Event)]
    futures = [one for one in awaited if isinstance(one, asyncio.Future)]
    try:
        await asyncio.wait([*waits, *futures], return_when=asyncio.FIRST_COMPLETED)
    finally:
        for wait in waits:
            wait.cancel()
