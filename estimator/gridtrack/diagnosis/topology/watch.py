"""Switch positions as reported and as inferred, and the `topology` alarms between the two."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridtrack.alarms import Alarm, name_some
from gridtrack.arrays import Bools, Ints
from gridtrack.diagnosis.identify import INDISTINGUISHABLE
from gridtrack.diagnosis.screening import Screen, Screening, confirm_unclean
from gridtrack.diagnosis.topology.flips import Move
from gridtrack.diagnosis.topology.search import (
    FURTHER_SWITCH_PRICE,
    Diagnosis,
    Search,
    cost,
    moved_fit,
)
from gridtrack.diagnosis.topology.zone import substations
from gridtrack.network.model import Network
from gridtrack.options import Options
from gridtrack.solvers.fit import Fit
from gridtrack.solvers.iteration import converge

_MOST_TRIALS_A_SCAN = 48  # estimates with switches moved; it bounds the time that a scan can take
_UNKNOWNS_CHECKED_A_SCAN = 4
_LONGEST_REVIEW_INTERVAL = 64  # scans
# In units of J, on top of a bad meter's price: with equal evidence the meter is blamed.
_SWITCH_PRICE = 6.0
_WORDS = {True: "closed", False: "open"}


class SwitchWatch:
    def __init__(self, network: Network, options: Options) -> None:
        self._network, self._use_inferred = network, options.use_inferred_positions
        self._reported = network.initial_positions()  # the last known, while one is unknown
        self._reports: dict[int, tuple[bool | None, float]] = {}
        self._flipped: set[int] = set()  # modelled in the other position
        self._unknown: dict[int, bool] = {}  # whether the readings confirm the modelled position
        self._alarms: list[Alarm] = []
        self._was_unclean, self._searched_at_objective = False, 0.0
        self._review_interval = self._review_in = 1

    @cached_property
    def _station(self) -> Ints:
        return substations(self._network)

    def positions(self) -> Bools:
        positions = self._reported.copy()
        positions[list(self._flipped)] ^= True
        return positions

    def report(self, switch: int, closed: bool | None, time: float) -> bool:
        """Take a report. False if it repeats the last one or is older."""
        last, last_time = self._reports.get(switch, (bool(self._reported[switch]), -np.inf))
        if time < last_time:
            return False
        self._reports[switch] = (closed, time)
        if closed == last:
            return False
        if closed is None:
            self._unknown[switch] = False
        else:
            was_flipped = switch in self._flipped
            self._unknown.pop(switch, None)
            self._reported[switch] = closed
            self._flipped.discard(switch)
            if not was_flipped:  # one of a group has moved, so the choice among them is open again
                for alarm in self._alarms:
                    if self._network.switch_ids[switch] in alarm.switches:
                        self._flipped -= self._indices(alarm.details["inferred"])
        self._review_interval = self._review_in = 1
        self._prune()
        return True

    def reports(self) -> dict[str, tuple[bool | None, float]]:
        return {self._network.switch_ids[switch]: last for switch, last in self._reports.items()}

    def resume(self, alarms: Iterable[Alarm]) -> None:
        index = self._network.switch_index
        self._alarms = [
            alarm
            for alarm in alarms
            if alarm.kind == "topology" and set(alarm.switches) <= set(index)
        ]
        for alarm in self._alarms:
            for name, word in alarm.details["inferred"].items():
                if _WORDS[bool(self._reported[index[name]])] != word:
                    self._flipped.add(index[name])
        self._prune()

    def _indices(self, names: Iterable[str]) -> set[int]:
        return {self._network.switch_index[name] for name in names}

    def _prune(self) -> None:
        """Drop from the alarms the switches whose reports stand again."""
        ids, alarms = self._network.switch_ids, []
        for alarm in self._alarms:
            named = self._indices(alarm.details["inferred"])
            still = (named & self._flipped) - set(self._unknown)
            if still == named:
                alarms.append(alarm)
            elif still:
                wording = self._word(sorted(still), [])
                details = {**alarm.details, **wording.details}
                alarms.append(
                    replace(wording, switches=[ids[s] for s in sorted(still)], details=details)
                )
        self._alarms = alarms

    def findings(self) -> list[Alarm]:
        return self._alarms

    def inferred_positions(self) -> dict[str, bool]:
        confirmed = {switch for switch, verified in self._unknown.items() if verified}
        chosen = confirmed | (self._flipped - set(self._unknown) if self._use_inferred else set())
        positions = self.positions() if chosen else self._reported
        return {
            self._network.switch_ids[switch]: bool(positions[switch]) for switch in sorted(chosen)
        }

    def unverified(self) -> list[str]:
        names = {
            self._network.switch_ids[s] for s, verified in self._unknown.items() if not verified
        }
        names.update(*(alarm.switches for alarm in self._alarms if alarm.details["alternatives"]))
        return sorted(names)

    def notes(self) -> list[str]:
        inferred = [
            f"{name} {_WORDS[closed]}" for name, closed in self.inferred_positions().items()
        ]
        notes = [f"Inferred from the readings: {name_some(inferred)}."] if inferred else []
        if unverified := self.unverified():
            notes.append(f"The readings cannot verify the position of {name_some(unverified)}.")
        return notes

    def as_shown(self, fit: Fit) -> Fit:
        """The fit to publish: with the reported positions, if inferred ones are not wanted."""
        overruled = frozenset(self._flipped - set(self._unknown))
        return fit if self._use_inferred or not overruled else moved_fit(fit, overruled)

    def explain(self, fit: Fit, screen: Screen, unclean: bool) -> Screening:
        """Screen a fit for bad meters and wrong switches together."""
        if unclean:
            screening = screen.run(fit.fork())
            # A misfit that lasts, and blames nothing new, need not be searched in every scan.
            blamed = (screening.fit.left_out & ~fit.left_out).any()
            if blamed or not self._was_unclean or fit.objective > 2 * self._searched_at_objective:
                self._review_interval = self._review_in = 1
            if self._review_is_due():
                self._searched_at_objective = fit.objective
                screening = self._search(fit, screening, screen)
        else:
            screening = screen.run(fit)
            has_findings = self._alarms or screening.fit.left_out.any()
            if has_findings and screen.may_return is None and self._review_is_due():
                screening = self._review(screening, screen)
        self._was_unclean = unclean
        return self._check_unknown(screening, screen) if screening.converged else screening

    def _review(self, screening: Screening, screen: Screen) -> Screening:
        """Test old findings again: those that the readings merely tolerate would never end."""
        limit = screen.budget.residual_limit
        for alarm in self._alarms.copy():
            move = frozenset(self._indices(alarm.details["inferred"]))
            as_reported = moved_fit(screening.fit, move)
            if (
                cost(Screening(as_reported, as_reported.solved), limit)
                < cost(screening, limit) + INDISTINGUISHABLE
            ):
                self._flipped -= move
                screening = screen.run(as_reported)
        self._prune()
        # Meters blamed one at a time may add up to a switch.
        if np.count_nonzero(screening.fit.left_out) > 1:
            whole = screening.fit.fork()
            whole.left_out = np.zeros_like(whole.left_out)
            if not converge(whole) or confirm_unclean(whole, screen.budget):
                return self._search(whole, screening, screen)
        return screening

    def _review_is_due(self) -> bool:
        self._review_in -= 1
        if self._review_in > 0:
            return False
        self._review_in = self._review_interval = min(
            4 * self._review_interval, _LONGEST_REVIEW_INTERVAL
        )
        return True

    def _search(self, fit: Fit, screening: Screening, screen: Screen) -> Screening:
        def price(move: Move) -> float:
            return self._price(move, screen.budget.residual_limit)

        trials_left = _MOST_TRIALS_A_SCAN
        while trials_left:
            search = Search(fit, screening, screen, self._station, price, trials_left)
            if (diagnosis := search.run()) is None:
                break
            trials_left = search.trials_left
            self._adopt(diagnosis, fit)
            fit, screening = diagnosis.best.unscreened, diagnosis.best.screening
            if fit.solved and not confirm_unclean(fit, screen.budget):
                break
        return screening

    def _price(self, move: Move, of_meter: float) -> float:
        doubted = move - self._flipped - set(self._unknown)
        if not doubted:
            return 0.0
        price = of_meter + _SWITCH_PRICE + FURTHER_SWITCH_PRICE * (len(doubted) - 1)
        # A line that ends on breakers is switched by them, unless its own switch reports too.
        if any(self._has_breakers[s] and s not in self._reports for s in doubted):
            price += 3 * FURTHER_SWITCH_PRICE + INDISTINGUISHABLE
        return price

    @cached_property
    def _has_breakers(self) -> Bools:
        network = self._network
        sections = np.bincount(self._station)[self._station] > 1
        line_end = sections & (np.bincount(network.terminal_bus, minlength=len(sections)) == 1)
        line_end &= ~network.buses.has_injection
        by_branch = (
            line_end[network.terminal_bus].reshape(-1, 2).any(axis=1) & network.branches.closed
        )
        return np.concatenate([by_branch, np.zeros(len(network.breakers), np.bool_)])

    def _adopt(self, diagnosis: Diagnosis, before: Fit) -> None:
        network, lead, best = self._network, diagnosis.lead, diagnosis.best
        self._flipped ^= best.move
        self._prune()
        wrong = sorted((best.move & self._flipped) - set(self._unknown))
        if not wrong:
            return
        ids, buses = network.switch_ids, network.buses.ids
        alarm = self._word(wrong, diagnosis.rivals)
        nomination = lead.nomination
        zone = [buses[bus] for bus in np.flatnonzero(np.isin(self._station, lead.zone))]
        evidence = {
            "zone": zone,
            "subnetwork": [buses[bus] for bus in np.flatnonzero(lead.subnetwork.buses)],
            "correlation_index": lead.correlation_index,
            "cosine": nomination.cosine,
            "normalized_multipliers": {ids[s]: nomination.multipliers.get(s) for s in wrong},
            "objective_as_reported": before.objective if before.solved else None,
            "objective_as_inferred": best.screening.fit.objective,
            "unverifiable": [
                ids[s]
                for s in sorted(
                    {*nomination.critical, *lead.subnetwork.bridges, *diagnosis.unchecked}
                    - best.move
                )
            ],
        }
        self._alarms.append(replace(alarm, buses=zone, details={**alarm.details, **evidence}))

    def _word(self, wrong: list[int], rivals: list[Move]) -> Alarm:
        ids, reported = self._network.switch_ids, self._reported
        others = sorted(frozenset().union(*rivals) - set(wrong))
        claims = [
            f"{ids[s]} is reported {_WORDS[bool(reported[s])]} but is {_WORDS[not reported[s]]}"
            for s in wrong
        ]
        message = f"By the readings, switch {name_some(claims)}."
        if others:
            names = name_some([ids[s] for s in others])
            message += f" The data cannot tell this from a wrong report of {names}."
        which = "inferred" if self._use_inferred else "reported"
        details = {
            "reported": {ids[s]: _WORDS[bool(reported[s])] for s in wrong + others},
            "inferred": {ids[s]: _WORDS[not reported[s]] for s in wrong},
            "alternatives": [[ids[s] for s in sorted(rival)] for rival in rivals],
            "estimate_uses": which,
        }
        message += f" The estimate uses the {which} position."
        return Alarm(
            "topology", message, switches=[ids[s] for s in wrong + others], details=details
        )

    def _check_unknown(self, screening: Screening, screen: Screen) -> Screening:
        """Try a few unknown switches the other way, taking turns from scan to scan."""
        limit = screen.budget.residual_limit
        for switch in list(self._unknown)[:_UNKNOWNS_CHECKED_A_SCAN]:
            other = moved_fit(screening.fit, frozenset([switch]))
            gain = cost(screening, limit) - cost(Screening(other, other.solved), limit)
            if gain > INDISTINGUISHABLE:
                self._flipped ^= {switch}
                screening = screen.run(other)
            del self._unknown[switch]
            self._unknown[switch] = bool(abs(gain) > INDISTINGUISHABLE)
        return screening
