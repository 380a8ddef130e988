"""Other systems' payloads. Each format is read as named values; `[[input]]` says whose they are."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from gridtrackd.config.inputs import InputSettings
from gridtrackd.config.json_paths import MISSING, JsonPath, Template, follow, parse_path
from gridtrackd.ingest.events import Refusal
from gridtrackd.ingest.fields import Refused, as_number, shown

_DEFAULT_NAMES = {"telegraf": "{field}", "sogno": "{component}.{measurand}"}
_MOST_TOPICS = 4096  # whose number of signals is remembered


class Entry(NamedTuple):
    """A value as it was sent, not yet checked."""

    name: str
    value: Any
    time: Any = None
    quality: Any = None


class Target(NamedTuple):
    id: str
    is_switch: bool


def targets_of(source: InputSettings) -> dict[str, list[Target]]:
    """By the name in the payload."""
    targets: dict[str, list[Target]] = {}
    for table, is_switch in ((source.points, False), (source.switches, True)):
        for target, listed in table.items():
            targets.setdefault(str(listed), []).append(Target(target, is_switch))
    return targets


class Mapping:
    def __init__(self, source: InputSettings) -> None:
        self._source = source
        self._read: Callable[[list[str], Any], Iterator[Entry | Refusal]] = {
            "json": self._json,
            "telegraf": self._telegraf,
            "villas": self._villas,
            "sogno": self._sogno,
        }[source.format]
        name = source.name or _DEFAULT_NAMES.get(source.format)
        self._template = Template(name or "")
        self.targets = targets_of(source)
        self._paths = {} if name else {listed: parse_path(listed) for listed in self.targets}
        places = (path[0] for path in self._paths.values() if path and path[0].isdecimal())
        self._signals_mapped = max((int(place[:9]) + 1 for place in places), default=0)
        self._signals_seen: dict[str, int] = {}  # by topic
        self._each, self._value, self._time, self._quality = (
            None if path is None else parse_path(path)
            for path in (source.each, source.value, source.time, source.quality)
        )

    def entries(self, topic: str, document: Any) -> Iterator[Entry | Refusal]:
        return self._read(topic.split("/"), document)

    def _json(self, levels: list[str], document: Any) -> Iterator[Entry]:
        records = [document]
        if self._each is not None:
            records = _objects(follow(document, self._each), f"a list at {self._source.each}")
        for record in records:
            time, quality = (_nearest(p, record, document) for p in (self._time, self._quality))
            if self._time is not None and time is None:
                raise Refused("bad_time", f"no time at {self._source.time}")
            value = follow(record, self._value or ())
            if self._source.name:
                if value is not MISSING and (name := self._template.fill(levels, record)):
                    yield Entry(name, value, time, quality)
            elif self._paths:
                for name, path in self._paths.items():
                    if (found := follow(value, path)) is not MISSING:
                        yield Entry(name, found, time, quality)
            elif isinstance(value, dict):
                for name, found in value.items():
                    if (*(self._value or ()), name) not in (self._time, self._quality):
                        yield Entry(name, found, time, quality)

    def _telegraf(self, levels: list[str], document: Any) -> Iterator[Entry]:
        batch = follow(document, ("metrics",))
        for metric in _objects(document if batch is MISSING else batch, "Telegraf metrics"):
            if not isinstance(fields := metric.get("fields"), dict):
                raise Refused("malformed", 'a Telegraf metric needs an object "fields"')
            time = metric.get("timestamp")
            if type(time) in (int, float) and 1e14 < time < 1e20:  # micro- or nanoseconds
                time /= 1e6 if time < 1e17 else 1e9
            quality = _nearest(self._quality, metric)
            record = dict(metric)
            for field, value in fields.items():
                record["field"] = field
                name = self._template.fill(levels, record)
                if name and ("fields", field) != self._quality:
                    yield Entry(name, value, time, quality)

    def _villas(self, levels: list[str], document: Any) -> Iterator[Entry | Refusal]:
        """VILLASnode leaves a NaN out of its list, which moves every later signal up a place."""
        samples, topic = _objects(document, "VILLASnode samples"), "/".join(levels)
        if not all(isinstance(sample.get("data"), list) for sample in samples):
            raise Refused("malformed", 'a VILLASnode sample needs a list "data"')
        known = self._signals_seen.get(topic, self._signals_mapped)
        signals = self._source.signals or max([known, *(len(one["data"]) for one in samples)])
        if topic in self._signals_seen or len(self._signals_seen) < _MOST_TOPICS:
            self._signals_seen[topic] = signals
        for sample in samples:
            if len(data := sample["data"]) != signals:
                reason = f"a sample has {len(data)} signals, not {signals}, so no place is certain"
                yield Refusal("malformed", f"{reason}; if that is right, set [[input]] signals")
                continue
            time = _nearest(("ts", "origin"), sample)
            if isinstance(time, list) and len(time) == 2:
                time = as_number(time[0]) + as_number(time[1]) / 1e9
            for name, path in self._paths.items():
                if (value := _signal(data, path)) is not MISSING:
                    yield Entry(name, value, time)

    def _sogno(self, levels: list[str], document: Any) -> Iterator[Entry]:
        wanted = self._source.phase or ("" if "{phase}" in (self._source.name or "") else "A")
        for message in _objects(document, "SOGNO messages"):
            # The project's first format has one reading a message, beside the time and device.
            for reading in _objects(message.get("readings", message), "SOGNO readings"):
                record = message | reading  # pyvolt names the component once, for the message
                name = self._template.fill(levels, record)
                phase = str(record.get("phase", wanted))
                if name and (not wanted or phase.upper() == wanted.upper()):
                    time = _nearest(("timestamp",), reading, message)
                    yield Entry(name, reading.get("data"), time)


def _objects(value: Any, expected: str) -> list[Any]:
    items = value if isinstance(value, list) else [value]
    for item in items:
        if not isinstance(item, dict):
            found = "nothing" if item is MISSING else shown(item)
            raise Refused("malformed", f"expected {expected}, found {found}")
    return items


def _nearest(path: JsonPath | None, *documents: Any) -> Any:
    found = (follow(document, path) for document in documents if path is not None)
    return next((value for value in found if value is not MISSING), None)


def _signal(data: list[Any], path: JsonPath) -> Any:
    """A complex signal also has `abs`, and `arg` in radians."""
    if path[-1:] not in (("abs",), ("arg",)):
        return follow(data, path)
    if (signal := follow(data, path[:-1])) is MISSING:
        return MISSING
    real, imaginary = (as_number(follow(signal, (part,))) for part in ("real", "imag"))
    return math.hypot(real, imaginary) if path[-1] == "abs" else math.atan2(imaginary, real)
