"""Where substations are. pypowsybl does not read CGMES 3.0's geographical profile."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gridtrack.formats.powsybl.frames import records
from gridtrack.network.model import Network

Position = tuple[float, float]  # longitude and latitude
Routes = dict[str, list[Position]]  # by id: a line's points in order, or anything else's one

_HEADER_BYTES = 16_384


def read_routes(profiles: Iterable[Path]) -> Routes:
    routes: Routes = {}
    for profile in profiles:
        with profile.open("rb") as file:
            if b"GeographicalLocation" not in file.read(_HEADER_BYTES):
                continue
        try:
            routes |= _routes_in(profile)
        except (ElementTree.ParseError, KeyError, ValueError):
            continue  # they change no estimate; pypowsybl words any damage that does
    return routes


def routes_of(grid: Any) -> Routes:
    """Those that pypowsybl has itself."""
    routes: Routes = defaultdict(list)
    for extension in ("substationPosition", "linePosition"):
        for point in records(grid.get_extensions(extension), extension):
            routes[point.id].append((point.fields["longitude"], point.fields["latitude"]))
    return dict(routes)


def placed_by_lines(network: Network, routes: Routes) -> Network:
    """A substation without a position is where its lines' routes meet, whichever way they run."""
    buses, branches = network.buses, network.branches
    station = [
        one or other for one, other in zip(buses.substations, buses.voltage_levels, strict=True)
    ]
    lines: dict[str, dict[str, list[Position]]] = defaultdict(dict)  # by station and neighbour
    for branch, name in enumerate(branches.ids):
        near, far = station[branches.from_bus[branch]], station[branches.to_bus[branch]]
        if near != far and len(route := routes.get(name, [])) > 1:
            lines[near][far], lines[far][near] = [route[0], route[-1]], [route[-1], route[0]]
    known = {
        station[bus]: (float(buses.x[bus]), float(buses.y[bus]))
        for bus in np.flatnonzero(~np.isnan(buses.x))
    }
    for name in sorted(lines.keys() - known.keys(), key=lambda one: (-len(lines[one]), one)):
        known[name] = _meeting_point(lines[name], known)
    found = np.array([known.get(name, (math.nan, math.nan)) for name in station])
    x, y = np.where(np.isnan(buses.x), found.T, [buses.x, buses.y])
    return replace(network, buses=replace(buses, x=x, y=y))


def _meeting_point(lines: Mapping[str, list[Position]], known: Mapping[str, Position]) -> Position:
    if len(lines) == 1:
        ((neighbour, ends),) = lines.items()
        return max(ends, key=lambda end: math.dist(end, known.get(neighbour, ends[1])))
    return min(
        (end for ends in lines.values() for end in ends),
        key=lambda point: sum(min(math.dist(point, end) for end in e) for e in lines.values()),
    )


def _routes_in(profile: Path) -> Routes:
    owners: dict[str, str] = {}
    points: dict[str, list[tuple[int, Position]]] = defaultdict(list)
    for _, element in ElementTree.iterparse(profile):
        kind = element.tag.rpartition("}")[2]
        if kind not in ("Location", "PositionPoint"):
            continue
        fields = {one.tag.rpartition(".")[2]: _reference(one) or one.text or "" for one in element}
        if kind == "Location":
            owners[_reference(element)] = fields.get("PowerSystemResources", "")
        else:
            point = float(fields["xPosition"]), float(fields["yPosition"])
            points[fields["Location"]].append((int(fields.get("sequenceNumber", 0)), point))
        element.clear()
    return {
        owners[location]: [point for _, point in sorted(numbered)]
        for location, numbered in points.items()
        if location in owners
    }


def _reference(element: ElementTree.Element) -> str:
    """The id that it has or points to, as PowSyBl spells it."""
    written = next(iter(element.attrib.values()), "")
    return written.removeprefix("urn:uuid:").removeprefix("#").removeprefix("_")
