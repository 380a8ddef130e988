"""What a metering plan can see if every point reports, and what to add where it cannot."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridtrack.external.settings import External
from gridtrack.external.table import PseudoTable
from gridtrack.model.columns import ACTIVE, REACTIVE
from gridtrack.model.kinds import TRAITS, Kind
from gridtrack.model.points import Points
from gridtrack.model.rows import Model
from gridtrack.network.model import Network
from gridtrack.observability.selection import spanning_rows
from gridtrack.options import Method, Options
from gridtrack.results import Observability
from gridtrack.settling.settler import Settler
from gridtrack.settling.sight import describe_observability
from gridtrack.solvers.frame import Frame
from gridtrack.timeline.readings import Readings


@dataclass(frozen=True)
class Meter:
    """A line of the points table that is not there yet."""

    quantity: str
    bus: str | None = None
    branch: str | None = None  # at its from end


@dataclass(frozen=True)
class Survey:
    observability: Observability
    pseudo_measurements: list[str]  # those that would be chosen now
    meters_to_add: list[Meter]  # a smallest set that makes every energised bus observable


def observe(
    network: Network,
    points: Points,
    *,
    external: External | None = None,
    pseudo: PseudoTable | None = None,
    profiles: Readings | None = None,
    time: float = 0.0,
    **options: Any,
) -> Survey:
    """Survey a plan at the files' switch positions. `time` decides which of `pseudo` are stale."""
    settler = Settler(network, points, Options.from_keywords(options), external, pseudo, profiles)
    solver, ones, extender = settler.solver, np.ones(len(points)), settler.extender
    frame = solver.frame(solver.scan(ones, ones, ones > 0, network.initial_positions()))
    chosen = extender.ids(extender.choose(frame, time)) if extender else []
    return Survey(describe_observability(frame)(), chosen, _meters_to_add(frame, solver.method))


def _meters_to_add(frame: Frame, method: Method) -> list[Meter]:
    """Each meter raises the rank of its half by one, so no smaller set exists."""
    network, own = frame.problem.network, frame.model
    branches, buses = (
        np.arange(len(network.branches)),
        np.arange(len(network.buses))[network.buses.listed],
    )
    counts = [len(branches), len(branches), len(buses)]
    kind = np.append(own.kind, np.repeat([Kind.P_BRANCH, Kind.Q_BRANCH, Kind.V], counts))
    element = np.concatenate([own.element, 2 * branches, 2 * branches, buses])
    model = Model(network, kind, element, frame.closed, standing=own.standing)
    given = np.append(frame.offered, np.zeros(sum(counts), np.bool_))
    active, reactive, voltages = np.split(
        np.arange(len(own.kind), len(kind)), np.cumsum(counts[:2])
    )
    rows = spanning_rows(model, frame.closed, frame.islands.energised, given, active, ACTIVE)
    if method != "dc":
        paired = rows + len(branches)  # one transducer gives both P and Q
        ranked = np.concatenate([paired, voltages, np.setdiff1d(reactive, paired)])
        rows = np.append(
            rows,
            spanning_rows(model, frame.closed, frame.islands.energised, given, ranked, REACTIVE),
        )
    return [
        Meter("v", bus=network.buses.ids[element[row]])
        if kind[row] == Kind.V
        else Meter(TRAITS[kind[row]].quantity, branch=network.branches.ids[element[row] // 2])
        for row in np.sort(rows)
    ]
