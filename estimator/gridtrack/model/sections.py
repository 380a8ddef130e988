"""Sections: the groups of buses that share one balance of power.

A bus with a zero injection and no meter of it only passes power on. Behind a closed breaker that
has no meter either, it is merged with its neighbour, and neither the breaker's flow nor the zero
injection is left in the problem. The estimate is the same, and a substation costs what a bus does.
"""

from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Ints
from gridtrack.compiled import allocating, filled
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.network.topology import find_leader

# A bus's standing. The one with the lowest heads its section, and has the section's injection.
OWN_INJECTION = 0  # two of these are never merged
CARRIES_POWER = 1  # a zero injection with a branch or a breaker's meter on it
PASSAGE = 2  # one with nothing but breakers, which never needs a row


class Sections(NamedTuple):
    of_bus: Ints
    head: Ints  # by section
    has_flow: Bools  # by breaker: it is closed, and its flow is a part of the state


def standing_of_buses(network: Network, points: Points, zero_buses: Ints) -> Ints:
    carries = np.zeros(len(network.buses), np.bool_)
    carries[network.terminal_bus] = True
    for ends in (network.breakers.from_bus, network.breakers.to_bus):
        carries[ends[points.element[points.traits.on_breaker]]] = True
    standing = np.full(len(carries), OWN_INJECTION)
    standing[zero_buses] = np.where(carries[zero_buses], CARRIES_POWER, PASSAGE)
    standing[points.element[points.traits.is_injection]] = OWN_INJECTION
    return standing


def find_sections(network: Network, closed: Bools, is_metered: Bools, standing: Ints) -> Sections:
    """The masks are by breaker."""
    from_bus, to_bus = (ends[len(network.branches) :] for ends in network.switch_ends)
    return Sections(*_merge(from_bus, to_bus, closed, is_metered, standing))


@allocating
def _merge(
    from_bus: Ints, to_bus: Ints, closed: Bools, is_metered: Bools, standing: Ints
) -> tuple[Ints, Ints, Bools]:
    leader, has_flow = np.arange(len(standing)), closed.copy()
    for breaker in range(len(closed)):
        if closed[breaker] and not is_metered[breaker]:
            one = find_leader(leader, from_bus[breaker])
            other = find_leader(leader, to_bus[breaker])
            if (standing[other], other) < (standing[one], one):
                one, other = other, one
            if one == other or standing[other] != OWN_INJECTION:
                leader[other], has_flow[breaker] = one, False
    of_bus, head, count = filled(len(leader), 0), filled(len(leader), 0), 0
    for bus in range(len(leader)):
        of_bus[bus], head[count] = count, bus
        count += leader[bus] == bus
    for bus in range(len(leader)):
        of_bus[bus] = of_bus[find_leader(leader, bus)]
    return of_bus, head[:count], has_flow
