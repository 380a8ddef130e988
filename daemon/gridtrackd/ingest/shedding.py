"""Keeping up with a flood of batches, which would otherwise pile up unseen at the broker.

Under overload the worker takes one round of readings at a time and leaves the rest of the interval
to the event loop, which sheds a superseded batch for a fifth of the cost of decoding it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np

from gridtrack.arrays import Bools
from gridtrackd.config.settings import Settings
from gridtrackd.ingest.events import Batch, Message
from gridtrackd.ingest.fields import Refused, read_time

_ROUND_S = 0.1
_MOST_HELD = 1000
_MOST_HELD_BYTES = 32_000_000


def newest_of_each_point(backlog: Batch, point_count: int) -> Bools:
    point, stamp = backlog.readings.point, backlog.readings.time
    stamp = np.where(np.isnan(stamp), backlog.arrival, stamp)
    newest = np.full(point_count, -np.inf)
    np.maximum.at(newest, point, stamp)
    candidates = np.flatnonzero(stamp == newest[point])
    last = np.full(point_count, -1)
    np.maximum.at(last, point[candidates], candidates)
    kept = np.zeros(len(backlog), np.bool_)
    kept[last[last >= 0]] = True
    return kept


class Rounds:
    """Overload lasts while more arrives in a round than the worker could take in that time."""

    def __init__(self, now: float) -> None:
        self.arrived = 0  # readings
        self.worked = 0
        self.busy_s = 0.0
        self._started = now

    def left_s(self, now: float) -> float:
        return self._started + _ROUND_S - now

    def still_overloaded(self, now: float) -> bool:
        return self.arrived * self.busy_s > self.worked * (now - self._started)

    def begin(self, now: float) -> None:
        self.arrived, self._started = 0, now


class _Envelope(msgspec.Struct):
    values: msgspec.Raw
    time: float | str | None = None
    sigma: None = None
    quality: None = None


class _Held(NamedTuple):
    message: Message
    time: float


_decode_envelope = msgspec.json.Decoder(_Envelope).decode


class Skimmer:
    """Holds, undecoded, the newest of the plain batches that have the very same ids."""

    def __init__(self, settings: Settings, setting_ids: Iterable[str]) -> None:
        self._setting_ids = {name.encode() for name in setting_ids}
        self._topic = f"{settings.mqtt.prefix}/measurement"
        self._limits = settings.limits
        self._held: dict[bytes, _Held] = {}
        self._bytes = 0

    @property
    def first_arrival(self) -> float | None:
        return next((entry.message.arrival for entry in self._held.values()), None)

    def hold(self, message: Message) -> int | None:
        """How many readings that sheds; None if the message has to be decoded instead."""
        if (
            message.topic != self._topic
            or message.retained
            or len(message.payload) > self._limits.payload_bytes
            or len(self._held) >= _MOST_HELD
            or self._bytes >= _MOST_HELD_BYTES
        ):
            return None
        try:
            envelope = _decode_envelope(message.payload)
            time = message.arrival
            if envelope.time is not None:
                time = read_time(envelope.time, time + self._limits.future_s)
        except (ValueError, RecursionError, Refused):
            return None
        values = bytes(envelope.values)
        # Anything but a flat object of numbers might not replace the batch before it.
        if values.rfind(b"{") != 0 or any(mark in values for mark in (b"\\", b"[", b"null")):
            return None
        if values.count(b",") >= self._limits.batch_readings:
            return None
        ids = values.split(b'"')[1::2]
        key = b'"'.join(ids)
        former = self._held.get(key)
        if former is None and not self._setting_ids.isdisjoint(ids):
            return None
        if former is None or time >= former.time:
            self._bytes += len(message.payload) - (len(former.message.payload) if former else 0)
            self._held.pop(key, None)  # to the back, where its arrival belongs
            self._held[key] = _Held(message, time)
        return len(ids) if former else 0

    def release(self) -> list[Message]:
        held, self._held, self._bytes = self._held, {}, 0
        return [entry.message for entry in held.values()]
