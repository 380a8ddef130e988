"""Readers of networks, points and readings. A file's format is told from its content.

Each reader calls `note` with a sentence for whatever it passes over or assumes. By default the
sentence is an `InputNote` warning.
"""

import numpy as np

from gridtrack.alarms import name_some
from gridtrack.errors import InputError
from gridtrack.external.table import PseudoTable
from gridtrack.formats.files import FilePath, opened
from gridtrack.formats.problems import InputNote, Note, ignore, warn
from gridtrack.formats.registry import read_source
from gridtrack.formats.source import Source, open_source
from gridtrack.formats.tables.parameters import set_parameters
from gridtrack.formats.tables.points import parse_points
from gridtrack.formats.tables.pseudo import parse_pseudo
from gridtrack.formats.tables.readings.reader import read_readings, stream_readings
from gridtrack.formats.tables.switches import add_switches
from gridtrack.formats.tables.times.meaning import Calendar, Dates
from gridtrack.model.points import Points
from gridtrack.network.model import Network

__all__ = [
    "InputNote",
    "read_embedded",
    "read_network",
    "read_parameters",
    "read_points",
    "read_pseudo",
    "read_readings",
    "require_sigma",
    "stream_readings",
]


def read_network(path: FilePath, switches: FilePath | None = None, *, note: Note = warn) -> Network:
    """Read a network file of any format, and a table of further breakers."""
    with open_source(path) as source:
        network = read_source(source, note).network
    return network if switches is None else add_switches(network, switches, note)


def read_embedded(
    path: FilePath, switches: FilePath | None = None, *, note: Note = warn, needs_sigma: bool = True
) -> tuple[Network, Points, dict[str, float]]:
    """Read a network with the file's own measurements and their values, if it has any."""
    with open_source(path) as source:
        network, read_measurements = read_source(source, note)
    points, values = read_measurements()
    if needs_sigma:
        require_sigma(points, path)
    return network if switches is None else add_switches(network, switches, note), points, values


def read_points(
    path: FilePath, network: Network, *, note: Note = warn, needs_sigma: bool = True
) -> Points:
    """Read a points table, or the measurements inside the network's own file.

    Without `needs_sigma`, a σ that the file lacks is NaN, for the caller to fill in.
    """
    with open_source(path) as source:
        if not source.is_json:
            return parse_points(source.file, path, network, note, needs_sigma=needs_sigma)
        points = _own_points(source, network)
    if needs_sigma:
        require_sigma(points, path)
    return points


def read_parameters(path: FilePath, network: Network, *, note: Note = warn) -> Network:
    """The network with a parameters table's values in place of its own."""
    return set_parameters(network, path, note)


def read_pseudo(
    path: FilePath,
    network: Network,
    *,
    note: Note = warn,
    dates: Dates = "auto",
    time_zone: str | None = None,
) -> PseudoTable:
    """Read a table of pseudo-measurement candidates, for `Tracker(..., pseudo=...)`."""
    with opened(path) as file:
        return parse_pseudo(file, path, network, note, Calendar.of(dates, time_zone))


def require_sigma(points: Points, path: FilePath) -> None:
    if lacking := [points.ids[at] for at in np.flatnonzero(np.isnan(points.sigma))]:
        raise InputError(
            f"{path}: no standard deviation is given for {name_some(lacking)}; "
            "add it there, or in a sigma column of the readings"
        )


def _own_points(source: Source, network: Network) -> Points:
    own, read_measurements = read_source(source, ignore)
    if (own.buses.ids, own.branches.ids, own.breakers.ids) != (
        network.buses.ids,
        network.branches.ids,
        network.breakers.ids[: len(own.breakers)],
    ):
        raise InputError(f"{source.path}: its measurements belong to another network")
    points = read_measurements()[0]
    if not len(points):
        raise InputError(f"{source.path}: the file has no measurements")
    return points
