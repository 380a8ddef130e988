"""The one way from an event to the estimator, so that a replay does what the live run did."""

from typing import TYPE_CHECKING

import gridtrack
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.results import Estimate
from gridtrackd.config.grid import tracker_keywords
from gridtrackd.config.settings import Settings
from gridtrackd.ingest.events import Input, Offer, SwitchEvent

if TYPE_CHECKING:
    from gridtrack.stream import Stream
    from gridtrack.tracker import Tracker


def stream_tracker(settings: Settings, network: Network, points: Points) -> "Tracker":
    """In a stream, a weak finding waits for the next report unless the config says otherwise."""
    keywords = tracker_keywords(settings, network)
    keywords["confirm_alarms"] = settings.estimator.confirm_alarms is not False
    return gridtrack.Tracker(network, points, **keywords)


def dispatch(stream: "Stream", event: Input) -> list[Estimate]:
    """Hand an event to the stream, and return the scans that it closed."""
    if isinstance(event, Offer):
        closed = stream.tick(event.arrival)  # a scan that fell quiet earlier closes without it
        stream.tracker.offer(event.bus_ids, event.vm_pu, event.p_mw, event.q_mvar, event.time)
        return closed
    if isinstance(event, SwitchEvent):
        switch_id, position, time, arrival, waited = event
        return stream.set_switch(switch_id, position, time, arrival, waited=waited)
    return stream.take(event.readings, event.arrival, waited=event.waited)
