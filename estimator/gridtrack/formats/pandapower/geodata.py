"""Where a bus is drawn."""

import json
import math

from gridtrack.errors import InputError
from gridtrack.formats.records import Record


def coordinates(bus: Record) -> tuple[float, float]:
    """From a bus's GeoJSON point, or a row of pandapower 2's `bus_geodata`.

    They change no estimate, so damaged ones are simply unknown.
    """
    try:
        if bus.table == "bus":
            point = bus.fields["geo"]
            x, y, *_ = (json.loads(point) if isinstance(point, str) else point)["coordinates"]
            bus = bus.changed(x=x, y=y)
        return bus.number("x"), bus.number("y")
    except (InputError, KeyError, TypeError, ValueError, RecursionError):
        return math.nan, math.nan
