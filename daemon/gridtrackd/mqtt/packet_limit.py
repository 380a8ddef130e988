"""The largest packet that the broker takes, and how outputs are made to fit it."""

import asyncio
import math
from typing import Any

import msgspec
import structlog

from gridtrackd.config.settings import SMALLEST_PACKET_BYTES, MqttSettings
from gridtrackd.mqtt.connection import Connection
from gridtrackd.output.payloads import Payload, _fitted, encode, join_table

log = structlog.get_logger()

Messages = list[tuple[str, bytes]]  # topics below the prefix, and payloads

_FRAMING_BYTES = 10  # the fixed header, the topic's length, a packet id and empty properties
_LONGEST_TOPIC = "/estimate/branches/part/99999"
_LOSSES_TO_BLAME_THE_SIZE = 2  # one can be chance
_TABLES = {"estimate/branches": "branch", "estimate": "bus"}


class PacketLimit:
    """The least of the config's, of what an MQTT 5 broker states, and of what one has shown.

    An MQTT 3.1.1 broker states nothing, and hangs up on a packet that is too large.
    """

    def __init__(self, settings: MqttSettings) -> None:
        self.fatal_bytes = 0  # the size of a packet that the last connection ended on
        self._prefix = settings.prefix
        self._believed_bytes = self._packet_bytes = settings.max_packet_bytes
        self._largest_sent = self._largest_taken = 0
        self._losses = 0
        self._grew = asyncio.Event()

    @property
    def payload_bytes(self) -> int:
        return self._packet_bytes - self._size(_LONGEST_TOPIC, b"")

    def begin(self, client: Connection) -> None:
        self._packet_bytes = int(min(self._believed_bytes, client.most_packet_bytes))
        self._largest_sent = self._largest_taken = SMALLEST_PACKET_BYTES

    def admits(self, topic: str, payload: bytes) -> bool:
        """Ask just before sending."""
        if (size := self._size(f"/{topic}", payload)) > self._packet_bytes:
            return False
        if size > self._largest_sent:
            self._largest_sent = size
            self._grew.set()
        return True

    async def watch(self, client: Connection) -> None:
        """Learn which sizes the broker survives, until the connection ends."""
        try:
            while True:
                await self._grew.wait()
                self._grew.clear()
                size = self._largest_sent
                await client.round_trip(self._prefix)
                self._largest_taken = size
        finally:
            is_suspect = self._largest_sent > self._largest_taken
            self.fatal_bytes = self._largest_sent if is_suspect else 0

    def note_loss(self) -> None:
        self._losses = self._losses + 1 if self.fatal_bytes else 0
        if self._losses >= _LOSSES_TO_BLAME_THE_SIZE:
            self._believed_bytes = max(self.fatal_bytes // 2, SMALLEST_PACKET_BYTES)
            log.error(
                "the broker hangs up on large packets; set [mqtt] max_packet_bytes to its limit",
                failed_bytes=self.fatal_bytes,
                now_trying_bytes=self._believed_bytes,
            )
        self.fatal_bytes = 0

    def _size(self, topic: str, payload: bytes) -> int:
        return _FRAMING_BYTES + len(f"{self._prefix}{topic}".encode()) + len(payload)


def refit(messages: Messages, most_bytes: int) -> Messages:
    """Tables in more parts, and other payloads with shorter lists. Some may still be too large."""
    fitted: Messages = []
    for topic, table in _TABLES.items():
        own = {name: data for name, data in messages if name.partition("/part/")[0] == topic}
        if any(len(data) > most_bytes for data in own.values()):
            heard = {name: msgspec.json.decode(data) for name, data in own.items()}
            if whole := join_table(topic, heard, table):
                fitted += _in_parts(topic, whole, table, most_bytes)
                continue
        fitted += own.items()
    for name, data in messages:
        if name.partition("/part/")[0] not in _TABLES:
            fitted.append((name, shortened(data, most_bytes)))
    return fitted


def shortened(data: bytes, most_bytes: int) -> bytes:
    if len(data) <= most_bytes:
        return data
    document = msgspec.json.decode(data)
    if not isinstance(document, list):
        return encode(_fitted(document, most_bytes))
    total = len(document) + document[-1].get("more_alarms", 0)
    share = max(most_bytes // len(document), SMALLEST_PACKET_BYTES) // 2
    alarms = [_fitted(alarm, share) for alarm in document]
    while len(data := encode(alarms)) > most_bytes and len(alarms) > 1:
        alarms = alarms[: len(alarms) // 2]
        alarms[-1]["more_alarms"] = total - len(alarms)
    return data


def _in_parts(topic: str, whole: Payload, table: str, most_bytes: int) -> Messages:
    columns: dict[str, list[Any]] = whole.pop(table)
    header, rows = _fitted(whole, most_bytes // 2), len(columns["id"])
    count = math.ceil(len(encode(columns)) / most_bytes)
    while True:
        count = max(min(count, rows), 1)
        messages = []
        for part in (*range(2, count + 1), 1):  # the first part goes last
            own = slice(rows * (part - 1) // count, rows * part // count)
            share = {"part": part, "parts": count, table: {k: v[own] for k, v in columns.items()}}
            messages.append((f"{topic}/part/{part}" if part > 1 else topic, encode(header | share)))
        if count >= rows or all(len(data) <= most_bytes for _, data in messages):
            return messages
        count += 1 + count // 4
