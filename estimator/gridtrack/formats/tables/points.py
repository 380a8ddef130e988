"""The points table: what is metered."""

import math
from dataclasses import replace
from typing import IO

import numpy as np

from gridtrack.errors import InputError
from gridtrack.formats.files import FilePath
from gridtrack.formats.meters import Point, gather_points
from gridtrack.formats.problems import Note
from gridtrack.formats.records import tidy_name
from gridtrack.formats.tables.columns import Columns
from gridtrack.formats.tables.table import Row, Table, look_up, read_table
from gridtrack.formats.tables.words import YES_OR_NO
from gridtrack.formats.text import UNDECODED
from gridtrack.model.kinds import KINDS, TRAITS, Form, Site, Traits
from gridtrack.model.points import Points
from gridtrack.model.settings import Device, steps_of
from gridtrack.model.units import STEP_UNITS, unit_to_pu
from gridtrack.network.model import Network

PLACE_COLUMNS = ("bus", "branch", "end", "to_bus", "switch")
COLUMNS = Columns(
    "points",
    required=("id", "quantity", "sigma"),
    optional=(*PLACE_COLUMNS, "unit", "scale", "offset", "deadband", "forecast", "source", "name"),
    numeric=("sigma", "scale", "offset", "deadband"),
)
SITE_WORDS = {
    Site.BUS: "bus",
    Site.TERMINAL: "branch",
    Site.BREAKER: "switch",
    Site.BRANCH: "branch",
}
ENDS = {"from": 0, "to": 1}
# A meter is no better at zero than at a small part of its range, so a bare percentage has a floor:
# that percentage of this share of a usual reading.
_FLOOR_SHARE = 0.01


def parse_points(
    file: IO[bytes], path: FilePath, network: Network, note: Note, *, needs_sigma: bool = True
) -> Points:
    columns = COLUMNS
    if not needs_sigma:
        columns = replace(
            COLUMNS, required=("id", "quantity"), optional=("sigma", *COLUMNS.optional)
        )
    reader = PointReader(table := read_table(file, path, columns, note), network)
    rows = table.convert(lambda row: reader.read(row, needs_sigma=needs_sigma))
    if not rows:
        raise InputError(f"{path}: the table has no points")
    return gather_points(rows)


class PointReader:
    def __init__(self, table: Table, network: Network) -> None:
        table.define_ids()
        self._network, self._units = network, table.units
        loads_mva = np.hypot(network.buses.load_mw, network.buses.load_mvar)
        # Without loads to go by, a hundredth of the base is a small one.
        usual_mva = (
            np.median(loads_mva[loads_mva > 0]) if loads_mva.any() else network.base_mva / 100
        )
        self._usual_flow_pu = float(usual_mva) / network.base_mva

    def read(self, row: Row, *, needs_sigma: bool = True) -> Point:
        network, kinds = self._network, row.choice("quantity", KINDS)
        place, element, bus = _locate(row, network, Site.BRANCH in kinds)
        if place not in kinds:
            sites = " or ".join(word for site, word in SITE_WORDS.items() if site in kinds)
            raise InputError(
                f"{row.cells['quantity']} is measured at a {sites}, not at a {SITE_WORDS[place]}"
            )
        kind, base_kv = kinds[place], float(network.buses.base_kv[bus])
        unit = row.text("unit", self._units.get("value", "")) or None
        is_setting = TRAITS[kind].form == Form.SETTING
        if in_steps := is_setting and (unit or "").casefold() in STEP_UNITS:
            _check_steps(network, (TRAITS[kind].quantity, element))
        unit_pu = 1.0 if in_steps else unit_to_pu(kind, unit, network.base_mva, base_kv)
        to_pu = row.number("scale", 1.0) * unit_pu
        if not 0 < abs(to_pu) < math.inf:
            raise InputError(f"scale {row.cells.get('scale')} leaves no usable reading")
        for column in ("sigma", "offset", "deadband"):
            stated = self._units.get(column) if column in row.cells else None
            if not stated or (column, stated) == ("sigma", "%"):
                continue
            if unit_to_pu(kind, stated, network.base_mva, base_kv) != unit_pu:
                raise InputError(f"{column} is headed {stated}, but this point has another unit")
        if is_setting:  # a position is taken as exact
            sigma, share = 1.0, 0.0
        else:
            sigma, share = row.sigma() if needs_sigma or "sigma" in row.cells else (math.nan, 0.0)
        if self._units.get("sigma") == "%" and "sigma" in row.cells and not share:
            sigma, share = 0.0, sigma / 100
        if sigma == 0:
            usual_pu = self._usual_flow_pu if Traits(np.array([kind])).is_flow[0] else 1.0
            sigma = share * _FLOOR_SHARE * usual_pu / abs(to_pu)
        if (deadband := row.number("deadband", 0.0)) < 0:
            raise InputError(f"deadband {row.cells['deadband']} is below zero")
        return Point(
            row.text("id"),
            kind,
            element,
            sigma,
            to_pu,
            deadband,
            source=row.text("source", ""),
            name=tidy_name(row.cells.get("name", "").replace(UNDECODED, "?")),
            offset_pu=row.number("offset", 0.0) * unit_pu,
            sigma_share=share,
            forecast="forecast" in row.cells and row.choice("forecast", YES_OR_NO),
            in_steps=in_steps,
        )


