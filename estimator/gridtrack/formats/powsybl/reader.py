"""From the network that pypowsybl has loaded to gridtrack's."""

from collections.abc import Callable
from typing import Any

from gridtrack.errors import InputError
from gridtrack.formats.builder import NO_LOADS, Builder
from gridtrack.formats.meters import Embedded
from gridtrack.formats.powsybl.branches import BranchReader
from gridtrack.formats.powsybl.buses import Layout
from gridtrack.formats.powsybl.frames import elements, records
from gridtrack.formats.powsybl.injections import InjectionReader
from gridtrack.formats.powsybl.loading import load
from gridtrack.formats.powsybl.positions import placed_by_lines
from gridtrack.formats.problems import Note, Problems
from gridtrack.formats.records import Record, for_each
from gridtrack.formats.source import Source

_BASE_MVA = 100.0  # PowSyBl's own, since its networks are in ohms
_CONVERTERS = ("VOLTAGE_SOURCE_CONVERTER", "LINE_COMMUTATED_CONVERTER")
_KNOWN_TYPES = {
    *("NETWORK", "AREA", "SUBSTATION", "VOLTAGE_LEVEL", "OVERLOAD_MANAGEMENT_SYSTEM"),
    *("BUS", "BUSBAR_SECTION", "SWITCH", "GROUND", "SHUNT_COMPENSATOR"),
    *("LINE", "BOUNDARY_LINE", "TIE_LINE", "TWO_WINDINGS_TRANSFORMER"),
    *("THREE_WINDINGS_TRANSFORMER", "LOAD", "GENERATOR", "BATTERY", "STATIC_VAR_COMPENSATOR"),
    # All that counts of a DC grid is the power at its converters.
    *("HVDC_CONVERTER_STATION", "HVDC_LINE", *_CONVERTERS),
    *("DC_NODE", "DC_BUS", "DC_LINE", "DC_SWITCH", "DC_GROUND"),
}


def read_powsybl(source: Source, note: Note) -> Embedded:
    grid, routes = load(source)
    builder, problems = Builder(_BASE_MVA), Problems(source.path)
    everything = records(grid.get_identifiables(), "")
    for one in everything:
        if (kind := one.fields["type"]) not in _KNOWN_TYPES:
            problems.add(f"element {one.id}", f"{kind.lower().replace('_', ' ')} is not supported")
    problems.raise_any()
    layout = Layout(grid, routes, builder)
    try:
        layout.add_buses()
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from None
    if not builder.bus_index:
        raise InputError(f"{source.path}: the network has no buses; is the EQ profile missing?")
    layout.add_switches()
    branches, injections = (
        BranchReader(grid, layout, builder),
        InjectionReader(grid, layout, builder),
    )
    readers: dict[str, Callable[[Record], None]] = {
        "lines": branches.line,
        "boundary_lines": branches.boundary_line,
        "2_windings_transformers": branches.two_windings,
        "3_windings_transformers": branches.three_windings,
        "loads": injections.load,
        "generators": injections.generator,
        "batteries": injections.battery,
        "static_var_compensators": injections.compensator,
        "vsc_converter_stations": injections.vsc_station,
        "lcc_converter_stations": injections.lcc_station,
        "shunt_compensators": injections.shunt,
        "grounds": _refuse_if_connected,
    }
    for table, read in readers.items():
        for_each(elements(grid, table), problems, read)
    problems.raise_any()
    _add_converters(
        grid, layout, builder, {o.id for o in everything if o.fields["type"] in _CONVERTERS}
    )
    for bus in elements(grid, "buses"):
        load_mva = complex(bus.number("fictitious_p0", 0.0), bus.number("fictitious_q0", 0.0))
        if load_mva and bus.id in layout.bus_of_state:
            builder.add_appliance(bus.id, layout.bus_of_state[bus.id], True, -1.0, load_mva)
    if not any(one.fields["type"] in ("LOAD", "BOUNDARY_LINE", *_CONVERTERS) for one in everything):
        note(f"{source.path}: {NO_LOADS}")
        builder.free_injections()
    _choose_reference(grid, layout, builder, injections.generator_buses)
    return Embedded(placed_by_lines(builder.network(source.name), routes))


def _refuse_if_connected(ground: Record) -> None:
    if ground.flag("connected"):
        raise InputError("a closed connection to earth is not supported; open its switch")


def _add_converters(grid: Any, layout: Layout, builder: Builder, ids: set[str]) -> None:
    """Those of a detailed DC grid: injections of unknown size."""
    terminals = elements(grid, "terminals") if ids else []
    for terminal in (one for one in terminals if one.id in ids):
        own = layout.buses_of_equipment.get(terminal.id)
        if own is None:
            level = grid.get_bus_breaker_topology(terminal.fields["voltage_level_id"])
            attached = (one for one in records(level.elements, "") if one.id == terminal.id)
            own = [
                builder.bus_index[one.fields["bus_id"]] for one in attached if one.fields["bus_id"]
            ]
        for bus in own:
            builder.add_appliance(terminal.id, bus, True, -1.0)


def _choose_reference(grid: Any, layout: Layout, builder: Builder, units: dict[str, int]) -> None:
    """The file's slack, else its first choice of generator, else the one that gives most."""
    slacks = records(grid.get_extensions("slackTerminal"), "slack")
    ranked = records(grid.get_extensions("referencePriorities"), "priority")
    ranked = sorted(
        (one for one in ranked if one.number("priority")), key=lambda one: one.number("priority")
    )
    candidates = [
        *(
            units.get(o.fields["element_id"], layout.bus_of_state.get(o.fields["bus_id"]))
            for o in slacks
        ),
        *(units.get(one.id) for one in ranked),
        *(one.bus for one in sorted(builder.generators, key=lambda one: -one.p_mw)),
    ]
    if (bus := next((one for one in candidates if one is not None), None)) is not None:
        builder.buses[bus].is_reference = builder.buses[bus].has_injection = True
