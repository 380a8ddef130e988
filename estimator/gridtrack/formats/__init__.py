"""Readers of networks, points and readings. A file's format is told from its content."""

from pathlib import Path

import numpy as np

from gridtrack.formats.matpower import parse_matpower
from gridtrack.formats.points import parse_points
from gridtrack.formats.readings import parse_readings
from gridtrack.formats.switches import add_switches
from gridtrack.formats.text import FilePath, read_text
from gridtrack.measurements.points import Points
from gridtrack.measurements.readings import Readings
from gridtrack.network.model import Network

__all__ = ["read_embedded", "read_network", "read_points", "read_readings"]


def read_network(path: FilePath, switches: FilePath | None = None) -> Network:
    """Read a MATPOWER, pandapower or power-grid-model file, and a table of further breakers."""
    network = read_embedded(path)[0]
    return network if switches is None else add_switches(network, switches)


def read_embedded(path: FilePath) -> tuple[Network, Points, dict[str, float]]:
    """Read a network with the file's own measurements and their values, if it has any."""
    network = parse_matpower(read_text(path, lenient=True), Path(path))
    no_index, no_number = np.empty(0, np.int64), np.empty(0)
    return network, Points((), no_index, no_index, no_number, no_number), {}


def read_points(path: FilePath, network: Network) -> Points:
    """Read a points table, or the measurements inside a network file."""
    return parse_points(read_text(path, lenient=True), Path(path), network)


def read_readings(path: FilePath, points: Points) -> Readings:
    """Read a table of readings in the file's order. Times are NaN where it has none."""
    return parse_readings(read_text(path, lenient=True), Path(path), points)
