"""Several daemons' configs taken together, so that one simulated grid can feed them all."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridtrack.errors import InputError
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrackd.config.grid import load_grid
from gridtrackd.config.settings import MqttSettings, load_settings


class Areas(NamedTuple):
    mqtt: MqttSettings  # the first config's, like the network
    network: Network
    points: Points  # of all areas
    point_ids: dict[str, tuple[str, ...]]  # by prefix


def load_areas(configs: Sequence[Path]) -> Areas:
    first = load_settings(configs[0])
    network, points, _, _ = load_grid(first)
    point_ids = {first.mqtt.prefix: points.ids}
    for config in configs[1:]:
        settings = load_settings(config)
        (other, more, _, _), mqtt = load_grid(settings), settings.mqtt
        if (mqtt.host, mqtt.port) != (first.mqtt.host, first.mqtt.port):
            raise InputError(f"{config}: its broker is not that of {configs[0]}")
        if mqtt.prefix in point_ids:
            raise InputError(f"{config}: an earlier config has the prefix {mqtt.prefix!r} too")
        if (other.buses.ids, other.switch_ids) != (network.buses.ids, network.switch_ids):
            raise InputError(f"{config}: its network is not that of {configs[0]}")
        for name in more.index.keys() & points.index.keys():
            if _meaning(more, name) != _meaning(points, name):
                raise InputError(f"{config}: an earlier config has another point named {name!r}")
        new = np.flatnonzero([name not in points.index for name in more.ids])
        points, point_ids[mqtt.prefix] = points.joined(more.select(new)), more.ids
    return Areas(first.mqtt, network, points, point_ids)


def _meaning(points: Points, name: str) -> tuple[int, int, float]:
    row = points.index[name]
    return points.kind[row], points.element[row], points.to_pu[row]
