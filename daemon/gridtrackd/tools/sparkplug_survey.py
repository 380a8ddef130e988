"""Lists the metrics of the Sparkplug nodes on a broker, for writing an `[[input]]`."""

import asyncio
import json
import time
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from gridtrackd.config.filters import without_overlap
from gridtrackd.config.inputs import SPARKPLUG_NAMESPACE, InputSettings
from gridtrackd.config.settings import Settings
from gridtrackd.ingest.events import Message, Request
from gridtrackd.ingest.fields import Refused
from gridtrackd.ingest.sparkplug import payload as wire
from gridtrackd.ingest.sparkplug.host import Host
from gridtrackd.ingest.sparkplug.names import Address, Naming, is_housekeeping, read_topic
from gridtrackd.mqtt import client as mqtt_client
from gridtrackd.mqtt.connection import Connection
from gridtrackd.tools.foreground import with_broker
from gridtrackd.tools.terminal import Failure, print_table

_EVERY_NODE = InputSettings(f"{SPARKPLUG_NAMESPACE}/#", "sparkplug")
_ASK_EVERY_S = 0.1


async def list_metrics(settings: Settings, duration_s: float) -> None:
    """Of the config's Sparkplug inputs; without any, of every node that speaks meanwhile."""
    sources = [source for source in settings.input if source.format == "sparkplug"] or [_EVERY_NODE]
    host = Host(replace(settings, input=tuple(sources)))
    namings = [Naming(source, ()) for source in sources if source.points or source.switches]
    rows: dict[Address, list[list[str]]] = {}
    requests: list[Request] = []

    def receive(topic: str, payload: bytes, retained: bool) -> None:
        with suppress(Refused):
            findings = host.read(Message(topic, payload, time.time(), retained))
            requests.extend(one for one in findings if isinstance(one, Request))
            if (about := read_topic(topic)) and about[0] == "BIRTH":
                metrics = wire.parse(payload, settings.limits.most_values(0)).metrics
                own = (one for one in metrics if not is_housekeeping(wire.text(one.name)))
                rows[about[1]] = [_row(about[1], metric, namings) for metric in own]

    async def listen(client: Connection) -> None:
        await mqtt_client.subscribe(client, without_overlap(source.topic for source in sources))
        requests.extend(host.call_roll(time.time()))
        end_at = time.monotonic() + duration_s
        while time.monotonic() < end_at:
            while requests:
                await client.publish(*requests.pop())
            await asyncio.sleep(_ASK_EVERY_S)

    await with_broker(settings.mqtt, listen, receive)
    if not rows:
        raise Failure(
            f"no Sparkplug birth came in {duration_s:g} s",
            "A quiet node is asked for one if an [[input]] topic names its group and node.",
        )
    header = "metric", "type", "value", "feeds"
    print_table(header, [row for address in sorted(rows) for row in rows[address]])


def _row(address: Address, metric: Any, namings: list[Naming]) -> list[str]:
    name, value = wire.text(metric.name), wire.value_of(metric, metric.datatype)
    fed = [
        t.id for naming in namings if naming.hears(address) for t in naming.targets(address, name)
    ]
    kind = wire.TYPE_NAMES.get(metric.datatype, "other")
    return [f"{address}/{name}", kind, json.dumps(value)[:40], " ".join(fed)]