def _check_steps(network: Network, device: Device) -> None:
    what, element = device
    banks = sum(bank.bus == element for bank in network.shunt_banks)
    if steps_of(network, device) is None or (what == "shunt" and banks > 1):
        place = (
            f"bus {network.bus_label(element)}"
            if what == "shunt"
            else f"branch {network.branch_label(element)}"
        )
        raise InputError(
            f"the network file has no one table of {what} steps for {place}; "
            "give a step's size as scale, and the value at step 0 as offset"
        )


def _locate(row: Row, network: Network, whole_branch: bool) -> tuple[Site, int, int]:
    """The sort of place where the point is, its element there, and its bus."""
    if "switch" in row.cells:
        if row.cells.keys() & {"bus", "branch", "to_bus"}:
            raise InputError("a point on a switch takes no bus or branch")
        if "end" in row.cells and row.choice("end", ENDS):
            raise InputError("a switch's flow is taken at its from end; scale -1 reverses it")
        switch = row.find("switch", network.switch_directory)
        bus, breaker = int(network.switch_ends[0][switch]), switch - len(network.branches)
        return (Site.BREAKER, breaker, bus) if breaker >= 0 else (Site.TERMINAL, 2 * switch, bus)
    if "branch" in row.cells or "to_bus" in row.cells:
        terminal = _terminal(row, network, needs_end=not whole_branch)
        if whole_branch:
            return Site.BRANCH, terminal // 2, int(network.terminal_bus[terminal])
        return Site.TERMINAL, terminal, int(network.terminal_bus[terminal])
    if "bus" not in row.cells:
        raise InputError("the point needs a bus, a branch or a switch")
    if "end" in row.cells:
        raise InputError("end is given, but branch is empty")
    bus = row.find("bus", network.bus_directory)
    return Site.BUS, bus, bus


def _terminal(row: Row, network: Network, needs_end: bool) -> int:
    """The end that `branch`, `end`, `bus` and `to_bus` agree on, as far as they are given."""
    buses = {
        column: row.find(column, network.bus_directory)
        for column in ("bus", "to_bus")
        if column in row.cells
    }
    if "branch" in row.cells:
        branch = look_up(row.text("branch"), network.branch_directory)
        branch = network.find_branch(row.text("branch")) if branch is None else branch
    elif "bus" in buses:
        branch = network.find_terminal(buses["bus"], buses["to_bus"]) // 2
    else:
        raise InputError("to_bus is given, but bus is empty")
    ends = [row.choice("end", ENDS)] if "end" in row.cells else [0, 1]
    for column, bus in buses.items():
        is_far = column == "to_bus"
        ends = [end for end in ends if 2 * branch + (end ^ is_far) in network.terminals_at(bus)]
        if not ends:
            where = f"the {row.cells['end']} end" if "end" in row.cells else "an end"
            raise InputError(
                f"{column} {row.cells[column]} is not at {'the far end' if is_far else where} "
                f"of branch {network.branch_label(branch)}"
            )
    if len(ends) > 1 and needs_end:
        raise InputError("a point on a branch needs its end: from or to")
    return 2 * branch + ends[0]
