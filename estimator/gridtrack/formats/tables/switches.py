"""The switches table: breakers between bus sections."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gridtrack.errors import InputError
from gridtrack.formats.tables.table import Columns, Row, read_table
from gridtrack.formats.text import FilePath, read_text
from gridtrack.network.model import Breakers, Network

_COLUMNS = Columns(required=("id", "from_bus", "to_bus", "closed"))
_POSITIONS = dict.fromkeys(("true", "closed", "1", "yes"), True)
_POSITIONS |= dict.fromkeys(("false", "open", "0", "no"), False)


def add_switches(network: Network, path: FilePath) -> Network:
    """The network with the table's breakers after its own."""
    table = read_table(read_text(path, lenient=True), Path(path), _COLUMNS)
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
    )
    return replace(network, breakers=breakers)


def _breaker(row: Row, network: Network) -> tuple[str, int, int, bool]:
    if row.text("id") in network.switch_index:
        raise InputError(f"the network already has a switch {row.text('id')!r}")
    from_bus = row.find("from_bus", network.bus_index, "bus")
    to_bus = row.find("to_bus", network.bus_index, "bus")
    if from_bus == to_bus:
        raise InputError(f"both ends are on bus {network.buses.ids[from_bus]}")
    from_kv, to_kv = network.buses.base_kv[[from_bus, to_bus]]
    if from_kv and to_kv and not np.isclose(from_kv, to_kv):
        raise InputError(f"the switch joins a {from_kv:g} kV bus to a {to_kv:g} kV bus")
    return row.text("id"), from_bus, to_bus, row.choice("closed", _POSITIONS)
