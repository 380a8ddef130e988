"""Gathers the samples that several streams took at one instant. It has no clock."""

import math
from dataclasses import dataclass, field

_TICKS_A_SECOND = 1000  # time bases round differently, and frames are at least 4 ms apart


@dataclass
class Instant:
    time: float
    due_at: float  # on the caller's clock
    values: dict[str, float] = field(default_factory=dict)


class Aligner:
    """An instant is complete once every live stream has reached it, so their rates may differ.

    A sample that comes after its instant has gone is passed on alone.
    """

    def __init__(self) -> None:
        self._reached: dict[int, float] = {}  # by stream
        self._open: list[Instant] = []

    @property
    def due_at(self) -> float:
        return min((instant.due_at for instant in self._open), default=math.inf)

    def add(self, stream: int, time: float, values: dict[str, float], due_at: float) -> None:
        self._reached[stream] = time
        instant = next((one for one in reversed(self._open) if _same(one.time, time)), None)
        if instant is None:
            self._open.append(instant := Instant(time, due_at))
        instant.values.update(values)

    def drop(self, stream: int) -> None:
        self._reached.pop(stream, None)

    def pop_ready(self, now: float) -> list[Instant]:
        """The instants that are complete or have waited long enough, oldest first."""
        reached = min(self._reached.values(), default=math.inf)
        ready, waiting = list[Instant](), list[Instant]()
        for instant in self._open:
            is_complete = instant.time < reached or _same(instant.time, reached)
            (ready if is_complete or instant.due_at <= now else waiting).append(instant)
        self._open = waiting
        return sorted(ready, key=lambda instant: instant.time)


def _same(time: float, other: float) -> bool:
    return abs(time - other) * _TICKS_A_SECOND < 1
