"""The tables of buses, branches and points at one scan, sorted and filtered here: they are long."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from gridtrack.arrays import Ints
from gridtrack.errors import InputError
from gridtrackd.state.history import Frame, Table
from gridtrackd.state.history.frames import Column
from gridtrackd.web.dashboard.elements import about, matching
from gridtrackd.web.dashboard.grid import Grid, View

MOST_ROWS = 200


class Sheet(NamedTuple):
    table: Table
    sortable: dict[str, Column]
    described: dict[str, Callable[[int], str]]  # worked out only for the rows that are shown

    def rows(self, grid: Grid, sort: str, descending: bool, text: str) -> Ints:
        """Unknown values come last either way. Residuals and flows go by their size."""
        if sort not in self.sortable:
            raise InputError(f"sort: {sort!r} is not one of {', '.join(self.sortable)}")
        values = self.sortable[sort]
        if values.dtype.kind == "U":  # shorter first, so that bus 9 comes before bus 10
            digits = np.strings.str_len(values) * np.strings.isdigit(values)
            values = np.argsort(np.lexsort((np.strings.lower(values), digits)))
        elif sort == "normalized" or sort.endswith(("_from_mw", "_from_mvar")):
            values = np.abs(values)
        order = np.argsort(-values if descending else values, kind="stable")
        return order[np.isin(order, matching(grid, self.table, text))] if text.strip() else order

    def cells(self, rows: Ints) -> dict[str, list[Any]]:
        described = {name: list(map(of, rows.tolist())) for name, of in self.described.items()}
        return {name: column[rows].tolist() for name, column in self.sortable.items()} | described


def sheet(grid: Grid, table: Table, frame: Frame, suspended: Collection[str]) -> Sheet:
    ids, column, network = np.array(grid.layout.ids[table], str), frame.columns, grid.network
    described: dict[str, Callable[[int], str]] = {"where": lambda row: about(grid, table, row)}
    own: dict[str, Column] = {"id": ids, "name": np.array(grid.labels[table], str)}
    if table == "bus":
        buses, voltage = network.buses, column["vm_pu"]
        low_pu, high_pu = buses.voltage_limits_pu
        own["base_kv"] = buses.base_kv[buses.listed]
        own |= {name: column[name] for name in ("vm_pu", "vm_std_pu", "va_deg", "p_mw", "q_mvar")}
        states = {
            "dead": ~column["energised"],
            "unobservable": np.isnan(voltage),
            "too low": voltage < low_pu,
            "too high": voltage > high_pu,
            "pseudo": column["rests_on_pseudo"],
        }
    elif table == "branch":
        flows = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "i_from_a", "i_to_a")
        own |= {name: column[name] for name in (*flows, "loading_percent")}
        rating_mva = network.branches.rating_mva
        own["rating_mva"] = np.where(np.isfinite(rating_mva), rating_mva, np.nan)
        is_open = ~column["closed"][: len(ids)]
        is_open[grid.cut_terminals(column["closed"]) // 2] = True
        states = {"open": is_open, "overloaded": column["loading_percent"] > 100}
    elif table == "point":
        own |= {name: column[name] for name in ("measured", "estimated", "normalized")}
        own["sigma"] = grid.points.sigma_at(np.nan_to_num(column["measured"]))
        described["unit"] = grid.unit
        states = {
            "suspended": np.isin(ids, list(suspended)),
            "silent": np.isnan(column["measured"]),
            "left out": ~column["used"],
            "unchecked": np.isnan(column["normalized"]),
        }
    else:
        raise InputError("kind: there are tables of bus, branch and point")
    own["status"] = np.select(list(states.values()), list(states), "")
    return Sheet(table, own, described)


def table_view(grid: Grid, sheet: Sheet, rows: Ints) -> View:
    shown = rows[:MOST_ROWS]
    references = [grid.reference(sheet.table, row) for row in shown.tolist()]
    return {"total": len(rows), "columns": sheet.cells(shown), "references": references}


def table_rows(sheet: Sheet, rows: Ints) -> Iterator[tuple[Any, ...]]:
    cells = sheet.cells(rows)
    yield tuple(cells)
    yield from zip(*cells.values(), strict=True)
