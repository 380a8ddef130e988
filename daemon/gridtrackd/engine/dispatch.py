"""The one way from an event to the estimator, so that a replay does what the live run did."""

from typing import TYPE_CHECKING

from gridtrack.results import Estimate
from gridtrackd.ingest.commands import Command
from gridtrackd.ingest.events import Batch, Expiry, Offer, SwitchEvent

if TYPE_CHECKING:
    from gridtrack.stream import Stream


def dispatch(
    stream: "Stream", event: Batch | Command | Offer | SwitchEvent | Expiry
) -> list[Estimate]:
    """Hand an event to the stream, and return the scans that it closed.

    A command only brings the time on. It is obeyed once those scans have been reviewed.
    """
    if isinstance(event, Command):
        return stream.tick(event.arrival)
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
