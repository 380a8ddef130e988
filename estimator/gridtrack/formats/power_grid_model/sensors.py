"""power-grid-model's sensors. Each becomes two points, such as `12-p` and `12-q`."""

import cmath
import math
from enum import IntEnum
from pathlib import Path

from gridtrack.errors import InputError
from gridtrack.formats.meters import Meters, Place, reactive
from gridtrack.formats.problems import Problems
from gridtrack.formats.records import Record, as_id, for_each
from gridtrack.model.kinds import Kind
from gridtrack.model.points import Points
from gridtrack.network.model import Network

SENSORS = tuple(
    f"{symmetry}_{quantity}_sensor"
    for quantity in ("voltage", "power", "current")
    for symmetry in ("sym", "asym")
)


class Terminal(IntEnum):
    """The values of `measured_terminal_type`."""

    FROM = 0
    TO = 1
    SOURCE = 2
    SHUNT = 3
    LOAD = 4
    GENERATOR = 5
    SIDE_1 = 6
    SIDE_2 = 7
    SIDE_3 = 8
    NODE = 9


_TERMINALS = {str(terminal.value): terminal for terminal in Terminal}


def phases(record: Record) -> list[Record]:
    """A record for each phase of an asymmetric element; a symmetric one is its own only phase."""
    if not record.table.startswith("asym"):
        return [record]
    by_phase = {
        key: value
        for key, value in record.fields.items()
        if key.endswith(("_specified", "_measured", "p_sigma", "q_sigma")) and value is not None
    }
    for key, value in by_phase.items():
        if not isinstance(value, list) or len(value) != 3:
            raise InputError(f"{key} is not a list of three phases")
    return [record.changed(**{k: v[phase] for k, v in by_phase.items()}) for phase in range(3)]


def read_sensors(
    sensors: list[Record], network: Network, places: dict[tuple[str, Terminal], Place], path: Path
) -> tuple[Points, dict[str, float]]:
    meters, problems = Meters(network), Problems(path)

    def read(sensor: Record) -> None:
        terminal = Terminal.NODE
        if "voltage" not in sensor.table:
            terminal = sensor.find("measured_terminal_type", _TERMINALS, "terminal type")
        measured = sensor.fields.get("measured_object")
        place = places.get((as_id(measured) or "", terminal))
        if place is None:
            raise InputError(
                f"measured_object {measured!r:.60} does not exist, "
                f"or has no terminal of the type {terminal.name.lower()}"
            )
        if "voltage" in sensor.table:
            _voltage(sensor, place.element, 1000 * network.buses.base_kv[place.element], meters)
        elif "power" in sensor.table:
            _power(sensor, place, meters)
        else:
            _current(sensor, place, meters)

    for_each(sensors, problems, read)
    problems.raise_any()
    return meters.gathered()


def _sigma(sensor: Record, key: str) -> float:
    """An infinite deviation is that library's way to switch a sensor off."""
    is_off = sensor.fields.get(key) in (math.inf, "inf", "+inf")
    return math.inf if is_off else sensor.positive(key, math.nan)


def _voltage(sensor: Record, bus: int, rated_v: float, meters: Meters) -> None:
    parts = phases(sensor)
    # An asymmetric sensor measures each phase to neutral.
    to_line = math.sqrt(len(parts))
    sizes = [part.number("u_measured", math.nan) * to_line for part in parts]
    sigma_v = _sigma(sensor, "u_sigma") * to_line
    has_angle = all(part.has("u_angle_measured") for part in parts)
    angles = [part.number("u_angle_measured") for part in parts] if has_angle else []
    size = sum(sizes) / len(parts)
    if len(angles) == 3:
        turned = (cmath.rect(sizes[k], angles[k] + k * math.tau / 3) for k in range(3))
        size, angles[0] = cmath.polar(sum(turned) / 3)
    meters.add(f"{sensor.id}-v", Place(Kind.V, bus), "V", size, sigma_v)
    if has_angle:
        meters.add(f"{sensor.id}-va", Place(Kind.VA, bus), "rad", angles[0], sigma_v / rated_v)


def _power(sensor: Record, place: Place, meters: Meters) -> None:
    parts = phases(sensor)
    separate = any(part.has("p_sigma") or part.has("q_sigma") for part in parts)
    for name, at, unit in (("p", place, "W"), ("q", reactive(place), "var")):
        sigmas = [
            _sigma(part, f"{name}_sigma") if separate else _sigma(part, "power_sigma") / 2**0.5
            for part in parts
        ]
        value = sum(part.number(f"{name}_measured", math.nan) for part in parts)
        # The library gives the total the phases' mean variance in per unit: no gain from averaging.
        sigma = math.hypot(*sigmas) * math.sqrt(len(parts))
        meters.add(f"{sensor.id}-{name}", at, unit, value, sigma)


def _current(sensor: Record, place: Place, meters: Meters) -> None:
    if sensor.table.startswith("asym"):
        raise InputError(f"{sensor.table} is not supported")
    if place.kind != Kind.P_BRANCH:
        raise InputError("a current is measured on a line or a transformer")
    size, angle = sensor.number("i_measured", math.nan), sensor.number("i_angle_measured", math.nan)
    along, angle_sigma = _sigma(sensor, "i_sigma"), _sigma(sensor, "i_angle_sigma")
    if sensor.flag("angle_measurement_type"):  # against the common clock, not its own voltage
        meters.add(f"{sensor.id}-i", Place(Kind.I_MAGNITUDE, place.element), "A", size, along)
        meters.add(f"{sensor.id}-ia", Place(Kind.I_ANGLE, place.element), "rad", angle, angle_sigma)
        return
    for name, kind, own, other in (
        ("i_active", Kind.I_ACTIVE, math.cos(angle), math.sin(angle)),
        ("i_reactive", Kind.I_REACTIVE, math.sin(angle), math.cos(angle)),
    ):
        # The polar errors' spread along this axis, to second order.
        sigma = math.hypot(
            along * own,
            size * angle_sigma * other,
            size * angle_sigma * angle_sigma * own / 2**0.5,
            along * angle_sigma * other,
        )
        if math.isnan(sigma):  # no reading yet, or a sensor that is switched off
            sigma = along if math.isfinite(angle_sigma) else math.inf
        meters.add(f"{sensor.id}-{name}", Place(kind, place.element), "A", size * own, sigma)
