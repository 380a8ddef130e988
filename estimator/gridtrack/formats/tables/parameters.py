"""The parameters table: values that stand in for the network file's."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridtrack.errors import InputError
from gridtrack.formats.files import FilePath, opened
from gridtrack.formats.problems import Note
from gridtrack.formats.tables.columns import Columns
from gridtrack.formats.tables.sheet import as_text_cell
from gridtrack.formats.tables.table import Row, read_table
from gridtrack.formats.tables.writing import write_rows
from gridtrack.model.settings import Position, is_possible, with_parameters
from gridtrack.model.wording import parameter_unit
from gridtrack.network.model import Network
from gridtrack.network.parameters import PARAMETERS, SETTINGS, Parameters, TapChanger

_COLUMNS = Columns(
    "parameters", required=("parameter", "value"), optional=("branch", "bus"), numeric=("value",)
)


def set_parameters(network: Network, path: FilePath, note: Note) -> Network:
    with opened(path) as file:
        table = read_table(file, path, _COLUMNS, note)
    parameters, lines = network.parameters.copy(), dict[tuple[str, int], int]()
    table.convert(lambda row: _set(row, network, parameters, lines))
    change, changers = parameters.tap / network.branches.tap, network.tap_changers
    count = Counter(one.branch for one in changers)
    changers = tuple(_rebased(one, change[one.branch], count[one.branch] == 1) for one in changers)
    return replace(with_parameters(network, parameters), tap_changers=changers)


def _rebased(changer: TapChanger, change: complex, is_alone: bool) -> TapChanger:
    """A step goes on meaning the same in what it moves, and leaves the rest of the change be."""
    factor = changer.tap_factor
    moves_ratio = changer.quantity == "tap" or (is_alone and not np.allclose(abs(factor), 1))
    moves_angle = changer.quantity == "shift" or (is_alone and not np.allclose(factor.imag, 0))
    own = (abs(change) if moves_ratio else 1) * (change / abs(change) if moves_angle else 1)
    return replace(changer, tap_factor=factor / own)


def _set(
    row: Row, network: Network, parameters: Parameters, lines: dict[tuple[str, int], int]
) -> None:
    what = row.choice("parameter", {name: name for name in PARAMETERS})
    place, other = ("bus", "branch") if what == "shunt" else ("branch", "bus")
    if other in row.cells:
        raise InputError(f"{what} belongs to a {place}, so {other} must be empty")
    element = row.find(
        place, network.bus_directory if what == "shunt" else network.branch_directory
    )
    if lines.setdefault((what, element), row.line) != row.line:
        raise InputError(f"line {lines[what, element]} already gives this {what}")
    value = row.number("value") / parameter_unit(network, what)[0]
    parameters.shift(what, element, value - parameters.value(what, element))
    if what in SETTINGS and not is_possible(network, (what, element), Position(value)):
        raise InputError(f"value {row.text('value')!r:.60} is not a possible {what}")
    if what in ("r", "x") and not abs(parameters.impedance_pu[element]) > 0:
        raise InputError("the branch would have no impedance")


def write_parameters(path: FilePath, filed: Network, corrected: Network) -> int:
    """Write those that differ, and return how many."""
    rows = list(_changes(filed, corrected))
    write_rows(path, ["parameter", "branch", "bus", "value"], rows)
    return len(rows)


def _changes(filed: Network, corrected: Network) -> Iterator[dict[str, str]]:
    for what in PARAMETERS:
        was, now = (one.parameters.value(what, slice(None)) for one in (filed, corrected))
        place, ids = ("bus", filed.buses.ids) if what == "shunt" else ("branch", filed.branches.ids)
        for at in np.flatnonzero(~np.isclose(was, now, rtol=1e-9, atol=1e-14)).tolist():
            value = float(now[at]) * parameter_unit(filed, what)[0]
            yield {"parameter": what, place: as_text_cell(ids[at]), "value": f"{value:.10g}"}
