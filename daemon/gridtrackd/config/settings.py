"""The config file's sections. A new section is a struct and a field of `Settings`."""

import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import Meta, defstruct, field

from gridtrack.errors import InputError
from gridtrack.external.settings import External
from gridtrack.formats.tables.times.meaning import Calendar, Dates
from gridtrack.options import Options
from gridtrackd.config.json_paths import Template, parse_path
from gridtrackd.config.reader import (
    ENVIRONMENT_PREFIX,
    InputFile,
    InputFileOrFolder,
    Secret,
    Section,
    read_config,
)

Count = Annotated[int, Meta(ge=1, le=10**12)]
Seconds = Annotated[float, Meta(gt=0, le=1e12)]
Text = Annotated[str, Meta(min_length=1, max_length=1000)]


def _prefix_problems(key: str, prefix: str) -> Iterator[str]:
    if set(prefix) & set("+#\0") or prefix.endswith("/") or prefix.startswith("$"):
        yield f"{key}: {prefix!r} must not hold + or #, start with $ or end with /"


class NetworkSettings(Section, frozen=True):
    case: InputFileOrFolder
    points: InputFile | None = None  # None: the measurements that the case file holds
    switches: InputFile | None = None
    standard_plan: bool = False  # where there are neither points nor measurements
    dates: Dates = "auto"
    time_zone: Text | None = None

    def problems(self) -> Iterator[str]:
        try:
            Calendar.of(self.dates, self.time_zone)
        except InputError as error:
            yield from error.problems


class MqttSettings(Section, frozen=True):
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535)] = 1883
    prefix: Text = "gridtrack"
    protocol: Literal["3.1.1", "5"] = "3.1.1"
    client_id: Text | None = None  # None: made from the prefix
    persistent_session: bool = True
    session_expiry_s: Annotated[int, Meta(ge=1, le=2**32 - 1)] = 3600
    keepalive_s: Annotated[int, Meta(ge=1, le=65535)] = 15
    username: Text | None = None
    username_file: InputFile | None = None
    password: Secret | None = None
    password_file: InputFile | None = None
    tls: bool = False  # a CA or certificate file implies it
    ca_file: InputFile | None = None
    cert_file: InputFile | None = None
    key_file: InputFile | None = None

    @property
    def uses_tls(self) -> bool:
        return bool(self.tls or self.ca_file or self.cert_file)

    def problems(self) -> Iterator[str]:
        yield from _prefix_problems("prefix", self.prefix)
        if set(self.host) & set("/ ") or self.host.count(":") == 1:
            yield "host: give only the name or address; the port and TLS have their own keys"
        for key in ("username", "password"):
            if getattr(self, key) and getattr(self, f"{key}_file"):
                yield f"{key}: give it or {key}_file, not both"
        if (self.password or self.password_file) and not (self.username or self.username_file):
            yield "username: a password needs a user name"
        if self.key_file and not self.cert_file:
            yield "cert_file: key_file needs its certificate"


if TYPE_CHECKING:
    _ExternalKeys = Section
else:  # the library's fields, as a section so that their types are checked
    _ExternalKeys = defstruct(
        "_ExternalKeys",
        [
            (key.name, key.type, field(default_factory=key.default_factory))
            if key.default is dataclasses.MISSING
            else (key.name, key.type, key.default)
            for key in dataclasses.fields(External)
        ],
        bases=(Section,),
        frozen=True,
    )


class ExternalSettings(_ExternalKeys, frozen=True):
    pseudo: InputFile | None = None
    neighbours: tuple[Text, ...] = ()  # the prefixes of other daemons

    def options(self) -> External:
        keys = dataclasses.fields(External)
        return External(**{key.name: getattr(self, key.name) for key in keys})

    def problems(self) -> Iterator[str]:
        for prefix in self.neighbours:
            yield from _prefix_problems("neighbours", prefix)
        try:
            options = self.options()
        except InputError as error:
            yield from error.problems
        else:
            if self.neighbours and not (options.internal or options.external):
                yield "neighbours: needs internal or external, since only external buses are taken"


