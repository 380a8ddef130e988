"""An alarm's life: raised once, active while the cause lasts, cleared under the same id."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace

from gridtrack.alarms import Alarm, name_some
from gridtrack.memory import Remembers

_SUBJECTS = {
    "bad_data": "the bad data alarm",
    "topology": "the switch position alarm",
    "diverged": "the alarm on convergence",
    "unobservable": "the observability alarm",
    "stale": "the silence alarm",
}


def _ending(alarm: Alarm) -> str:
    """It names what the alarm was about, and repeats no claim that has stopped being true."""
    subject = _SUBJECTS.get(alarm.kind, f"the {alarm.kind} alarm")
    for noun, names in (
        ("", alarm.switches or alarm.points),
        ("branch ", alarm.branches),
        ("bus ", alarm.buses),
    ):
        if names:
            return f"Over: {subject} on {noun}{name_some(names)}."
    return f"Over: {subject}."


class AlarmBook(Remembers):
    """Turns each scan's findings into raised and cleared events."""

    PLAIN = ("_last_time", "_raised_at_last_time")

    def __init__(self, active: Iterable[Alarm] = ()) -> None:
        self._active = {alarm.cause: alarm for alarm in active}
        self._last_time = float("-inf")
        self._raised_at_last_time = 0

    @property
    def active(self) -> list[Alarm]:
        return list(self._active.values())

    def update(self, findings: Iterable[Alarm], time: float, line_time: float) -> list[Alarm]:
        """Make `findings` the active alarms, and return what changed.

        Events carry `time`. Ids are made from `line_time`, which a new run does not repeat.
        """
        found = {finding.cause: finding for finding in findings}
        events = []
        for cause in [cause for cause in self._active if cause not in found]:
            ended = self._active.pop(cause)
            events.append(replace(ended, state="cleared", time=time, message=_ending(ended)))
        for cause, finding in found.items():
            if cause not in self._active:
                self._active[cause] = replace(
                    finding, id=self._new_id(finding, line_time), time=time
                )
                events.append(self._active[cause])
        return events

    def _new_id(self, finding: Alarm, time: float) -> str:
        # Made from the data alone, so that a replay gives the ids of the live run.
        self._raised_at_last_time = self._raised_at_last_time + 1 if time == self._last_time else 0
        self._last_time = time
        seed = repr((finding.cause, time, self._raised_at_last_time)).encode()
        return f"{finding.kind}-{hashlib.sha256(seed).hexdigest()[:12]}"
