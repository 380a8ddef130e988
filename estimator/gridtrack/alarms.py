"""Alarms and their life: raised once, active while the cause lasts, cleared under the same id."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

AlarmKind = Literal["bad_data", "topology", "unobservable", "stale", "diverged"]


@dataclass(frozen=True)
class Alarm:
    """One event. `details` holds the kind's evidence as plain JSON values."""

    kind: AlarmKind
    message: str
    points: list[str] = field(default_factory=list)
    switches: list[str] = field(default_factory=list)
    buses: list[str] = field(default_factory=list)
    details: Mapping[str, Any] = field(default_factory=dict)
    id: str = ""
    state: Literal["raised", "cleared"] = "raised"
    time: float = 0.0

    @property
    def cause(self) -> tuple[object, ...]:
        """Equal for two findings of the same fault, whatever their figures."""
        return (self.kind, *sorted(self.switches or self.points or self.buses))


class AlarmBook:
    """Turns each scan's findings into raised and cleared events."""

    def __init__(self, active: Iterable[Alarm] = ()) -> None:
        self._active = {alarm.cause: alarm for alarm in active}
        self._last_time = float("nan")
        self._raised_at_last_time = 0

    @property
    def active(self) -> list[Alarm]:
        return list(self._active.values())

    def reconcile(self, findings: Iterable[Alarm], time: float) -> list[Alarm]:
        """Make `findings` the active alarms, and return what changed."""
        found = {finding.cause: finding for finding in findings}
        events = []
        for cause in [cause for cause in self._active if cause not in found]:
            ended = self._active.pop(cause)
            message = f"Cleared: {ended.message}"
            events.append(replace(ended, state="cleared", time=time, message=message))
        for cause, finding in found.items():
            if cause not in self._active:
                self._active[cause] = replace(finding, id=self._new_id(finding, time), time=time)
                events.append(self._active[cause])
        return events

    def _new_id(self, finding: Alarm, time: float) -> str:
        # Made from the data alone, so that a replay gives the ids of the live run.
        self._raised_at_last_time = self._raised_at_last_time + 1 if time == self._last_time else 0
        self._last_time = time
        seed = repr((finding.cause, time, self._raised_at_last_time)).encode()
        return f"{finding.kind}-{hashlib.sha256(seed).hexdigest()[:12]}"


def name_some(names: list[str], most: int = 6) -> str:
    """A list for a sentence: "a, b and 40 more"."""
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
