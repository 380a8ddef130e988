"""Stage one: which branches' flows would leave the residuals that are seen."""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats, Ints, inner
from gridtrack.diagnosis.identify import Evidence, identify
from gridtrack.model.kinds import Kind
from gridtrack.network.model import Network
from gridtrack.network.topology import components


class Candidate(NamedTuple):
    switch: int
    correlation_index: float
    explained: float  # the fall in J if the switch's flow were free
    best_meter: float  # the fall in J from leaving out the worst of its related points


def substations(network: Network) -> Ints:
    """By bus: buses that breakers join, open or closed, are one substation."""
    return components(len(network.buses), network.breakers.from_bus, network.breakers.to_bus)[1]


def rank_switches(evidence: Evidence, limit: float, station: Ints, most: int) -> list[Candidate]:
    """Branches and open breakers near the anomaly, best correlation index first."""
    fit = evidence.fit
    model, network = fit.model, fit.problem.network
    is_point = np.arange(len(fit.value)) < len(fit.problem.points)
    score = evidence.residual**2 / evidence.variance
    symptomatic = [suspect.row for suspect in identify(evidence, limit, is_point, [])]
    of_power = score * is_point * (model.kind > Kind.V)
    half = model.half[np.argmax(of_power)]

    from_station, to_station = (station[ends] for ends in network.switch_ends)
    row_station = station[model.bus]
    at_station = np.bincount(row_station, score * model.is_injection, len(station))
    on_switch = np.bincount(model.switch + 1, score, len(from_station) + 1)[1:]
    heat = on_switch + np.sqrt(at_station[from_station] * at_station[to_station])
    heat += 0.1 * (at_station[from_station] + at_station[to_station])
    heat[len(network.branches) :] *= ~fit.closed[len(network.branches) :]

    candidates = []
    for switch in np.argsort(-heat)[: min(most, np.count_nonzero(heat))].tolist():
        incidence = _incidence(evidence, switch, station)
        explained, index = 0.0, 0.0
        for part in range(2):
            pull = fit.weight * incidence * (model.half == part)
            gradient = fit.linear.factor.times_transposed(pull)
            # What a unit error in the flow leaves in each residual: a column of R V L.
            left = incidence * (model.half == part) - fit.linear.factor.times(
                fit.linear.solve(gradient)
            )
            information = inner(pull, left)
            if information > 1e-12 / fit.problem.constraint_sigma**2:
                explained += inner(pull, evidence.residual) ** 2 / information
            if part == half:
                ends = (row_station == from_station[switch]) | (row_station == to_station[switch])
                related = (model.switch == switch) | (model.is_injection & ends)
                count = int(np.sum(related & is_point & (model.half == half) & (fit.weight > 0)))
                size = abs(left) / fit.sigma * is_point * (fit.weight > 0)
                sensitive = np.argpartition(-size, min(count, len(size) - 1))[:count]
                index = np.isin(sensitive, symptomatic).sum() / max(count, 1)
        best_meter = float(score[incidence != 0].max(initial=0.0))
        candidates.append(Candidate(switch, float(index), explained, best_meter))
    return sorted(candidates, key=lambda found: (-found.correlation_index, -found.explained))


def anomaly_zone(candidates: list[Candidate]) -> list[int]:
    """The switches with the best index. A tie that explains far less of J is chance, not a tie."""
    best = candidates[0]
    return [
        candidate.switch
        for candidate in candidates
        if candidate.correlation_index == best.correlation_index
        and candidate.explained >= 0.9 * best.explained
    ]


def _incidence(evidence: Evidence, switch: int, station: Ints) -> Floats:
    """By row: how a unit flow through the switch would show. A column of L."""
    fit = evidence.fit
    model, network = fit.model, fit.problem.network
    on_it = (model.switch == switch) & (model.kind != Kind.I_MAGNITUDE)
    at_to_end = (model.kind >= Kind.P_BRANCH) & (model.element % 2 == 1)
    incidence: Floats = on_it * np.where(at_to_end, -1.0, 1.0)
    for sign, ends in zip((1.0, -1.0), network.switch_ends, strict=True):
        bus = ends[switch]
        if not fit.islands.energised[bus]:  # a line cut off by breakers would feed its substation
            alive = np.flatnonzero((station == station[bus]) & fit.islands.energised)
            bus = alive[0] if len(alive) else bus
        incidence += sign * (model.is_injection & (model.bus == bus))
    return incidence
