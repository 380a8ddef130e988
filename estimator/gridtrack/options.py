"""The estimator's options: keywords of `Tracker` and `estimate`, keys of `[estimator]`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, get_args

from gridtrack.errors import InputError, suggestion

Method = Literal["full", "decoupled", "dc"]
Remedy = Literal["remove", "recover"]
Learning = Literal["apply", "report", "off"]


@dataclass(frozen=True)
class Options:
    method: Method = "full"
    false_alarm_rate: float = 0.01  # per scan, shared by all tests
    # A finding just over its limit waits for the next report. None: only in the daemon and replay.
    confirm_alarms: bool | None = None
    zero_injection: Literal["auto", "none"] | Sequence[str | int] = "auto"
    bad_data: Remedy = "remove"
    learn: Learning = "apply"  # "report": raise the alarms, but estimate with the files as they are
    use_inferred_positions: bool = True  # false: alarm on a wrong switch, but model it as reported
    scan_window_s: float = 0.5  # readings stamped this close together are one scan
    quiet_s: float = 0.25  # a pause this long in the arrivals closes the scan
    longest_scan_s: float = 5.0  # a scan closes this long after its first arrival at the latest
    fresh_for_s: float = 10.0  # a reading keeps its weight this long, unless the grid moves
    drift_per_s: float = 0.002  # after that its deviation grows by this share of its size a second
    stale_after_s: float = 60.0  # a reading this old expires
    on_change: Sequence[str] = ()  # ids or glob patterns of points that report only on change

    def __post_init__(self) -> None:
        if problems := list(self._problems()):
            raise InputError(*problems)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        known = [option.name for option in fields(cls)]
        if unknown := [name for name in keywords if name not in known]:
            raise InputError(*(f"unknown option {n!r}{suggestion(n, known)}" for n in unknown))
        return cls(**keywords)

    @property
    def learns(self) -> bool:
        """The DC model's own error would pass for a wrong parameter."""
        return self.learn != "off" and self.method != "dc"

    def _problems(self) -> Iterator[str]:
        for name, kind in (("method", Method), ("bad_data", Remedy), ("learn", Learning)):
            if getattr(self, name) not in (choices := get_args(kind)):
                yield f"{name}: {getattr(self, name)!r} is not one of {', '.join(choices)}"
        if not (_is_number(self.false_alarm_rate) and 0 < self.false_alarm_rate < 1):
            yield f"false_alarm_rate: {self.false_alarm_rate!r} is not between 0 and 1"
        for name in ("scan_window_s", "quiet_s", "longest_scan_s", "stale_after_s"):
            if not (_is_number(getattr(self, name)) and getattr(self, name) > 0):
                yield f"{name}: {getattr(self, name)!r} is not a positive number"
        for name in ("fresh_for_s", "drift_per_s"):
            if not (_is_number(getattr(self, name)) and getattr(self, name) >= 0):
                yield f"{name}: {getattr(self, name)!r} is not zero or a positive number"
        if not isinstance(self.use_inferred_positions, bool):
            yield f"use_inferred_positions: {self.use_inferred_positions!r} is not true or false"
        if not isinstance(self.confirm_alarms, bool | None):
            yield f"confirm_alarms: {self.confirm_alarms!r} is not true or false"
        if not _is_list(self.zero_injection) and self.zero_injection not in ("auto", "none"):
            yield f'zero_injection: {self.zero_injection!r} is not "auto", "none" or a bus list'
        if not _is_list(self.on_change):
            yield f"on_change: {self.on_change!r} is not a list of point ids or patterns"


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) and all(
        isinstance(item, str | Integral) for item in value
    )
