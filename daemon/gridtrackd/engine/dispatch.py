"""The one way from an event to the estimator, so that a replay does what the live run did."""

from typing import TYPE_CHECKING

import gridtrack
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.results import Estimate
from gridtrackd.config.grid import tracker_keywords
from gridtrackd.config.settings import Settings
from gridtrackd.ingest.events import Batch, Expiry, Offer, SwitchEvent
from gridtrackd.ingest.sparkplug.names import sparkplug_points

if TYPE_CHECKING:
    from gridtrack.stream import Stream
    from gridtrack.tracker import Tracker


def stream_tracker(settings: Settings, network: Network, points: Points) -> "Tracker":
    """In a stream, a weak finding waits for the next report unless the config says otherwise."""
    keywords = tracker_keywords(settings, network)
    keywords["confirm_alarms"] = settings.estimator.confirm_alarms is not False
    keywords["on_change"] = [*keywords["on_change"], *sparkplug_points(settings, points.ids)]
    return gridtrack.Tracker(network, points, **keywords)


def dispatch(stream: "Stream", event: Batch | Offer | SwitchEvent | Expiry) -> list[Estimate]:
    """Hand an event to the stream, and return the scans that it closed."""
    if isinstance(event, Offer):
        closed = stream.tick(event.arrival)  # a scan that fell quiet earlier closes without it
        stream.tracker.offer(event.bus_ids, event.vm_pu, event.p_mw, event.q_mvar, event.time)
        return closed
    if isinstance(event, Expiry):
        closed, known = stream.tick(event.arrival), stream.tracker.points.index
        stream.tracker.expire([name for name in event.point_ids if name in known])
        stream.open_scan(event.arrival)
        return closed
    if isinstance(event, SwitchEvent):
        switch_id, position, time, arrival, waited = event
        if switch_id not in stream.tracker.network.switch_index:  # stored under other files
            return []
        return stream.set_switch(switch_id, position, time, arrival, waited=waited)
    return stream.take(event.readings, event.arrival, waited=event.waited)
