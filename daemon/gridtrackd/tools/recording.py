"""Recordings: raw MQTT messages with their arrival times, as JSON Lines.

    {"format": "gridtrack-recording", "version": 1}
    {"arrival": 1766200000.02, "topic": "gridtrack/measurement/v1", "payload": "1.02"}
    {"arrival": 1766200009.5}

A line with only a time says that nothing else arrived until then. `record` ends with one.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, BinaryIO

import msgspec

from gridtrack.errors import InputError
from gridtrackd.ingest.events import Message

FORMAT = "gridtrack-recording"
VERSION = 1


class _Header(msgspec.Struct):
    format: str
    version: int


class _Line(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    arrival: Annotated[float, msgspec.Meta(ge=0, le=1e11)]
    topic: str | None = None
    payload: str = ""
    payload_base64: bytes = b""  # in place of a payload that is not UTF-8
    retained: bool = False


_decode_line = msgspec.json.Decoder(_Line).decode
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


def header_line() -> bytes:
    return msgspec.json.encode(_Header(FORMAT, VERSION)) + b"\n"


def message_line(message: Message) -> bytes:
    line = _Line(message.arrival, message.topic, retained=message.retained)
    try:
        line.payload = message.payload.decode()
    except UnicodeDecodeError:
        line.payload_base64 = message.payload
    return msgspec.json.encode(line) + b"\n"


def time_line(time: float) -> bytes:
    return msgspec.json.encode(_Line(time)) + b"\n"


def read_recording(
    file: BinaryIO, path: Path, warn: Callable[[str], None]
) -> Iterator[Message | float]:
    """Yield the messages, and the times of the lines that have none."""
    _check_header(file.readline(), path)
    for number, text in enumerate(file, 2):
        if text.isspace():
            continue
        try:
            line = _decode_line(text)
        except _UNREADABLE as error:
            if text.endswith(b"\n") or isinstance(error, msgspec.ValidationError):
                raise InputError(f"{path}, line {number}: {error}") from None
            warn(f"{path}, line {number}: the recording breaks off here; the line is left out")
            return
        if line.topic is None:
            if line.payload or line.payload_base64:
                raise InputError(f"{path}, line {number}: a message needs its topic")
            yield line.arrival
        else:
            payload = line.payload_base64 or line.payload.encode()
            yield Message(line.topic, payload, line.arrival, line.retained)


def _check_header(text: bytes, path: Path) -> None:
    try:
        header = msgspec.json.decode(text.decode("utf-8-sig"), type=_Header)
    except _UNREADABLE:
        header = None
    if header is None or header.format != FORMAT:
        expected = header_line().decode().strip()
        raise InputError(f"{path}, line 1: a recording begins with {expected}")
    if header.version != VERSION:
        raise InputError(f"{path}: recording format {header.version}; this one reads {VERSION}")
