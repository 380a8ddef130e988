"""Sparkplug's topics, and which points and switches a metric feeds."""

from collections.abc import Collection
from typing import NamedTuple

from gridtrackd.config.filters import covers
from gridtrackd.config.inputs import SPARKPLUG_NAMESPACE, InputSettings
from gridtrackd.config.json_paths import Template
from gridtrackd.ingest.mapping import Target, targets_of

_NODE_KINDS = ("NBIRTH", "NDATA", "NDEATH")
_DEVICE_KINDS = ("DBIRTH", "DDATA", "DDEATH")
_HOUSEKEEPING = ("bdSeq", "Node Control/", "Node Info/", "Device Control/", "Properties/")


class Address(NamedTuple):
    group: str
    node: str
    device: str = ""  # empty for the node's own metrics

    def __str__(self) -> str:
        return "/".join(filter(None, self))

    def topic(self, kind: str) -> str:
        return "/".join(filter(None, (SPARKPLUG_NAMESPACE, self.group, kind, *self[1:])))


def read_topic(topic: str) -> tuple[str, Address] | None:
    """BIRTH, DATA or DEATH, and whose. None for commands, a host's state and anything else."""
    match topic.split("/"):
        case [_, group, kind, node] if kind in _NODE_KINDS and group and node:
            return kind[1:], Address(group, node)
        case [_, group, kind, node, device] if kind in _DEVICE_KINDS and group and node and device:
            return kind[1:], Address(group, node, device)
    return None


def is_housekeeping(metric_name: str) -> bool:
    return metric_name.startswith(_HOUSEKEEPING)


class Naming:
    """One `[[input]]`."""

    def __init__(self, source: InputSettings, is_switch: Collection[str]) -> None:
        self.may_ask = source.rebirth is not False
        self._filter = source.topic
        self._template = Template(source.name) if source.name else None
        self._targets = targets_of(source)
        self._is_switch = is_switch

    @property
    def named_node(self) -> Address | None:
        group, _, node = [*self._filter.split("/"), "#", "#"][1:4]
        return None if {group, node} & {"+", "#"} else Address(group, node)

    def hears(self, address: Address) -> bool:
        return covers(self._filter, Address(*address[:2]).topic("NBIRTH"))

    def targets(self, address: Address, metric_name: str) -> list[Target]:
        """A table may put the device before a metric's name, then the node, then the group."""
        path = [*filter(None, address), metric_name]
        names = ["/".join(path[start:]) for start in reversed(range(len(path)))]
        if self._template:
            levels = address.topic("DBIRTH" if address.device else "NBIRTH").split("/")
            names = [self._template.fill(levels, address._asdict() | {"metric": metric_name}) or ""]
        if self._targets:
            return [target for name in names for target in self._targets.get(name, ())]
        is_own = not is_housekeeping(metric_name)
        return [Target(names[0], names[0] in self._is_switch)] if is_own else []
