"""Keeps what the broker holds for the daemon, subscriptions and retained topics, as configured."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import structlog

from gridtrack.network.model import Network
from gridtrackd.config import filters
from gridtrackd.config.settings import Settings
from gridtrackd.ingest.topics import command_topic, subscriptions, wanted_filters
from gridtrackd.mqtt import client as mqtt_client
from gridtrackd.mqtt.connection import Connection
from gridtrackd.output.payloads import topic_level

log = structlog.get_logger()

_FILTERS_A_PACKET = 8  # the fewest that a known broker allows
_MOST_STRAYS = 100  # past these, it is the broker that subscribes its clients


@dataclass(frozen=True, eq=False)
class Interests:
    """What a config asks of the broker."""

    settings: Settings
    network: Network

    @cached_property
    def filters(self) -> list[str]:
        return subscriptions(self.settings)

    @cached_property
    def _bus_topics(self) -> set[str]:
        ids = self.network.buses.ids[self.network.buses.listed]
        is_on = self.settings.output.has_bus_topics(len(ids))
        return {f"bus/{topic_level(bus)}" for bus in ids} if is_on else set()

    def is_withdrawn(self, topic: str) -> bool:
        """Whether this topic below the prefix is an output that the config does not have."""
        if topic.startswith("bus/"):
            return topic not in self._bus_topics
        return topic.startswith("estimate/branches") and not self.settings.output.branches


class Session:
    """MQTT cannot list a session's subscriptions, so those that may be there are remembered."""

    def __init__(
        self, interests: Interests, former: Iterable[str], remember: Callable[[list[str]], object]
    ) -> None:
        self.interests = interests
        self._prefix = f"{interests.settings.mqtt.prefix}/"
        self._remember = remember
        self._possible = set(former)
        self._strays: list[str] = []
        self._strays_left = _MOST_STRAYS
        self._leftovers: list[str] = []
        self._may_look = True
        self.change(interests)

    def change(self, interests: Interests) -> None:
        self.interests = interests
        self._possible |= {*interests.filters, *wanted_filters(interests.settings)}
        self._remember(sorted(self._possible))
        self._is_subscribed = lru_cache(maxsize=4096)(
            lambda topic: any(filters.covers(wanted, topic) for wanted in interests.filters)
        )

    def is_output(self, topic: str, retained: bool) -> bool:
        """Whether this is one of the daemon's own messages that `leftovers` asked for."""
        own = topic.removeprefix(self._prefix)
        if own == topic or not own.startswith(("bus/", "estimate/branches")):
            return False
        if retained and self.interests.is_withdrawn(own):
            self._leftovers.append(own)
        return True

    def note_stray(self, topic: str) -> bool:
        """True if the topic shows a subscription that nobody remembers, for `end_former`."""
        if self._is_subscribed(topic) or self._strays or not self._strays_left:
            return False
        self._strays.append(topic)
        self._strays_left -= 1
        return True

    async def end_former(self, client: Connection) -> None:
        interests = self.interests
        strays = list(self._strays)
        former = self._possible.union(*map(filters.matching, strays))
        ended = sorted(former.difference(interests.filters))
        for start in range(0, len(ended), _FILTERS_A_PACKET):
            await client.unsubscribe(ended[start : start + _FILTERS_A_PACKET], timeout=math.inf)
        del self._strays[: len(strays)]
        if interests is self.interests:
            self._possible = set(interests.filters)
            self._remember(sorted(self._possible))

    async def subscribe(self, client: Connection) -> None:
        client.sieve.most_bytes = self.interests.settings.limits.payload_bytes
        optional = [command_topic(self.interests.settings)]  # an older access list lacks it
        if downgraded := await mqtt_client.subscribe(client, self.interests.filters, optional):
            log.warning("granted only QoS 0, so switch events can be lost", filters=downgraded)

    async def leftovers(self, client: Connection) -> list[str]:
        """The outputs that are turned off and still retained. It takes leave to read them."""
        if not self._may_look:
            return []
        looked_at = [f"{self._prefix}bus/#"]
        if not self.interests.settings.output.branches:
            looked_at.append(f"{self._prefix}estimate/branches/#")
        self._may_look = False  # some brokers hang up on a subscription that they deny
        await client.subscribe([(wanted, 0) for wanted in looked_at], timeout=math.inf)
        await client.unsubscribe(looked_at, timeout=math.inf)
        self._may_look = True
        found, self._leftovers = self._leftovers, []
        return list(dict.fromkeys(found))
