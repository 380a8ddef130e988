"""Switch positions as reported and as inferred, and the findings that stand between the two."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gridtrack.arrays import Bools, Ints
from gridtrack.diagnosis.prices import SHADOWED_SWITCH_PRICE, SWITCH_PRICE, TIE
from gridtrack.diagnosis.switches.zone import substations
from gridtrack.network.model import Network

Move = frozenset[int]  # switches, to be put in their other position


@dataclass(frozen=True)
class Finding:
    wrong: Move
    rivals: tuple[Move, ...]  # moves that the data like about as well
    evidence: Mapping[str, Any]  # for the alarm alone
    # It raises its alarm once the readings near it are later than this time on the line.
    unconfirmed_at: float = -np.inf

    @property
    def group(self) -> Move:
        return self.wrong.union(*self.rivals)


class Positions:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.reported = network.initial_positions()  # the last known, while one is unknown
        self.has_reported: set[int] = set()
        self.flipped: set[int] = set()  # modelled in the other position
        # Whether the readings confirm the modelled position; the longest unchecked comes first.
        self.unknown: dict[int, bool] = {}
        self.findings: list[Finding] = []

    @cached_property
    def station(self) -> Ints:
        return substations(self.network)

    @property
    def overruled(self) -> Move:
        return frozenset(self.flipped - self.unknown.keys())

    def modelled(self) -> Bools:
        positions = self.reported.copy()
        if self.flipped:
            positions[list(self.flipped)] ^= True
        return positions

    def report(self, switch: int, closed: bool | None) -> bool:
        """Take a report that has passed the door. False if it repeats the last."""
        self.has_reported.add(switch)
        if closed == (None if switch in self.unknown else self.reported[switch]):
            return False
        if closed is None:
            self.unknown[switch] = False
        else:
            self.unknown.pop(switch, None)
            self.reported[switch] = closed
            if switch not in self.flipped:  # one of a group has moved, so the choice is open again
                self.flipped -= {
                    s for one in self.findings if switch in one.group for s in one.wrong
                }
            self.flipped.discard(switch)
        self._prune()
        return True

    def flip(self, move: Move) -> None:
        self.flipped ^= move
        self._prune()

    def assume(self, finding: Finding, inferred: Mapping[int, bool]) -> None:
        """Take up a finding of an earlier run, as far as the reports still contradict it."""
        self.flipped |= {s for s, closed in inferred.items() if closed != self.reported[s]}
        self.findings.append(finding)
        self._prune()

    def note_check(self, switch: int, *, verified: bool) -> None:
        del self.unknown[switch]
        self.unknown[switch] = verified

    def price(self, move: Move, of_meter: float) -> float:
        if not (doubted := move - self.flipped - self.unknown.keys()):
            return 0.0
        is_shadowed = self.is_shadowed(doubted)
        return (
            of_meter + SWITCH_PRICE + TIE * (len(doubted) - 1) + SHADOWED_SWITCH_PRICE * is_shadowed
        )

    def is_shadowed(self, move: Move) -> bool:
        """It holds a line that ends on breakers, and whose own switch has never reported."""
        return any(self._ends_on_breakers[switch] for switch in move - self.has_reported)

    def _prune(self) -> None:
        """Drop from the findings the switches whose reports stand again."""
        overruled = self.overruled
        self.findings = [
            one if one.wrong <= overruled else replace(one, wrong=one.wrong & overruled, rivals=())
            for one in self.findings
            if one.wrong & overruled
        ]

    @cached_property
    def _ends_on_breakers(self) -> Bools:
        network = self.network
        sections = np.bincount(self.station)[self.station] > 1
        line_end = sections & (np.bincount(network.terminal_bus, minlength=len(sections)) == 1)
        line_end &= ~network.buses.has_injection
        by_branch = (
            line_end[network.terminal_bus].reshape(-1, 2).any(axis=1) & network.branches.closed
        )
        return np.concatenate([by_branch, np.zeros(len(network.breakers), np.bool_)])
