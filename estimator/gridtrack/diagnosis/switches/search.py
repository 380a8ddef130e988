"""One look for wrong switches. Multipliers and collinearity nominate, and the hearing confirms.

A branch's flow is a direction of the network's own model. A closed breaker's is not, since its two
sides are one node there, so breakers are tested in the generalized model of a subnetwork.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, cast

import numpy as np

from gridtrack.arrays import Ints
from gridtrack.diagnosis.evidence import Evidence
from gridtrack.diagnosis.hearing import Hearing, Nominee, Trial
from gridtrack.diagnosis.meters.identify import identify
from gridtrack.diagnosis.prices import BEAM, FEW, LINEAR_SLACK, STEP_SHARE, SWITCH_PRICE, TIE, TWIN
from gridtrack.diagnosis.switches.breakers import Nomination, nominate
from gridtrack.diagnosis.switches.flips import cheapest, rank_moves
from gridtrack.diagnosis.switches.generalized import Generalized, generalize
from gridtrack.diagnosis.switches.positions import Move, Positions
from gridtrack.diagnosis.switches.subnetwork import Subnetwork, relevant_subnetwork
from gridtrack.diagnosis.switches.zone import (
    Candidate,
    anomaly_zone,
    flow_directions,
    most_collinear,
    rank_switches,
)
from gridtrack.solvers.solution import Solution


@dataclass
class Lead:
    zone: Ints  # substations
    moves: list[Move]
    correlation_index: float = 0.0
    of_breakers: Nomination | None = None


class Search:
    def __init__(self, hearing: Hearing, evidence: Evidence, positions: Positions) -> None:
        self._hearing, self._evidence, self._positions = hearing, evidence, positions
        self._network, self._station = positions.network, positions.station
        self._closed = hearing.solution.frame.closed
        self._limit = hearing.screen.limits.residual
        self._price = cache(partial(positions.price, of_meter=self._limit))
        self._subnetworks: dict[bytes, Subnetwork] = {}  # by zone
        self._linear_objective: dict[Move, float] = {}  # of the breaker moves last ranked
        self._nominees: dict[Move, Nominee] = {}

    def run(self) -> tuple[Trial, Lead] | None:
        found: tuple[Trial, Lead] | None = None
        for lead in self._leads():
            best = self._confirm(lead.moves)
            best = best and self._refined(best, lead)
            if best and (found is None or best.cost < found[0].cost):
                found = best, lead
            if not self._hearing.trials_left or (found and self._is_final(found[0])):
                break
        return found

    def rivals(self, best: Trial) -> tuple[Move, ...]:
        """Moves that fit about as well, however many switches they take, unless some are idle."""
        costs = self._hearing.costs.items()
        misfit = {m: cost - TIE * len(m) for m, cost in costs if isinstance(m, frozenset)}
        chosen = cast(Move, best.key)
        close = {move: value for move, value in misfit.items() if value < misfit[chosen] + TIE}
        return tuple(move for move in close if not (move <= chosen or _has_idle(move, close)))

    def evidence(self, best: Trial, lead: Lead) -> dict[str, Any]:
        """The figures of an alarm."""
        move, ids, buses = cast(Move, best.key), self._network.switch_ids, self._network.buses.ids
        tested = lead.of_breakers if max(move) >= len(self._network.branches) else None
        tested, subnetwork = tested or self._test_flows(move), self._subnetwork(lead.zone)
        objective, before = self._linear_objective, self._hearing.solution
        either_way = {
            min(other ^ move)
            for other in objective
            if len(other ^ move) == 1 and abs(objective[other] - objective.get(move, np.inf)) < TIE
        }
        unverifiable = {*tested.critical, *subnetwork.bridges, *either_way} - move
        return {
            "zone": [buses[bus] for bus in np.flatnonzero(np.isin(self._station, lead.zone))],
            "subnetwork": [buses[bus] for bus in np.flatnonzero(subnetwork.buses)],
            "correlation_index": lead.correlation_index,
            "cosine": tested.cosine,
            "normalized_multipliers": {ids[s]: tested.multipliers.get(s) for s in sorted(move)},
            "objective_as_reported": before.objective if before.converged else None,
            "objective_as_inferred": best.verdict.solution.objective,
            "unverifiable": [ids[switch] for switch in sorted(unverifiable)],
        }

    def _is_final(self, best: Trial) -> bool:
        """A line's own switch is no answer while its breakers may still be."""
        is_shadowed = self._positions.is_shadowed(cast(Move, best.key))
        return self._hearing.explains_all(best) and not is_shadowed

    def _test_flows(self, move: Move) -> Nomination:
        """With both ends free, so that losses and charging are explained too."""
        solution, switches = self._evidence.solution, sorted(move)
        directions = np.array([flow_directions(solution, s, self._station) for s in switches])
        test = self._evidence.test(directions.reshape(-1, len(solution.weight)))
        largest = abs(test.normalized).reshape(len(move), -1).max(axis=1).tolist()
        return Nomination([move], test.cosine, dict(zip(switches, largest, strict=True)), [])

    def _confirm(self, moves: list[Move]) -> Trial | None:
        for move in moves:
            if move not in self._nominees:
                self._nominees[move] = self._nominee(move)
        return self._hearing.confirm([self._nominees[move] for move in moves])

    def _nominee(self, move: Move) -> Nominee:
        solution, first_breaker = self._hearing.solution, len(self._network.branches)
        scan = solution.scan.switched(move)
        of_branches = frozenset(switch for switch in move if switch < first_breaker)
        wiring = solution.model.with_breakers(scan.positions).wiring if move - of_branches else None
        return Nominee(move, scan, self._price(move), (of_branches, wiring))

    def _leads(self) -> Iterator[Lead]:
        """The ways to a bus that is lit but dead; the anomaly zone; and then a wider one."""
        evidence, solution = self._evidence, self._evidence.solution
        if ways_in := self._ways_to_lit_buses(solution):
            yield Lead(self._stations_of(ways_in, solution), [frozenset([s]) for s in ways_in])
        price = np.full(len(solution.weight), np.inf)
        price[solution.problem.meters] = self._limit
        symptomatic = [suspect.row for suspect in identify(evidence, price, [])]
        # What one meter explains is confined to its own branches.
        most = BEAM if self._hearing.blamed > 1 else FEW + 1
        candidates = rank_switches(evidence, symptomatic, self._station, most)
        strongest = most_collinear(candidates, self._limit)
        if not (candidates and (strongest or len(self._network.breakers))):
            return
        zone = self._stations_of(anomaly_zone(candidates), solution)
        ties = [one for one in strongest if one.test.gain > TWIN * strongest[0].test.gain]
        yield self._lead(zone, candidates[0], ties)
        wider = self._stations_of([one.switch for one in strongest], solution)
        worst = self._station[solution.model.bus[np.argmax(evidence.score)]]
        yield self._lead(np.unique([*zone, *wider, worst]), candidates[0], strongest)

    def _lead(self, zone: Ints, best: Candidate, nominees: list[Candidate]) -> Lead:
        lead = Lead(zone, [frozenset([one.switch]) for one in nominees], best.correlation_index)
        if stations := self._breakers_by_station(zone):
            model = generalize(
                self._evidence.solution, self._closed, self._subnetwork(zone), self._station
            )
            tail = STEP_SHARE * self._hearing.screen.limits.false_alarm_rate
            lead.of_breakers = nominate(model, np.concatenate(stations).tolist(), tail)
            sets = lead.of_breakers.sets
            lead.moves = [*sets, *lead.moves, *self._best_flips(model, stations, sets)]
        return lead

    def _refined(self, best: Trial, lead: Lead) -> Trial | None:
        """Compare near misses at the corrected state, where the linear model is exact enough."""
        move = cast(Move, best.key)
        zone = np.union1d(lead.zone, self._stations_of(list(move), best.unscreened))
        if not (best.unscreened.converged and (stations := self._breakers_by_station(zone))):
            return best
        model = generalize(best.unscreened, self._closed, self._subnetwork(zone), self._station)
        return self._confirm([move, *self._best_flips(model, stations, [move])])

    def _best_flips(
        self, model: Generalized, stations: list[Ints], seeds: list[Move]
    ) -> list[Move]:
        """The smallest breaker moves that fit best in the linear model."""
        objective = self._linear_objective = rank_moves(model, stations, seeds, self._price)
        bound = LINEAR_SLACK * abs(objective[cheapest(objective, self._price, 1)[0]]) + 2 * TIE
        fitting = {move: value for move, value in objective.items() if value < bound}
        chosen: dict[Move, float] = {}
        for move in cheapest(fitting, self._price, len(fitting)):
            if len(chosen) < BEAM and not _has_idle(move, chosen | {move: objective[move]}):
                chosen[move] = objective[move]
        return list(chosen)

    def _subnetwork(self, zone: Ints) -> Subnetwork:
        if (key := zone.tobytes()) not in self._subnetworks:
            found = relevant_subnetwork(self._network, self._closed, self._station, zone)
            self._subnetworks[key] = found
        return self._subnetworks[key]

    def _breakers_by_station(self, zone: Ints) -> list[Ints]:
        station = self._station[self._network.breakers.from_bus]
        groups = (len(self._network.branches) + np.flatnonzero(station == one) for one in zone)
        return [group for group in groups if len(group)]

    def _ways_to_lit_buses(self, solution: Solution) -> list[int]:
        """The open switches between a live bus and a dead island where a voltage is read."""
        if not solution.lit_but_dead.any():
            return []
        islands, (from_bus, to_bus) = solution.frame.islands, self._network.switch_ends
        lit = np.isin(islands.of_bus, islands.of_bus[solution.model.bus[solution.lit_but_dead]])
        joins = (
            lit[from_bus] & islands.energised[to_bus] | lit[to_bus] & islands.energised[from_bus]
        )
        return list(np.flatnonzero(joins)[:BEAM].tolist())

    def _stations_of(self, switches: list[int], solution: Solution) -> Ints:
        """Their substations; and where open breakers cut a line off, the line's far end."""
        network, node_of_bus = self._network, solution.model.node_of_bus
        buses = np.concatenate([ends[switches] for ends in network.switch_ends])
        alone = np.bincount(node_of_bus)[node_of_bus[buses]] == 1
        at_breaker = np.tile(np.array(switches) >= len(network.branches), 2)
        cut_off = np.flatnonzero(np.isin(network.terminal_bus, buses[alone & at_breaker]))
        return np.union1d(self._station[buses], self._station[network.terminal_bus[cut_off ^ 1]])


def _has_idle(move: Move, objective: dict[Move, float]) -> bool:
    """Whether a part of the move does nearly as well."""
    return any(
        other < move and value < objective[move] + SWITCH_PRICE * len(move - other)
        for other, value in objective.items()
    )
