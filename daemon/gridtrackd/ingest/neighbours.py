"""Other daemons' published estimates, as candidates for the external system's values."""

from itertools import repeat

import msgspec
import numpy as np

from gridtrack.arrays import Bools
from gridtrack.network.model import Network
from gridtrackd.config.settings import Settings
from gridtrackd.ingest import fields
from gridtrackd.ingest.events import Offer
from gridtrackd.ingest.fields import LARGEST_VALUE, Refused
from gridtrackd.output.payloads import SCHEMA

_MOST_PARTS = 100  # about two million buses; it bounds the offers that can wait in the backlog
_HIGHEST_VOLTAGE_PU = 2.0


class _Estimate(msgspec.Struct):
    schema: int
    time: float | str | None
    settled: bool
    converged: bool
    bus: msgspec.Raw  # most messages are tracking estimates, whose columns need no reading
    method: str = "full"
    parts: int = 1


class _Buses(msgspec.Struct):
    id: list[str]
    vm_pu: list[float | None]
    p_mw: list[float | None]
    q_mvar: list[float | None]
    rests_on_pseudo: list[bool] | None = None


def neighbour_filters(settings: Settings) -> list[str]:
    return [f"{name}/estimate{rest}" for name in settings.neighbours for rest in ("", "/part/+")]


class Neighbours:
    def __init__(self, settings: Settings, network: Network) -> None:
        self._network = network
        self._future_s = settings.limits.future_s
        prefixes = settings.neighbours
        rests = ["", *(f"/part/{part}" for part in range(2, _MOST_PARTS + 1))]
        self.prefix_of = {f"{name}/estimate{rest}": name for name in prefixes for rest in rests}
        # Kept from message to message, since each part of a split estimate has only some buses.
        self._guessed = {name: np.zeros(len(network.buses), np.bool_) for name in prefixes}

    def decode(self, topic: str, payload: bytes, arrival: float) -> Offer | None:
        """What the neighbour's own meters show. Nothing, unless the estimate is settled."""
        try:
            sent = msgspec.json.decode(payload, type=_Estimate)
            if sent.schema != SCHEMA:
                raise Refused("malformed", f"the estimate's schema is not {SCHEMA}")
            if not (sent.settled and sent.converged):
                return None
            table = msgspec.json.decode(sent.bus, type=_Buses)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise Refused("malformed", f"not an estimate: {str(error)[:100]}") from None
        time = fields.read_time(sent.time, arrival + self._future_s)
        flags = [False] * len(table.id) if table.rests_on_pseudo is None else table.rests_on_pseudo
        columns = (table.vm_pu, table.p_mw, table.q_mvar)
        if any(len(column) != len(table.id) for column in (*columns, flags)):
            raise Refused("malformed", "the estimate's bus columns differ in length")
        values = np.array(columns, np.float64)  # null becomes NaN
        if (abs(values) > LARGEST_VALUE).any() or (
            (values[0] < 0) | (values[0] > _HIGHEST_VOLTAGE_PU)
        ).any():
            raise Refused("bad_value", "the estimate has an impossible voltage or power")
        buses = np.fromiter(map(self._network.bus_index.get, table.id, repeat(-1)), np.int64)
        shared = np.flatnonzero(buses >= 0)
        if not len(shared) and sent.parts == 1:
            raise Refused("unknown_id", "none of the estimate's buses is in this network")

        shared = shared[np.unique(buses[shared], return_index=True)[1]]
        buses, guessed = buses[shared], self._guessed[self.prefix_of[topic]]
        guessed[buses] = np.array(flags, np.bool_)[shared]
        vm_pu, p_mw, q_mvar = values = values[:, shared]
        values[:, guessed[buses] | (vm_pu == 0)] = np.nan
        # An injection includes the flows to the next buses, so beside a guess it may be one too.
        values[1:, self._beside(guessed)[buses]] = np.nan
        if sent.method == "dc":
            vm_pu[:] = q_mvar[:] = np.nan
        return Offer(topic, [table.id[row] for row in shared], vm_pu, p_mw, q_mvar, time, arrival)

    def _beside(self, marked: Bools) -> Bools:
        """The buses one switch from a marked one; hidden buses on the way do not count."""
        ends = self._network.switch_ends
        near, far = np.concatenate(ends), np.concatenate(ends[::-1])
        is_hidden = np.arange(len(marked)) >= self._network.buses.listed.stop
        reached = np.zeros_like(marked)
        while (new := (marked | (reached & is_hidden))[near] & ~reached[far]).any():
            reached[far[new]] = True
        return reached
