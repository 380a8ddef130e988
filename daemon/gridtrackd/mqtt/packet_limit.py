"""The largest packet that the broker takes."""

import asyncio

import structlog

from gridtrackd.config.settings import SMALLEST_PACKET_BYTES, MqttSettings
from gridtrackd.mqtt.connection import Connection

log = structlog.get_logger()


_FRAMING_BYTES = 10  # the fixed header, the topic's length, a packet id and empty properties
_LONGEST_TOPIC = "/estimate/branches/part/99999"
_LOSSES_TO_BLAME_THE_SIZE = 2  # one can be chance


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
