"""What stands between the socket and paho: reading in blocks, and passing over huge payloads."""

import io
from typing import Any

_READ_AHEAD_BYTES = 32_768
_PUBLISH = 3
_QOS_BITS = 0b0110
_LONGEST_LENGTH_BYTES = 4
# A packet also holds a topic of up to 64 kB, and properties. The exact limit is the decoder's.
_HEADER_ALLOWANCE_BYTES = 131_072


class Sieve:
    """Passes on a broker's bytes, but leaves out the payload of any message over `most_bytes`.

    paho would gather such a message whole before anyone could refuse it.
    """

    def __init__(self, most_bytes: float, has_properties: bool) -> None:
        self.most_bytes = most_bytes
        self.cut: dict[int, int] = {}  # about how large each was, by its number among the messages
        self._no_properties = b"\0" if has_properties else b""
        self._messages = 0
        self._head = b""  # of a packet that cannot be judged yet
        self._left = 0  # bytes of the present packet that are still to come
        self._is_cutting = False

    def feed(self, data: bytes) -> bytes:
        data, self._head = self._head + data, b""
        passed, at = [], self._left
        start = at if self._is_cutting else 0
        while at < len(data):
            body, length = _body_of(data, at)
            is_message = data[at] >> 4 == _PUBLISH
            is_huge = is_message and length > self.most_bytes + _HEADER_ALLOWANCE_BYTES
            name_bytes = 0
            if is_huge:  # the topic with its length, and the packet id
                name_bytes = 2 + int.from_bytes(data[body : body + 2])
                name_bytes += 2 if data[at] & _QOS_BITS else 0
            if body + name_bytes > len(data):
                data, self._head = data[:at], data[at:]
                break
            self._messages += is_message
            self._is_cutting = is_huge
            if is_huge:
                kept = data[body : body + name_bytes] + self._no_properties
                passed += [data[start : at + 1], _encoded_length(len(kept)), kept]
                self.cut[self._messages] = length - len(kept)
                start = body + length
            at = body + length
        self._left = at - len(data)
        return b"".join((*passed, data[start:]))


def _body_of(data: bytes, at: int) -> tuple[int, int]:
    """Where the packet's body begins, which is past the data if they end too soon; its length."""
    if at + 1 < len(data) and data[at + 1] < 128:  # as for every single reading
        return at + 2, data[at + 1]
    length = 0
    for place, byte in enumerate(data[at + 1 : at + 1 + _LONGEST_LENGTH_BYTES]):
        length |= (byte & 127) << 7 * place
        if byte < 128 or place + 1 == _LONGEST_LENGTH_BYTES:
            return at + place + 2, length
    return len(data) + 1, 0


def _encoded_length(length: int) -> bytes:
    return (
        bytes([length & 127 | 128]) + _encoded_length(length >> 7)
        if length > 127
        else bytes([length])
    )


class ReadAhead:
    """Has paho parse from one read of the socket for each turn of the event loop.

    On its own it takes a turn and three reads for every message, and each read hands the
    interpreter to the worker.
    """

    def __init__(self, paho: Any, sieve: Sieve) -> None:
        self._socket_read, self._read_packet, self._sieve = paho._sock_recv, paho.loop_read, sieve
        self._buffer, self._size, self._may_refill = io.BytesIO(), 0, False
        self._socket_write = paho._sock_send
        paho._sock_recv, paho.loop_read = self._read, self._read_packets
        paho._sock_send = self._write

    def _write(self, data: bytes) -> int:
        """paho closes the socket when a write fails, with a dead broker's last messages unread."""
        try:
            return int(self._socket_write(data))
        except ConnectionError:
            raise BlockingIOError from None  # reading will come to the end

    def _read_packets(self) -> int:
        self._may_refill = True
        while (code := self._read_packet()) == 0 and self._buffer.tell() < self._size:
            pass
        return int(code)

    def _read(self, count: int) -> bytes:
        if data := self._buffer.read(count):
            return data
        if not self._may_refill:
            raise BlockingIOError
        self._may_refill = False
        if not (data := self._socket_read(max(count, _READ_AHEAD_BYTES))):
            return b""  # the end of the connection
        data = self._sieve.feed(data)
        self._buffer, self._size = io.BytesIO(data), len(data)
        return self._read(count)
