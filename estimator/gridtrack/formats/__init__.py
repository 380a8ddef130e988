"""Readers of networks, points and readings. A file's format is told from its content."""

from pathlib import Path

from gridtrack.errors import InputError
from gridtrack.external.table import PseudoTable
from gridtrack.formats.builder import Embedded
from gridtrack.formats.matpower.reader import parse_matpower
from gridtrack.formats.pandapower.reader import parse_pandapower
from gridtrack.formats.power_grid_model.reader import parse_power_grid_model
from gridtrack.formats.records import load_json
from gridtrack.formats.tables.points import gather_points, parse_points
from gridtrack.formats.tables.pseudo import parse_pseudo
from gridtrack.formats.tables.readings import parse_readings
from gridtrack.formats.tables.switches import add_switches
from gridtrack.formats.text import FilePath, read_text
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.timeline.readings import Readings

__all__ = ["read_embedded", "read_network", "read_points", "read_pseudo", "read_readings"]


def read_network(path: FilePath, switches: FilePath | None = None) -> Network:
    """Read a MATPOWER, pandapower or power-grid-model file, and a table of further breakers."""
    network = _parse_network(read_text(path, lenient=True), Path(path)).network
    return network if switches is None else add_switches(network, switches)


def read_embedded(path: FilePath) -> tuple[Network, Points, dict[str, float]]:
    """Read a network with the file's own measurements and their values, if it has any."""
    embedded = _parse_network(read_text(path, lenient=True), Path(path))
    return embedded.network, *embedded.read_measurements()


def read_points(path: FilePath, network: Network) -> Points:
    """Read a points table, or the measurements inside the network's own file."""
    text = read_text(path, lenient=True)
    if not _is_json(text):
        return parse_points(text, Path(path), network)
    own, read_measurements = _parse_network(text, Path(path))
    if (own.buses.ids, own.branches.ids, own.breakers.ids) != (
        network.buses.ids,
        network.branches.ids,
        network.breakers.ids[: len(own.breakers)],
    ):
        raise InputError(f"{path}: its measurements belong to another network")
    points = read_measurements()[0]
    if not len(points):
        raise InputError(f"{path}: the file has no measurements")
    return points


def read_readings(path: FilePath, points: Points) -> Readings:
    """Read a table of readings in the file's order. Times are NaN where it has none."""
    return parse_readings(read_text(path, lenient=True), Path(path), points)


def read_pseudo(path: FilePath, network: Network) -> PseudoTable:
    """Read a table of pseudo-measurement candidates, for `Tracker(..., pseudo=...)`."""
    return parse_pseudo(read_text(path, lenient=True), Path(path), network)


def _is_json(text: str) -> bool:
    return text.lstrip().startswith("{")


def _parse_network(text: str, path: Path) -> Embedded:
    if not _is_json(text):
        return Embedded(parse_matpower(text, path), lambda: (gather_points([]), {}))
    document = load_json(text, path)
    if document.get("_class") == "pandapowerNet" or isinstance(document.get("bus"), dict):
        return parse_pandapower(document, path)
    if "data" in document or "node" in document:
        return parse_power_grid_model(document, path)
    raise InputError(f"{path}: this JSON is neither a pandapower net nor power-grid-model input")
