"""Switch positions as reported and as inferred, and the `topology` alarms between the two."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridtrack.alarms import Alarm, name_some
from gridtrack.arrays import Bools, Ints
from gridtrack.diagnosis.identify import INDISTINGUISHABLE
from gridtrack.diagnosis.topology.flips import Move
from gridtrack.diagnosis.topology.search import FURTHER_SWITCH_PRICE, Diagnosis, moved_fit
from gridtrack.diagnosis.topology.zone import substations
from gridtrack.network.model import Network
from gridtrack.solvers.fit import Fit

# In units of J, on top of a bad meter's price: with equal evidence the meter is blamed.
_SWITCH_PRICE = 6.0
_WORDS = {True: "closed", False: "open"}


class SwitchPositions:
    def __init__(self, network: Network, use_inferred: bool) -> None:
        self._network, self._use_inferred = network, use_inferred
        self._reported = network.initial_positions()  # the last known, while one is unknown
        self._reports: dict[int, tuple[bool | None, float]] = {}
        self._flipped: set[int] = set()  # modelled in the other position
        self._unknown: dict[int, bool] = {}  # whether the readings confirm the modelled position
        self._alarms: list[Alarm] = []

    @cached_property
    def station(self) -> Ints:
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
        self._prune()
        return True

    def last_report_time(self, switch: int) -> float:
        return self._reports.get(switch, (None, -np.inf))[1]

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

    def flip(self, move: Move) -> None:
        self._flipped ^= move
        self._prune()

    def overruled(self) -> list[Move]:
        """For each alarm, the move that would bring its switches back to their reports."""
        return [frozenset(self._indices(alarm.details["inferred"])) for alarm in self._alarms]

    def unknown(self) -> list[int]:
        """The switches of unknown position, the longest unchecked first."""
        return list(self._unknown)

    def note_check(self, switch: int, *, verified: bool) -> None:
        del self._unknown[switch]
        self._unknown[switch] = verified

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

    def price(self, move: Move, of_meter: float) -> float:
        """What assuming this move costs an explanation, in units of J."""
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
        sections = np.bincount(self.station)[self.station] > 1
        line_end = sections & (np.bincount(network.terminal_bus, minlength=len(sections)) == 1)
        line_end &= ~network.buses.has_injection
        by_branch = (
            line_end[network.terminal_bus].reshape(-1, 2).any(axis=1) & network.branches.closed
        )
        return np.concatenate([by_branch, np.zeros(len(network.breakers), np.bool_)])

    def adopt(self, diagnosis: Diagnosis, before: Fit) -> None:
        """Model the diagnosed positions, and word the alarm. `before` is the fit without them."""
        network, lead, best = self._network, diagnosis.lead, diagnosis.best
        self.flip(best.move)
        wrong = sorted((best.move & self._flipped) - set(self._unknown))
        if not wrong:
            return
        ids, buses = network.switch_ids, network.buses.ids
        alarm = self._word(wrong, diagnosis.rivals)
        nomination = lead.nomination
        zone = [buses[bus] for bus in np.flatnonzero(np.isin(self.station, lead.zone))]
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
