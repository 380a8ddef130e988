"""What an alarm says."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

AlarmKind = Literal[
    "bad_data",
    "topology",
    "unobservable",
    "stale",
    "diverged",
    "clock",
    "model",
    "calibration",
    "limit",
]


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
    branches: list[str] = field(default_factory=list)

    @property
    def cause(self) -> tuple[object, ...]:
        """Equal for two findings of the same fault, whatever their figures."""
        names = sorted(self.switches or self.points or self.branches or self.buses)
        if self.kind in ("model", "calibration"):  # a tap that moves on, or a drift, is news
            what = self.details.get("parameter", self.details.get("fault"))
            return (self.kind, what, self.details.get("estimated"), *names)
        return (self.kind, *names)


def name_some(names: list[str], most: int = 6) -> str:
    """A list for a sentence: "a, b and 40 more"."""
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
