"""Streaming state estimation for power systems. This file lists the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gridtrack.alarms import Alarm as Alarm
    from gridtrack.errors import InputError as InputError
    from gridtrack.external.settings import External as External
    from gridtrack.formats import read_network as read_network
    from gridtrack.formats import read_parameters as read_parameters
    from gridtrack.formats import read_points as read_points
    from gridtrack.formats import read_pseudo as read_pseudo
    from gridtrack.formats import read_readings as read_readings
    from gridtrack.formats.problems import InputNote as InputNote
    from gridtrack.model.points import Points as Points
    from gridtrack.network.model import Network as Network
    from gridtrack.results import Estimate as Estimate
    from gridtrack.results import Lesson as Lesson
    from gridtrack.results import Step as Step
    from gridtrack.results import Suspicion as Suspicion
    from gridtrack.snapshot import estimate as estimate
    from gridtrack.snapshot import trace as trace
    from gridtrack.stream import Stream as Stream
    from gridtrack.survey import observe as observe
    from gridtrack.timeline.readings import Readings as Readings
    from gridtrack.tracker import Tracker as Tracker

# Loaded on first use, so that a command that only prints help does not pay for Numba.
_HOMES = {
    "Alarm": "alarms",
    "Estimate": "results",
    "External": "external.settings",
    "InputError": "errors",
    "InputNote": "formats.problems",
    "Lesson": "results",
    "Network": "network.model",
    "Points": "model.points",
    "Readings": "timeline.readings",
    "Step": "results",
    "Stream": "stream",
    "Suspicion": "results",
    "Tracker": "tracker",
    "estimate": "snapshot",
    "observe": "survey",
    "read_network": "formats",
    "read_parameters": "formats",
    "read_points": "formats",
    "read_pseudo": "formats",
    "read_readings": "formats",
    "trace": "snapshot",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'gridtrack' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"gridtrack.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
