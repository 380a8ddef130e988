"""Decide between bad meters and wrong switches by which explains the readings at less cost.

An explanation costs the J that it leaves, plus a fixed price for each fault that it assumes. Stages
one and two only nominate; every nomination is confirmed by estimating with the switches moved.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Ints
from gridtrack.diagnosis.identify import INDISTINGUISHABLE, Evidence, identify
from gridtrack.diagnosis.screening import Screen, Screening, objective_passes
from gridtrack.diagnosis.topology.breakers import Nomination, nominate
from gridtrack.diagnosis.topology.flips import Move, rank_moves
from gridtrack.diagnosis.topology.generalized import generalize
from gridtrack.diagnosis.topology.subnetwork import Subnetwork, relevant_subnetwork
from gridtrack.diagnosis.topology.zone import Candidate, anomaly_zone, rank_switches
from gridtrack.solvers.fit import Fit
from gridtrack.solvers.iteration import converge, relinearise

# In units of J. Less would let noise add switches that change nothing.
FURTHER_SWITCH_PRICE = 8.0
_IDLE = 6.0  # a further switch that gains less than this adds nothing to an explanation
_LIT_BUT_DEAD = 25.0  # such a voltage meter is in no fit, so it counts as one bad meter
_MOST_BREAKER_MOVES = 12


class Lead(NamedTuple):
    """What stages one and two found in one zone."""

    zone: Ints  # substations
    subnetwork: Subnetwork
    correlation_index: float
    nomination: Nomination


class Trial(NamedTuple):
    move: Move
    cost: float
    unscreened: Fit
    screening: Screening


@dataclass
class Diagnosis:
    best: Trial
    lead: Lead
    rivals: list[Move] = field(default_factory=list)  # moves that the data like about as well
    unchecked: list[int] = field(default_factory=list)  # breakers that fit either way


def _misfit(fit: Fit) -> float:
    """J less what chance alone would leave, so that losing rows from view gains nothing."""
    if not fit.solved:
        return np.inf
    return fit.objective - fit.dof + _LIT_BUT_DEAD * int(fit.lit_but_dead.sum())


def cost(screening: Screening, limit: float) -> float:
    fit = screening.fit
    return _misfit(fit) + limit * np.count_nonzero(fit.left_out) + screening.kept_cost


class Search:
    """One look for a wrong switch in a fit, against the best explanation by meters alone."""

    def __init__(
        self,
        fit: Fit,
        by_meters: Screening,
        screen: Screen,
        station: Ints,
        price: Callable[[Move], float],
        trials_left: int,
    ) -> None:
        self.trials_left = trials_left
        self._fit, self._by_meters, self._screen = fit, by_meters, screen
        self._station, self._price = station, price
        self._limit = screen.budget.residual_limit
        self._to_beat = cost(by_meters, self._limit)
        self._blamed = int(np.sum(by_meters.fit.left_out & ~fit.left_out)) + len(by_meters.kept)
        self._trials: dict[Move, Trial | None] = {}
        self._linear_objective: dict[Move, float] = {}  # of the breaker moves last ranked

    def run(self) -> Diagnosis | None:
        found: Diagnosis | None = None
        for lead, moves in self._leads():
            best = self._best_of(moves)
            if best and len(self._fit.problem.network.breakers):
                best = self._refined(best, lead)
            if best and best.cost < (found.best.cost if found else self._to_beat):
                found = Diagnosis(best, lead)
            if not self.trials_left or (found and self._explains_all(found.best.screening)):
                break
        if found:
            move, objective = found.best.move, self._linear_objective
            found.rivals = self._rivals(found.best)
            found.unchecked = [
                min(other ^ move)
                for other in objective
                if len(other ^ move) == 1
                and abs(objective[other] - objective.get(move, np.inf)) < INDISTINGUISHABLE
            ]
        return found

    def _refined(self, best: Trial, lead: Lead) -> Trial | None:
        """Compare near misses at the corrected state, where the linear model is exact enough."""
        zone = np.union1d(lead.zone, self._stations_of(list(best.move), best.unscreened))
        if not self._station_breakers(zone):
            return best
        network = self._fit.problem.network
        subnetwork = relevant_subnetwork(network, self._fit.closed, self._station, zone)
        wider = lead._replace(zone=zone, subnetwork=subnetwork)
        return self._best_of([best.move, *self._breaker_moves(best.unscreened, wider, [best.move])])

    def _best_of(self, moves: list[Move]) -> Trial | None:
        """Fit each move. Screening costs far more, so only the front runners get that."""
        untried = [move for move in dict.fromkeys(moves) if move not in self._trials]
        fits = {move: moved_fit(self._fit, move) for move in untried[: self.trials_left]}
        self.trials_left -= len(fits)
        misfit = {move: _misfit(fit) for move, fit in fits.items()}
        ranked = sorted(fits, key=misfit.__getitem__)
        for place, move in enumerate(ranked):
            is_close = misfit[move] < misfit[ranked[0]] + 3 * self._limit
            improves = not self._fit.solved or misfit[move] < _misfit(self._fit) - self._limit / 2
            worth_it = improves and (place < 2 or is_close)
            self._trials[move] = self._screened(move, fits[move]) if worth_it else None
        trials = filter(None, map(self._trials.get, moves))
        return min(trials, key=lambda trial: trial.cost, default=None)

    def _rivals(self, best: Trial) -> list[Move]:
        """Moves that fit about as well, however many switches they take, unless some are idle."""

        def misfit(trial: Trial) -> float:
            return trial.cost - FURTHER_SWITCH_PRICE * len(trial.move)

        close = [
            t for t in self._trials.values() if t and misfit(t) < misfit(best) + INDISTINGUISHABLE
        ]
        return [
            trial.move
            for trial in close
            if trial is not best
            and not any(
                other.move < trial.move
                and misfit(other) < misfit(trial) + _IDLE * len(trial.move - other.move)
                for other in close
            )
            and not trial.move < best.move
        ]

    def _station_breakers(self, zone: Ints) -> list[Ints]:
        network = self._fit.problem.network
        station = self._station[network.breakers.from_bus]
        groups = (len(network.branches) + np.flatnonzero(station == one) for one in zone)
        return [group for group in groups if len(group)]

    def _breaker_moves(self, at: Fit, lead: Lead, seeds: list[Move]) -> list[Move]:
        """The smallest breaker moves that fit best, with the model linearised at this fit."""
        if not np.isfinite(at.x).all():
            return []
        model = generalize(at, self._fit.closed, lead.subnetwork, self._station, lead.zone[:0])
        objective = rank_moves(model, self._station_breakers(lead.zone), seeds, self._price)
        self._linear_objective = objective
        ranked = sorted(objective, key=lambda move: objective[move] + self._price(move))
        most = 1.2 * abs(objective[ranked[0]]) + 2 * INDISTINGUISHABLE
        moves: list[Move] = []
        for move in (move for move in ranked if objective[move] < most):
            if not any(
                other < move and objective[other] < objective[move] + _IDLE * len(move - other)
                for other in moves
            ):
                moves.append(move)
            if len(moves) == _MOST_BREAKER_MOVES:
                break
        return moves

    def _explains_all(self, screening: Screening) -> bool:
        blames_more = (screening.fit.left_out & ~self._fit.left_out).any() or screening.kept
        return not blames_more and objective_passes(screening.fit, self._screen.budget)

    def _screened(self, move: Move, moved: Fit) -> Trial | None:
        # With no rival to beat, anything that converges would win, so the move must explain it all.
        has_rival = self._by_meters.converged
        screening = self._screen.run(moved.fork(), self._blamed if has_rival else 2)
        if not (has_rival or objective_passes(screening.fit, self._screen.budget)):
            return None
        return Trial(move, cost(screening, self._limit) + self._price(move), moved, screening)

    def _leads(self) -> Iterator[tuple[Lead, list[Move]]]:
        """The anomaly zone first, then wider ones, then with the worst meters out of the way."""
        evidence = self._evidence()
        most = 16 if self._blamed > 1 else 4  # what one meter explains is confined to its branches
        for _ in range(min(3, max(1, self._blamed - 1))):
            candidates = rank_switches(evidence, self._limit, self._station, most)
            strongest = self._strongest(candidates)
            worst = int(np.argmax(evidence.residual**2 / evidence.variance))
            if candidates and (strongest or len(self._fit.problem.network.breakers)):
                zone = self._stations_of(anomaly_zone(candidates), self._fit)
                ties = [c for c in strongest if c.explained > 0.98 * strongest[0].explained]
                yield self._examine(evidence.fit, zone, candidates[0], ties)
                wider = self._stations_of([candidate.switch for candidate in strongest], self._fit)
                wider = np.union1d(wider, self._station[evidence.fit.model.bus[[worst]]])
                yield self._examine(evidence.fit, np.union1d(zone, wider), candidates[0], strongest)
            fit = evidence.fit.fork()
            suspects = identify(evidence, self._limit, self._screen.eligible, [])
            if not (
                suspects
                and fit.leave_out([_loner(evidence, [s.row for s in suspects])])
                and converge(fit)
            ):
                return
            evidence = Evidence(fit)

    def _strongest(self, candidates: list[Candidate]) -> list[Candidate]:
        """The best three, and all that tie with the best, as the branches of one loop do."""
        ranked = sorted(candidates, key=lambda candidate: -candidate.explained)
        return [
            candidate
            for place, candidate in enumerate(ranked[:8])
            if place < 3 or candidate.explained > 0.98 * ranked[0].explained
            # Worth trying only if freeing it does more than dropping one of its meters.
            if candidate.explained > max(self._limit, 0.8 * candidate.best_meter)
        ]

    def _evidence(self) -> Evidence:
        if self._fit.solved:
            return Evidence(self._fit)
        fit = self._fit.fork()
        by_meters = self._by_meters.fit
        fit.restart(by_meters.x if by_meters.solved else None)
        step = relinearise(fit)
        return Evidence(fit, fit.residual - fit.linear.factor.times(step))

    def _stations_of(self, switches: list[int], fit: Fit) -> Ints:
        """Their substations; and where open breakers cut a line off, the line's far end."""
        network, model = fit.problem.network, fit.model
        buses = np.concatenate([ends[switches] for ends in network.switch_ends])
        alone = np.bincount(model.node_of_bus)[model.node_of_bus[buses]] == 1
        at_breaker = np.tile(np.array(switches) >= len(network.branches), 2)
        cut_off = np.flatnonzero(np.isin(network.terminal_bus, buses[alone & at_breaker]))
        return np.union1d(self._station[buses], self._station[network.terminal_bus[cut_off ^ 1]])

    def _examine(
        self, fit: Fit, zone: Ints, best: Candidate, hints: list[Candidate]
    ) -> tuple[Lead, list[Move]]:
        network, station = fit.problem.network, self._station
        subnetwork = relevant_subnetwork(network, fit.closed, station, zone)
        from_in, to_in = (np.isin(station[ends], zone) for ends in network.switch_ends)
        switches = np.flatnonzero(from_in | to_in)
        branches = switches[switches < len(network.branches)]
        tail = self._screen.budget.false_alarm_rate / 10
        nomination = nominate(
            generalize(fit, fit.closed, subnetwork, station, branches), switches, tail
        )
        lead = Lead(zone, subnetwork, best.correlation_index, nomination)
        moves = [*nomination.sets, *(frozenset([hint.switch]) for hint in hints)]
        if self._station_breakers(zone):
            moves += self._breaker_moves(fit, lead, nomination.sets)
        return lead, moves


def _loner(evidence: Evidence, rows: list[int]) -> int:
    """The suspect with the largest residual: a bad meter that may be hiding a wrong switch."""
    return rows[int(np.argmax(evidence.residual[rows] ** 2 / evidence.variance[rows]))]


def moved_fit(fit: Fit, move: Move) -> Fit:
    """A new fit of the same readings with these switches in their other position."""
    moved, positions = fit.fork(), fit.positions.copy()
    positions[list(move)] ^= True
    moved.move_switches(positions)
    if not converge(moved):
        moved.restart(None)
        converge(moved)
    return moved
