"""The rules for a payload's text and for each field in it, whatever its format."""

import json
import math
import re
from typing import Any

import numpy as np

from gridtrack.errors import InputError
from gridtrack.formats.quality import is_good
from gridtrack.timeline.stamps import MILLISECONDS_FROM, parse_time
from gridtrackd.ingest.events import Refusal
from gridtrackd.output.causes import Cause

# Far outside any real reading in any unit, and small enough that w·r² cannot overflow.
LARGEST_VALUE = 1e15
SMALLEST_SIGMA = 1e-12

_POSITIONS: dict[str, bool | None] = {
    **dict.fromkeys(("closed", "close", "on", "true", "1"), True),
    **dict.fromkeys(("open", "opened", "off", "false", "0"), False),
    **dict.fromkeys(("unknown", "transit", "in transit", "intermediate"), None),
}
_BARE_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I)
_BARE_WORD = re.compile(r"[A-Za-z][A-Za-z _-]*")
_NOT_STRUCTURE = bytes(byte for byte in range(256) if byte not in b'[]{}"')


class Refused(Exception):
    def __init__(self, cause: Cause, reason: str, unknown_id: str = "") -> None:
        self.refusal = Refusal(cause, reason, unknown_id=unknown_id)


def shown(value: Any) -> str:
    """A sender's value for a reason: short, and with control characters escaped."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    if isinstance(value, str):
        return repr(value if len(value) <= 60 else f"{value[:60]}…")
    return json.dumps(value)[:60]


def nests_deeper_than(payload: bytes, limit: int) -> bool:
    """Measured without parsing, so that no parser ever recurses further."""
    if len(payload) <= limit or payload.count(b"[") + payload.count(b"{") <= limit:
        return False
    unescaped = payload.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE).replace(b'""', b""), np.uint8)
    is_quote = marks == ord('"')
    brackets = marks[~(is_quote | np.logical_xor.accumulate(is_quote))]
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    return bool(np.cumsum(steps, dtype=np.int32).max(initial=0) > limit)


def check_value_count(payload: bytes, most: int) -> None:
    """Judged without parsing: each value costs up to a hundred bytes, and the loop's time."""
    if len(payload) > most and sum(map(payload.count, b",[{")) > most:
        reason = f"the payload has over {most} values; see [limits] message_values"
        raise Refused("too_long", reason)


def parse_document(payload: bytes) -> Any:
    """JSON, a bare number or a bare word. NaN is let through to be refused on its own."""
    try:
        text = payload.decode("utf-8-sig").strip()
    except UnicodeDecodeError as error:
        raise Refused("malformed", f"invalid UTF-8 at byte {error.start}") from None
    if not text:
        raise Refused("malformed", "the payload is empty")
    try:
        return json.loads(text)
    except RecursionError:
        raise Refused("too_deep", "the payload is nested too deeply") from None
    except ValueError as error:
        if len(text) <= 60 and _BARE_NUMBER.fullmatch(text) and text.isascii():
            return float(text)
        if len(text) <= 60 and _BARE_WORD.fullmatch(text):
            return text
        if len(text) <= 60 and _BARE_NUMBER.fullmatch(text.replace(",", ".")) and "," in text:
            reason = f"{shown(text)} has a comma; a number takes only a decimal point"
            raise Refused("malformed", reason) from None
        raise Refused("malformed", f"not valid JSON: {str(error)[:100]}") from None


def as_number(value: Any) -> float:
    """NaN for anything but a JSON number in range; true and "1.5" are not numbers."""
    return float(value) if type(value) in (float, int) and abs(value) <= LARGEST_VALUE else math.nan


def read_value(value: Any) -> float:
    if math.isnan(number := as_number(value)):
        if isinstance(value, str):
            raise Refused("bad_value", f"value is {shown(value)}, which is text and not a number")
        raise Refused("bad_value", f"value is {shown(value)}, not a finite number within ±1e15")
    return number


def read_sigma(sigma: Any) -> float:
    if sigma is None:
        return math.nan
    if not (number := as_number(sigma)) >= SMALLEST_SIGMA:
        raise Refused(
            "bad_sigma", f"sigma is {shown(sigma)}, not a positive number (1e-12 to 1e15)"
        )
    return number


def read_quality(quality: Any) -> bool:
    """True for a good reading."""
    if quality is None or isinstance(quality, bool):
        return quality is not False
    if isinstance(quality, str) and (good := is_good(quality)) is not None:
        return good
    raise Refused("bad_quality", f'quality is {shown(quality)}, not "good", "bad", true or false')


def read_time(time: Any, latest: float) -> float:
    if type(time) in (float, int) and 0 <= time <= min(latest, MILLISECONDS_FROM - 1):
        return float(time)
    try:
        if type(time) not in (float, int, str) or len(str(time)) > 60:
            raise InputError
        seconds = parse_time(time)
    except InputError:
        reason = f"time is {shown(time)}, not Unix seconds, Unix milliseconds or ISO 8601"
        raise Refused("bad_time", reason) from None
    if seconds > latest:
        raise Refused("future_time", f"time {shown(time)} is in the future; check the clocks")
    return seconds


def read_position(position: Any) -> bool | None:
    if position is None:
        return None
    if isinstance(position, int | float) and position in (0, 1):
        return bool(position)
    if isinstance(position, str):
        word = position.strip().lower().replace("_", " ").replace("-", " ")
        if word in _POSITIONS:
            return _POSITIONS[word]
    reason = f"position is {shown(position)}, not open, closed, unknown, 0, 1, true or false"
    raise Refused("bad_value", reason)
