"""The sections that map other systems' names onto points and switches."""

from collections.abc import Collection, Iterator, Sequence
from typing import Annotated, Literal

from msgspec import Meta, field

from gridtrackd.config import filters
from gridtrackd.config.json_paths import Template, parse_path
from gridtrackd.config.reader import Section

Count = Annotated[int, Meta(ge=1, le=10**12)]
Seconds = Annotated[float, Meta(gt=0, le=1e12)]
Days = Annotated[float, Meta(gt=0, le=1e12)]
Text = Annotated[str, Meta(min_length=1, max_length=1000)]

SPARKPLUG_NAMESPACE = "spBv1.0"


class InputSettings(Section, frozen=True):
    """An existing topic, and how the names in its payloads become points and switches."""

    topic: Text
    format: Literal["json", "telegraf", "villas", "sogno", "sparkplug"] = "json"
    points: dict[str, str | int] = field(default_factory=dict)  # id → name in the payload
    switches: dict[str, str | int] = field(default_factory=dict)
    name: Text | None = None
    each: Text | None = None
    value: Text | None = None
    time: Text | None = None
    quality: Text | None = None
    phase: Text | None = None
    signals: Count | None = None
    rebirth: bool | None = None  # None: true

    def problems(self) -> Iterator[str]:
        if not filters.is_valid(self.topic):
            yield f"topic: in {self.topic!r}, + and # must fill a level, and # must come last"
        elif self.topic.startswith(("$share/", "$queue/")):
            yield "topic: a shared subscription brings only some messages; name the topic itself"
        elif self.format == "sparkplug" and not _holds_whole_nodes(self.topic):
            yield f"topic: write {SPARKPLUG_NAMESPACE}/GROUP/+/NODE/#, with + for any group or node"
        for key, formats in _FORMATS_OF_KEY.items():
            if getattr(self, key) is not None and self.format not in formats:
                yield f"{key}: has no meaning for format {self.format!r}"
        names = {**self.points, **self.switches}
        if self.format == "villas" and not names:
            yield "points: format 'villas' needs a table of ids and their places in the data"
        paths = {key: getattr(self, key) for key in ("each", "value", "time", "quality")}
        if self.format == "villas" or (self.format == "json" and not self.name):
            paths |= {f"the path of {target!r}": str(name) for target, name in names.items()}
        for key, text in {**paths, "name": self.name}.items():
            try:
                if text is not None:
                    (Template if key == "name" else parse_path)(text)
            except ValueError as error:
                yield f"{key}: {error}"


_FORMATS_OF_KEY = {
    "name": ("json", "telegraf", "sogno", "sparkplug"),
    "each": ("json",),
    "value": ("json",),
    "time": ("json",),
    "quality": ("json", "telegraf"),
    "phase": ("sogno",),
    "signals": ("villas",),
    "rebirth": ("sparkplug",),
}


def _holds_whole_nodes(topic: str) -> bool:
    """One sequence runs through all the messages of a node and its devices."""
    namespace, *levels = topic.split("/")
    match levels:
        case ["#"] | [_, "#"] | [_, "+", "#"] | [_, "+", _, "#"]:
            return namespace == SPARKPLUG_NAMESPACE
    return False


class PmuSettings(Section, frozen=True):
    """An IEEE C37.118 stream, for `gridtrack pmu`."""

    host: Text
    port: Annotated[int, Meta(ge=1, le=65535)] = 4712
    id: Annotated[int, Meta(ge=0, le=65535)] = 1
    points: dict[str, str] = field(default_factory=dict)  # id → STATION/CHANNEL.part
    switches: dict[str, str] = field(default_factory=dict)
    wait_s: Seconds = 0.1
    time_error_s: Seconds = 26e-6  # 1% of vector error at 60 Hz
    silence_s: Seconds = 5.0

    def problems(self) -> Iterator[str]:
        for key, table in (("points", self.points), ("switches", self.switches)):
            for name in table.values():
                if "/" not in name:
                    yield f"{key}: {name!r} is not of the form STATION/CHANNEL"


def sparkplug_points(inputs: Sequence[InputSettings], point_ids: Collection[str]) -> list[str]:
    """Without a table, an input may feed any point that no other input names."""
    own = [source for source in inputs if source.format == "sparkplug"]
    chosen = {name for source in own for name in source.points}
    if any(not (source.points or source.switches) for source in own):
        chosen |= set(point_ids).difference(*(source.points for source in inputs))
    return [name for name in point_ids if name in chosen]
