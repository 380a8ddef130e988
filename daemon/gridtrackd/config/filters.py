"""MQTT topic filters as sets of topics: which overlap, and how to subscribe to each topic once."""

from collections.abc import Iterable
from itertools import product

_MOST_LEVELS_GUESSED = 10  # each level doubles the number of filters that match a topic


def is_valid(wanted: str) -> bool:
    levels = wanted.split("/")
    mixed = any(len(level) > 1 and set(level) & set("+#") for level in levels)
    return not (mixed or "#" in levels[:-1] or "\0" in wanted)


def covers(wide: str, narrow: str) -> bool:
    """Whether `wide` matches every topic that `narrow` does. A topic is a filter too."""
    return _enclosing(wide, narrow) == wide


def without_overlap(filters: Iterable[str]) -> list[str]:
    """Filters that match all that these do, and no topic twice.

    A broker may send a message once for each subscription that matches it. Two filters that
    overlap are replaced by the narrowest that encloses both.
    """
    apart: list[str] = []
    for wanted in filters:
        while met := next(((f, both) for f in apart if (both := _enclosing(f, wanted))), None):
            other, wanted = met
            apart.remove(other)
        apart.append(wanted)
    return apart


def matching(topic: str) -> set[str]:
    """The filters that match a topic."""
    levels, found = topic.split("/"), {topic}
    for depth in range(min(len(levels), _MOST_LEVELS_GUESSED) + 1):
        for head in product(*((level, "+") for level in levels[:depth])):
            found.add("/".join((*head, "#")))
            if depth == len(levels):
                found.add("/".join(head))
    return found


def _enclosing(first: str, second: str) -> str | None:
    """None if no topic matches both."""
    if {first[:1], second[:1]} in ({"$", "+"}, {"$", "#"}):  # no wildcard matches $SYS
        return None
    ours, theirs = first.split("/"), second.split("/")
    levels: list[str] = []
    for depth in range(max(len(ours), len(theirs))):
        pair = ours[depth : depth + 1] + theirs[depth : depth + 1]
        if "#" in pair:
            return "/".join((*levels, "#"))
        if len(pair) == 1 or (pair[0] != pair[1] and "+" not in pair):
            return None
        levels.append(pair[0] if pair[0] == pair[1] else "+")
    return "/".join(levels)
