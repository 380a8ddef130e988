"""What every C37.118 frame has: a header, a checksum, and a place in a stream of bytes."""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

_HEADER = struct.Struct("!BBHHII")
_SYNC = 0xAA
_CHECKSUM_BYTES = 2
_LARGEST_FRAME_BYTES = 65_535
_FRACTION_BITS = 24
# A stream may begin within a frame. Past either of these, it is some other protocol.
_MOST_SKIPPED_BYTES = 2 * _LARGEST_FRAME_BYTES
_MOST_FAILED_CHECKSUMS = 100


class FrameError(Exception):
    """The stream, or one frame of it, cannot be read."""


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CONFIG_1 = 2  # what the unit can send
    CONFIG_2 = 3  # what it does send
    COMMAND = 4
    CONFIG_3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_CONFIG_1 = 4
    SEND_CONFIG_2 = 5


class Frame(NamedTuple):
    kind: Kind
    stream_id: int
    second: int
    fraction: int  # in the configuration's time base
    body: bytes
    time_quality: int = 0

    def encode(self) -> bytes:
        if (size := _HEADER.size + len(self.body) + _CHECKSUM_BYTES) > _LARGEST_FRAME_BYTES:
            raise FrameError(f"a frame of {size} bytes is over {_LARGEST_FRAME_BYTES}")
        fraction = self.time_quality << _FRACTION_BITS | self.fraction
        kind_and_version = self.kind << 4 | 1  # units of either edition take the first
        data = _HEADER.pack(_SYNC, kind_and_version, size, self.stream_id, self.second, fraction)
        return data + self.body + _checksum(data + self.body)


def command_frame(stream_id: int, command: Command, time: float) -> bytes:
    return Frame(Kind.COMMAND, stream_id, int(time), 0, command.to_bytes(2)).encode()


class Splitter:
    """Finds the frames in a stream. It never holds more than one frame and one read."""

    def __init__(self) -> None:
        self.damaged = 0  # frames that failed their checksum
        self._data = b""
        self._skipped_bytes = self._failed_checksums = 0  # since the last good frame

    def feed(self, more: bytes) -> list[Frame]:
        data, at, frames = self._data + more, 0, []
        while len(data) - at >= _HEADER.size:
            sync, kind, size, stream_id, second, fraction = _HEADER.unpack_from(data, at)
            is_known = kind >> 4 <= Kind.CONFIG_3 and 1 <= kind & 15 <= 2
            if sync == _SYNC and is_known and size >= _HEADER.size + _CHECKSUM_BYTES:
                if (end := at + size) > len(data):
                    break
                checked = data[at : end - _CHECKSUM_BYTES]
                if _checksum(checked) == data[end - _CHECKSUM_BYTES : end]:
                    quality, fraction = divmod(fraction, 1 << _FRACTION_BITS)
                    body = checked[_HEADER.size :]
                    frames.append(
                        Frame(Kind(kind >> 4), stream_id, second, fraction, body, quality)
                    )
                    at, self._skipped_bytes, self._failed_checksums = end, 0, 0
                    continue
                self.damaged += 1
                self._failed_checksums += 1
                if data[end : end + 1] in (b"", bytes([_SYNC])):  # its size, at least, is right
                    at = end - 1
            at = self._skip(data, at)
        self._data = data[at:]
        return frames

    def _skip(self, data: bytes, at: int) -> int:
        following = found if (found := data.find(_SYNC, at + 1)) >= 0 else len(data)
        self._skipped_bytes += following - at
        if self._skipped_bytes > _MOST_SKIPPED_BYTES:
            raise FrameError("what it sends is not IEEE C37.118")
        if self._failed_checksums > _MOST_FAILED_CHECKSUMS:
            raise FrameError("its frames keep failing their checksums")
        return following


def _checksum(data: bytes) -> bytes:
    return crc_hqx(data, 0xFFFF).to_bytes(_CHECKSUM_BYTES)
