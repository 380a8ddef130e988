"""CGMES's geographical profile, which pypowsybl does not read in version 3.0."""

from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree

Positions = dict[str, tuple[float, float]]  # longitude and latitude, by the id of what is there

_HEADER_BYTES = 16_384


def read_positions(profiles: Iterable[Path]) -> Positions:
    positions: Positions = {}
    for profile in profiles:
        with profile.open("rb") as file:
            if b"GeographicalLocation" not in file.read(_HEADER_BYTES):
                continue
        try:
            positions |= _positions_in(profile)
        except (ElementTree.ParseError, KeyError, ValueError):
            continue  # they change no estimate; pypowsybl words any damage that does
    return positions


def _positions_in(profile: Path) -> Positions:
    owners: dict[str, str] = {}
    points: Positions = {}
    for _, element in ElementTree.iterparse(profile):
        kind = element.tag.rpartition("}")[2]
        if kind not in ("Location", "PositionPoint"):
            continue
        fields = {one.tag.rpartition(".")[2]: _reference(one) or one.text or "" for one in element}
        if kind == "Location":
            owners[_reference(element)] = fields.get("PowerSystemResources", "")
        else:
            point = float(fields["xPosition"]), float(fields["yPosition"])
            points.setdefault(fields["Location"], point)
        element.clear()
    return {owners[location]: point for location, point in points.items() if location in owners}


def _reference(element: ElementTree.Element) -> str:
    """The id that it has or points to, as PowSyBl spells it."""
    written = next(iter(element.attrib.values()), "")
    return written.removeprefix("urn:uuid:").removeprefix("#").removeprefix("_")
