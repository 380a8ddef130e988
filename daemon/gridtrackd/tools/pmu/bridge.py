"""Publishes what the units measure on the daemon's standard topics."""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import Awaitable
from functools import partial
from typing import Any

from gridtrackd.config.inputs import PmuSettings
from gridtrackd.config.settings import Settings
from gridtrackd.mqtt.connection import Connection
from gridtrackd.output.payloads import encode
from gridtrackd.output.sizing import batches
from gridtrackd.tools.foreground import with_broker
from gridtrackd.tools.pmu.alignment import Aligner, Instant
from gridtrackd.tools.pmu.channels import Sample
from gridtrackd.tools.pmu.client import Unit

_MOST_WAITING = 100  # instants; older phasors are of no use to a live estimate
_BAD = {"value": None, "quality": "bad"}


class Bridge:
    def __init__(self, settings: Settings) -> None:
        self.sent = self.dropped = 0  # instants
        self._settings = settings
        self._aligner = Aligner()
        self._ready: deque[Instant] = deque(maxlen=_MOST_WAITING)
        self._positions: dict[str, tuple[bool | None, float]] = {}  # and since when
        self._unsent_switches: set[str] = set()
        self._changed = asyncio.Event()

    async def run(self) -> None:
        """Until cancelled, or if there is no broker to begin with."""
        jobs = [
            Unit(source, partial(self._take, stream, source)).run()
            for stream, source in enumerate(self._settings.pmu)
        ]
        sending = with_broker(self._settings.mqtt, self._send, outage_patience_s=math.inf)
        await _until_one_fails(*jobs, sending)

    def _take(self, stream: int, source: PmuSettings, sample: Sample | None) -> None:
        now = asyncio.get_running_loop().time()
        if sample is None:
            self._aligner.drop(stream)
        else:
            heard = sample.values
            values = {point: heard[name] for point, name in source.points.items() if name in heard}
            self._aligner.add(stream, sample.time, values, now + source.wait_s)
            for switch, name in source.switches.items():
                if name in heard:
                    self._note_position(switch, heard[name], sample.time)
        self._gather(now)
        self._changed.set()

    def _note_position(self, switch: str, bit: float, time: float) -> None:
        closed = None if math.isnan(bit) else bool(bit)
        if switch not in self._positions or self._positions[switch][0] != closed:
            self._positions[switch] = closed, time
            self._unsent_switches.add(switch)

    def _gather(self, now: float) -> None:
        for instant in self._aligner.pop_ready(now):
            self.dropped += len(self._ready) == _MOST_WAITING
            self._ready.append(instant)

    async def _send(self, client: Connection) -> None:
        self._unsent_switches = set(self._positions)  # the last ones may not have arrived
        # Nothing is subscribed, so the second only ever raises, when the connection ends.
        await _until_one_fails(self._send_all(client), anext(client.messages))

    async def _send_all(self, client: Connection) -> None:
        prefix, clock = self._settings.mqtt.prefix, asyncio.get_running_loop().time
        while True:
            self._changed.clear()
            self._gather(clock())
            while self._unsent_switches:
                closed, time = self._positions[switch := self._unsent_switches.pop()]
                position = encode({"closed": closed, "time": time})
                await client.publish(f"{prefix}/switch/{switch}", position, qos=1)
            if self._ready:
                instant = self._ready.popleft()
                values: dict[str, Any] = {
                    point: _BAD if math.isnan(value) else value
                    for point, value in instant.values.items()
                }
                for payload in batches(values, instant.time):
                    await client.publish(f"{prefix}/measurement", payload)
                self.sent += 1
                continue
            due_at = self._aligner.due_at
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(due_at if due_at < math.inf else None):
                    await self._changed.wait()


async def _until_one_fails(*jobs: Awaitable[object]) -> None:
    """Unlike a task group, this raises the error itself."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
