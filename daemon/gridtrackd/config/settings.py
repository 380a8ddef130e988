"""The config file's sections. A new section is a struct and a field of `Settings`."""

import dataclasses
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import Meta, defstruct, field

from gridtrack.errors import InputError
from gridtrack.external.settings import External
from gridtrack.formats.tables.times.meaning import Calendar, Dates
from gridtrack.formats.text import read_text
from gridtrack.options import Options
from gridtrackd.config.filters import covers
from gridtrackd.config.inputs import Count, Days, InputSettings, PmuSettings, Seconds, Text
from gridtrackd.config.reader import (
    ENVIRONMENT_PREFIX,
    InputFile,
    InputFileOrFolder,
    Secret,
    Section,
    read_config,
)

SMALLEST_PACKET_BYTES = 1000  # an alarm or one row of a table needs about this much
INPUT_TOPICS = ("measurement", "switch", "command")
OUTPUT_TOPICS = ("estimate", "bus", "alarm", "alarms", "rejected", "status", "suspect")
_BUS_TOPICS_UP_TO = 200
_BUS_METRICS_UP_TO = 500  # some 4,000 series, which a small Prometheus takes easily
_LEAST_HISTORY_MB = 3  # half of which is SQLite's log
_TOKEN = re.compile(r"[!-~]{16,1000}")  # too long to guess, and fit for an HTTP header
# Parsed one by one, this many values hold up the event loop for about half a second.
_MESSAGE_VALUES = 200_000
_MESSAGE_VALUES_A_POINT = 10


def _prefix_problems(key: str, prefix: str) -> Iterator[str]:
    if set(prefix) & set("+#\0") or prefix.endswith("/") or prefix.startswith("$"):
        yield f"{key}: {prefix!r} must not hold + or #, start with $ or end with /"


class NetworkSettings(Section, frozen=True):
    case: InputFileOrFolder
    points: InputFile | None = None  # None: the measurements that the case file holds
    switches: InputFile | None = None
    parameters: InputFile | None = None
    profiles: InputFile | None = None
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
    max_packet_bytes: Annotated[int, Meta(ge=SMALLEST_PACKET_BYTES, le=2**28)] = 2_000_000
    username: Text | None = None
    username_file: InputFile | None = None
    password: Secret | None = None
    password_file: InputFile | None = None
    tls: bool = False  # a CA or certificate file implies it
    ca_file: InputFile | None = None
    cert_file: InputFile | None = None
    key_file: InputFile | None = None

    @property
    def daemon_id(self) -> str:
        """A checksum tells the prefix a-b from a/b."""
        mark = f"-{zlib.crc32(self.prefix.encode()):08x}" if "-" in self.prefix else ""
        return self.client_id or f"gridtrack-{self.prefix.replace('/', '-')}{mark}"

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
    token: Secret | None = None  # None: no commands over HTTP
    token_file: InputFile | None = None

    def read_token(self) -> str | None:
        token = Secret(read_text(self.token_file).strip()) if self.token_file else self.token
        if token is not None and not _TOKEN.fullmatch(token):
            key = "token_file" if self.token_file else "token"
            raise InputError(f"{key}: a token is at least 16 ASCII characters, without spaces")
        return token

    def problems(self) -> Iterator[str]:
        if self.token and self.token_file:
            yield "token: give it or token_file, not both"
        try:
            self.read_token()
        except InputError as error:
            yield from error.problems


class StateSettings(Section, frozen=True):
    path: Path | None = None
    save_interval_s: Seconds = 10.0
    history_events: Count = 10_000
    history_days: Days = 90.0
    history_mb: Annotated[float, Meta(ge=0, le=1e9)] = 256.0  # of past scans; 0 keeps none

    def problems(self) -> Iterator[str]:
        if 0 < self.history_mb < _LEAST_HISTORY_MB:
            yield f"history_mb: give at least {_LEAST_HISTORY_MB}, or 0 to keep no scans"
        if self.path and os.path.isdir(self.path):  # noqa: PTH112 (never raises, unlike Path's)
            yield f"path: {self.path} is a folder; name a file in it"


class OutputSettings(Section, frozen=True):
    tracking_interval_s: Annotated[float, Meta(ge=0, le=1e12)] = 0.1  # 0: settled estimates only
    branches: bool = True
    bus_topics: bool | None = None  # None: up to 200 buses
    bus_metrics: bool = False

    def check_size(self, bus_count: int) -> None:
        if self.bus_metrics and bus_count > _BUS_METRICS_UP_TO:
            raise InputError(
                f"[output] bus_metrics: is for up to {_BUS_METRICS_UP_TO} buses, and this network "
                f"has {bus_count:,}; use the estimate topic or the dashboard's history"
            )

    def has_bus_topics(self, bus_count: int) -> bool:
        return bus_count <= _BUS_TOPICS_UP_TO if self.bus_topics is None else self.bus_topics


class AlarmSettings(Section, frozen=True):
    limits: bool = False


class LimitSettings(Section, frozen=True):
    payload_bytes: Count = 16_000_000
    nesting: Annotated[int, Meta(ge=4, le=200)] = 32
    batch_readings: Count = 500_000
    message_values: Count | None = None
    messages_per_s: Count = 200_000
    future_s: Seconds = 300.0
    backlog_readings: Count = 500_000
    backlog_s: Seconds = 3.0
    stuck_after_s: Seconds = 120.0

    def most_values(self, point_count: int) -> int:
        return self.message_values or max(_MESSAGE_VALUES, _MESSAGE_VALUES_A_POINT * point_count)


class LogSettings(Section, frozen=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"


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
    pmu: tuple[PmuSettings, ...] = ()
    alarms: AlarmSettings = field(default_factory=AlarmSettings)

    @property
    def neighbours(self) -> tuple[str, ...]:
        return self.external.neighbours if self.external else ()

    def problems(self) -> Iterator[str]:
        if self.mqtt.prefix in self.neighbours:
            yield f"[external] neighbours: {self.mqtt.prefix!r} is this daemon's own prefix"
        taken = [f"{self.mqtt.prefix}/{kind}/#" for kind in (*INPUT_TOPICS, *OUTPUT_TOPICS)]
        for number, source in enumerate(self.input, 1):
            if own := next((wide for wide in taken if covers(wide, source.topic)), None):
                yield f"[[input]] {number} topic: {own} is the daemon's own, and is never mapped"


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
