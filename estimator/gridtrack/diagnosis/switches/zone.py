"""Stage one: the one test on the flow through each branch or open breaker near the anomaly."""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Floats, Ints
from gridtrack.diagnosis.evidence import Evidence, Test
from gridtrack.diagnosis.prices import FEW, NEIGHBOUR_HEAT, SEVERAL, TWIN, WORTH_A_TRIAL
from gridtrack.model.columns import HALVES
from gridtrack.network.model import Network
from gridtrack.network.topology import components
from gridtrack.solvers.solution import Solution


class Candidate(NamedTuple):
    switch: int
    correlation_index: float
    test: Test  # of its P and Q
    best_meter: float  # the gain from leaving out the worst of its related points


def substations(network: Network) -> Ints:
    """By bus: buses that breakers join, open or closed, are one substation."""
    return components(len(network.buses), network.breakers.from_bus, network.breakers.to_bus)[1]


def rank_switches(
    evidence: Evidence, symptomatic: list[int], station: Ints, most: int
) -> list[Candidate]:
    """The `most` switches with the largest residuals around them, best correlation index first."""
    solution, score = evidence.solution, evidence.score
    model, network = solution.model, solution.model.network
    in_use = solution.used & (np.arange(len(score)) < model.point_count)
    half = model.half[np.argmax(score * in_use * model.traits.is_flow)]

    from_station, to_station = (station[ends] for ends in network.switch_ends)
    row_station = station[model.bus]
    at_station = np.bincount(row_station, score * model.is_injection, len(station))
    on_switch = np.bincount(model.switch + 1, score, len(from_station) + 1)[1:]
    heat = on_switch + np.sqrt(at_station[from_station] * at_station[to_station])
    heat += NEIGHBOUR_HEAT * (at_station[from_station] + at_station[to_station])
    heat[len(network.branches) :] *= ~solution.frame.closed[len(network.branches) :]

    candidates = []
    for switch in np.argsort(-heat)[: min(most, np.count_nonzero(heat))].tolist():
        into_from, into_to = flow_directions(solution, switch, station)
        test = evidence.test(into_from - into_to)
        at_ends = (row_station == from_station[switch]) | (row_station == to_station[switch])
        related = (model.switch == switch) | (model.is_injection & at_ends)
        count = int(np.count_nonzero(related & in_use & (model.half == half)))
        size = abs(test.traces[half]) / solution.scan.sigma * in_use
        sensitive = np.argpartition(-size, min(count, len(size) - 1))[:count]
        index = len(set(sensitive.tolist()) & set(symptomatic)) / max(count, 1)
        best_meter = score.max(initial=0.0, where=(into_from != into_to).any(axis=0))
        candidates.append(Candidate(switch, index, test, float(best_meter)))
    return sorted(candidates, key=lambda found: (-found.correlation_index, -found.test.gain))


def anomaly_zone(candidates: list[Candidate]) -> list[int]:
    """The switches with the best index. A tie that explains far less of J is chance, not a tie."""
    best = candidates[0]
    return [
        candidate.switch
        for candidate in candidates
        if candidate.correlation_index == best.correlation_index
        and candidate.test.gain >= WORTH_A_TRIAL * best.test.gain
    ]


def most_collinear(candidates: list[Candidate], limit: float) -> list[Candidate]:
    """The best few, and all that tie with the best, as the branches of one loop do."""
    ranked = sorted(candidates, key=lambda candidate: -candidate.test.gain)
    return [
        candidate
        for place, candidate in enumerate(ranked[:SEVERAL])
        if place < FEW or candidate.test.gain > TWIN * ranked[0].test.gain
        if candidate.test.gain > max(limit, WORTH_A_TRIAL * candidate.best_meter)
    ]


def flow_directions(solution: Solution, switch: int, station: Ints) -> Floats:
    """By end, half and row: how a unit flow into the switch at that end would show."""
    model, network, alive = solution.model, solution.model.network, solution.frame.islands.energised
    on_it = (model.switch == switch) & model.traits.is_flow & ~model.traits.is_ammeter
    end_of_row = np.where(model.traits.on_branch, model.element % 2, 0)
    directions = np.zeros((2, len(HALVES), len(on_it)))
    for end, buses in enumerate(network.switch_ends):
        bus = buses[switch]
        if not alive[bus]:  # a line cut off by breakers would feed its substation
            bus = next(iter(np.flatnonzero((station == station[bus]) & alive)), bus)
        rows = np.flatnonzero(
            (on_it & (end_of_row == end))
            | model.is_injection & (model.section == model.sections.of_bus[bus])
        )
        directions[end, model.half[rows], rows] = 1.0
    return directions
