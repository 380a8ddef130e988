"""For commands that run until they are stopped: signals, and a connection that comes back."""

import asyncio
import contextlib
import signal
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

import aiomqtt

from gridtrackd.config.settings import MqttSettings
from gridtrackd.mqtt import client as mqtt_client
from gridtrackd.mqtt.connection import Connection, Receiver
from gridtrackd.tools.terminal import Failure, note

FIRST_PATIENCE_S = 5.0  # for a broker that was started at the same moment
OUTAGE_PATIENCE_S = 60.0
_RETRY_S = 0.25


def run_until_stopped(work: Coroutine[Any, Any, None]) -> None:
    """Run `work` to its end, or cancel it at Ctrl-C or SIGTERM and let it clean up."""

    async def cancellable() -> None:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):  # on Windows the runner takes Ctrl-C
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        await task

    with (
        contextlib.suppress(asyncio.CancelledError, KeyboardInterrupt),
        mqtt_client.runner() as runner,
    ):
        runner.run(cancellable())


async def with_broker(
    settings: MqttSettings,
    work: Callable[[Connection], Awaitable[None]],
    receiver: Receiver | None = None,
    outage_patience_s: float = OUTAGE_PATIENCE_S,
) -> None:
    """Call `work` with a connected client, and again with a new one if the connection drops."""
    clock = asyncio.get_running_loop().time
    give_up_at = clock() + FIRST_PATIENCE_S
    while True:
        connected_at = None
        try:
            async with mqtt_client.connect(settings, receiver=receiver) as client:
                connected_at = clock()
                return await work(client)
        except aiomqtt.MqttError as error:
            problem = mqtt_client.explain(error, settings)
            # A broker that takes the connection and then refuses the work is not an outage.
            if connected_at is not None and clock() - connected_at > 2 * _RETRY_S:
                note(f"{problem}; reconnecting")
                give_up_at = clock() + outage_patience_s
            elif clock() > give_up_at:
                hint = ["If this machine has no broker, `gridtrack broker` starts one."]
                raise Failure(problem, *(hint if "Connection refused" in problem else [])) from None
        await asyncio.sleep(_RETRY_S)
