"""The switches table: breakers between bus sections."""

from dataclasses import replace

import numpy as np

from gridtrack.errors import InputError
from gridtrack.formats.files import FilePath, opened
from gridtrack.formats.problems import Note
from gridtrack.formats.records import tidy_name
from gridtrack.formats.tables.columns import Columns
from gridtrack.formats.tables.table import Row, read_table
from gridtrack.network.model import Breakers, Network

_COLUMNS = Columns("switches", required=("id", "from_bus", "to_bus", "closed"), optional=("name",))
_POSITIONS = dict.fromkeys(("true", "closed", "1", "yes"), True)
_POSITIONS |= dict.fromkeys(("false", "open", "0", "no"), False)


def add_switches(network: Network, path: FilePath, note: Note) -> Network:
    """The network with the table's breakers after its own."""
    with opened(path) as file:
        table = read_table(file, path, _COLUMNS, note)
    table.define_ids()
    rows = table.convert(lambda row: _breaker(row, network))
    if not rows:
        return network
    ids, from_bus, to_bus, closed = zip(*rows, strict=True)
    own = network.breakers
    breakers = Breakers(
        own.ids + ids,
        np.append(own.from_bus, from_bus),
        np.append(own.to_bus, to_bus),
        np.append(own.closed, closed),
        own.names + tuple(tidy_name(row.cells.get("name", "")) for row in table.rows),
    )
    return replace(network, breakers=breakers)


def _breaker(row: Row, network: Network) -> tuple[str, int, int, bool]:
    if row.text("id") in network.switch_index:
        raise InputError(f"the network already has a switch {row.text('id')!r}")
    from_bus = row.find("from_bus", network.bus_directory)
    to_bus = row.find("to_bus", network.bus_directory)
    if from_bus == to_bus:
        raise InputError(f"both ends are on bus {network.buses.ids[from_bus]}")
    from_kv, to_kv = network.buses.base_kv[[from_bus, to_bus]]
    if from_kv and to_kv and not np.isclose(from_kv, to_kv):
        raise InputError(f"the switch joins a {from_kv:g} kV bus to a {to_kv:g} kV bus")
    return row.text("id"), from_bus, to_bus, row.choice("closed", _POSITIONS)
