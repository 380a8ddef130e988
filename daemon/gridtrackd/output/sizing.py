"""Keeping payloads under a size: tables go in parts, and other payloads lose the ends of lists."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import msgspec

from gridtrack.alarms import Alarm
from gridtrackd.output.payloads import Payload, alarm_payload, encode

# Mosquitto 2.1 takes packets of 2,000,000 bytes, the topic and header included.
MAX_PAYLOAD_BYTES = 1_900_000
_LEAST_ALARM_BYTES = 500  # its message and a few names
_TABLES = {"estimate/branches": "branch", "estimate": "bus"}

Messages = list[tuple[str, bytes]]  # topics below the prefix, and payloads


def batches(values: dict[str, float], time: float) -> Iterator[bytes]:
    """One payload, or as many as it takes to stay under a broker's packet limit."""
    payload = encode({"time": time, "values": values})
    if len(payload) > MAX_PAYLOAD_BYTES and len(values) > 1:
        items = iter(values.items())
        yield from batches(dict(islice(items, len(values) // 2)), time)
        yield from batches(dict(items), time)
    elif values:
        yield payload


def encode_table(topic: str, payload: Payload, table: str, most_bytes: int = 0) -> Messages:
    """One message if it fits; else the rows shared out, with the first part sent last."""
    columns, most_bytes = payload[table], most_bytes or MAX_PAYLOAD_BYTES
    if len(whole := encode(payload)) <= most_bytes:
        return [(topic, whole)]
    header = _fitted({key: payload[key] for key in payload if key != table}, most_bytes // 2)
    rows, count = len(columns["id"]), math.ceil(len(encode(columns)) / most_bytes)
    while True:
        count, messages = max(min(count, rows), 1), []
        for part in (*range(2, count + 1), 1):
            own = slice(rows * (part - 1) // count, rows * part // count)
            share = {"part": part, "parts": count, table: {k: v[own] for k, v in columns.items()}}
            messages.append((f"{topic}/part/{part}" if part > 1 else topic, encode(header | share)))
        if count >= rows or all(len(data) <= most_bytes for _, data in messages):
            return messages
        count += 1 + count // 4


def join_table(topic: str, heard: Mapping[str, Payload], table: str) -> Payload | None:
    """Undo `encode_table`, given the last payload of each topic. None while a part is missing."""
    try:
        first = heard[topic]
        later = (heard[f"{topic}/part/{part}"] for part in range(2, first.get("parts", 1) + 1))
        parts = [first, *later]
        if len({(part["seq"], part["time"]) for part in parts}) > 1:
            return None
        columns = {
            name: [cell for part in parts for cell in part[table][name]] for name in first[table]
        }
    except (KeyError, TypeError):
        return None
    return first | {table: columns}


def encode_alarm(alarm: Alarm) -> bytes:
    return encode(_fitted(alarm_payload(alarm), MAX_PAYLOAD_BYTES))


def encode_alarms(alarms: Sequence[Alarm]) -> bytes:
    return _encode_list([alarm_payload(alarm) for alarm in alarms], MAX_PAYLOAD_BYTES)


def refit(messages: Messages, most_bytes: int) -> Messages:
    """For a broker that takes less. Some may still be too large."""
    fitted: Messages = []
    for topic, table in _TABLES.items():
        own = {name: data for name, data in messages if name.partition("/part/")[0] == topic}
        if all(len(data) <= most_bytes for data in own.values()):
            fitted += own.items()
            continue
        heard = {name: msgspec.json.decode(data) for name, data in own.items()}
        if whole := join_table(topic, heard, table):
            fitted += encode_table(topic, whole, table, most_bytes)
    for name, data in messages:
        if name.partition("/part/")[0] not in _TABLES:
            fitted.append((name, shortened(data, most_bytes)))
    return fitted


def shortened(data: bytes, most_bytes: int) -> bytes:
    if len(data) <= most_bytes:
        return data
    if isinstance(document := msgspec.json.decode(data), list):
        return _encode_list(document, most_bytes)
    return encode(_fitted(document, most_bytes))


def _encode_list(alarms: list[Payload], most_bytes: int) -> bytes:
    """The last one counts any that do not fit, in `more_alarms`."""
    if len(data := encode(alarms)) <= most_bytes:
        return data
    total = len(alarms) + alarms[-1].get("more_alarms", 0)
    share = max(most_bytes // len(alarms) - 100, _LEAST_ALARM_BYTES)
    alarms = [_fitted(alarm, share) for alarm in alarms]
    while len(data := encode(alarms)) > most_bytes and len(alarms) > 1:
        del alarms[len(alarms) * 3 // 4 :]
        alarms[-1]["more_alarms"] = total - len(alarms)
    return data


def _fitted(payload: Payload, most_bytes: int) -> Payload:
    """Halve the largest list until the payload fits. `omitted` counts what each one lost."""
    fitted = dict(payload)
    while len(encode(fitted)) > most_bytes:
        lists = [key for key in payload if isinstance(fitted[key], list | dict) and fitted[key]]
        if not lists:
            break
        key = max(lists, key=lambda key: len(encode(fitted[key])))
        items, keep = fitted[key], len(fitted[key]) // 2
        fitted[key] = items[:keep] if isinstance(items, list) else dict(islice(items.items(), keep))
        fitted.setdefault("omitted", {})[key] = len(payload[key]) - keep
    return fitted
