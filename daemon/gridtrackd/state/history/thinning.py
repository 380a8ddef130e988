"""Which scans the history keeps: the older they are, the further apart.

A scan has level k if it is the first of a span of 2^(k-1) seconds, as the marks on a ruler are
taller at rounder numbers. Dropping the levels up to k leaves a scan every 2^k seconds. A scan's
staleness is its age over 2^level, and the stalest goes first, so the gap between the scans that
are left is a fixed share of their age.
"""

from collections.abc import Mapping

TOP_LEVEL = 18  # a scan every 36 hours: the least that is worth calling a history
# Every second stays for an hour, one in 32 for a day and one in 1,024 for a month.
MOST_STALENESS = 1800.0


class Ruler:
    """Gives each scan its level.

    Eventful scans are also ranked among themselves, so a rare one lasts long, while an alarm that
    comes and goes all day cannot crowd out the rest.
    """

    def __init__(self) -> None:
        self._last_second = self._last_eventful_second = 0

    def level(self, time: float, is_eventful: bool) -> int | None:
        """None for a scan that adds nothing to an earlier one of the same second."""
        second = int(time)
        changed, self._last_second = second ^ self._last_second, second
        if is_eventful:
            changed |= second ^ self._last_eventful_second
            self._last_eventful_second = second
        return min(changed.bit_length(), TOP_LEVEL) if changed or is_eventful else None


def staleness(age_s: float, level: int) -> float:
    return age_s / (1 << level)


def finest_level(counts: Mapping[int, int], most: int) -> int:
    """The lowest level that, with those above it, has at most `most` of the counted scans."""
    total = 0
    for level in sorted(counts, reverse=True):
        if total and total + counts[level] > most:
            return level + 1
        total += counts[level]
    return 0