class HttpSettings(Section, frozen=True):
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] = 9750  # 0: any free port


class StateSettings(Section, frozen=True):
    path: Path | None = None
    save_interval_s: Seconds = 10.0
    history_events: Count = 10_000
    history_days: Seconds = 90.0

    def problems(self) -> Iterator[str]:
        if self.path and os.path.isdir(self.path):  # noqa: PTH112 (never raises, unlike Path's)
            yield f"path: {self.path} is a folder; name a file in it"


class OutputSettings(Section, frozen=True):
    tracking_interval_s: Annotated[float, Meta(ge=0, le=1e12)] = 0.1  # 0: settled estimates only
    branches: bool = True
    bus_topics: bool | None = None  # None: up to 200 buses


class LimitSettings(Section, frozen=True):
    payload_bytes: Count = 16_000_000
    nesting: Annotated[int, Meta(ge=4, le=200)] = 32
    batch_readings: Count = 500_000
    messages_per_s: Count = 200_000
    future_s: Seconds = 300.0
    backlog_readings: Count = 500_000
    backlog_s: Seconds = 3.0
    stuck_after_s: Seconds = 120.0


class LogSettings(Section, frozen=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"


class InputSettings(Section, frozen=True):
    """An existing topic, and how the names in its payloads become points and switches."""

    topic: Text
    format: Literal["json", "telegraf", "villas", "sogno"] = "json"
    points: dict[str, str | int] = field(default_factory=dict)  # id → name in the payload
    switches: dict[str, str | int] = field(default_factory=dict)
    name: Text | None = None
    each: Text | None = None
    value: Text | None = None
    time: Text | None = None
    quality: Text | None = None
    phase: Text | None = None

    def problems(self) -> Iterator[str]:
        levels = self.topic.split("/")
        mixed = any(len(level) > 1 and set(level) & set("+#") for level in levels)
        if mixed or "#" in levels[:-1] or "\0" in self.topic:
            yield f"topic: in {self.topic!r}, + and # must fill a level, and # must come last"
        for key, formats in _FORMATS_OF_KEY.items():
            if getattr(self, key) and self.format not in formats:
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
    "name": ("json", "telegraf", "sogno"),
    "each": ("json",),
    "value": ("json",),
    "time": ("json",),
    "quality": ("json", "telegraf"),
    "phase": ("sogno",),
}


class Settings(Section, frozen=True):
    network: NetworkSettings
    estimator: Options = field(default_factory=Options)
    mqtt: MqttSettings = field(default_factory=MqttSettings)
    http: HttpSettings = field(default_factory=HttpSettings)
    state: StateSettings = field(default_factory=StateSettings)
    output: OutputSettings = field(default_factory=OutputSettings)
    limits: LimitSettings = field(default_factory=LimitSettings)
    log: LogSettings = field(default_factory=LogSettings)
    input: tuple[InputSettings, ...] = ()
    external: ExternalSettings | None = None  # None: no pseudo-measurements

    @property
    def neighbours(self) -> tuple[str, ...]:
        return self.external.neighbours if self.external else ()

    def problems(self) -> Iterator[str]:
        if self.mqtt.prefix in self.neighbours:
            yield f"[external] neighbours: {self.mqtt.prefix!r} is this daemon's own prefix"


def load_settings(path: str | Path, environment: Mapping[str, str] | None = None) -> Settings:
    """Read a config file and its overrides. The `InputError` lists every problem."""
    return read_config(Path(path), Settings, os.environ if environment is None else environment)


def ignored_variables() -> Iterator[str]:
    """A sentence for each override that lacks its second underscore.

    These are not errors, since Kubernetes makes such names for a service called gridtrack-mqtt.
    """
    for variable in os.environ:
        section, _, key = variable.removeprefix(ENVIRONMENT_PREFIX).partition("_")
        is_ours = variable.startswith(ENVIRONMENT_PREFIX) and "__" not in variable
        if is_ours and key and section.lower() in Settings.__struct_fields__:
            yield f"{variable} is ignored; did you mean {ENVIRONMENT_PREFIX}{section}__{key}?"
