"""The payloads that the daemon publishes."""

from collections.abc import Iterator
from itertools import compress
from typing import Any
from urllib.parse import quote

import msgspec
import numpy as np

from gridtrack.alarms import Alarm
from gridtrack.arrays import Floats
from gridtrack.network.model import Network
from gridtrack.results import Estimate

SCHEMA = 1

Payload = dict[str, Any]


def plain(value: Any) -> Any:
    """NumPy values as Python's own, for an encoder."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise NotImplementedError(f"cannot encode {type(value).__name__}")


def encode(payload: Any) -> bytes:
    """Compact JSON, with null for NaN and infinity."""
    return msgspec.json.encode(payload, enc_hook=plain)


def _column(values: Floats, decimals: int) -> list[float]:
    # Far below any meter's accuracy, and a third fewer bytes. Adding zero turns -0.0 into 0.0.
    column: list[float] = (np.round(values, decimals) + 0.0).tolist()
    return column


def _header(estimate: Estimate, seq: int) -> Payload:
    return {"schema": SCHEMA, "seq": seq, "time": estimate.time, "settled": estimate.settled}


def estimate_payload(estimate: Estimate, seq: int = 0) -> Payload:
    return _header(estimate, seq) | {
        "converged": estimate.converged,
        "observable": estimate.observable,
        "objective": estimate.objective,
        "dof": estimate.dof,
        "threshold": estimate.threshold,
        "method": estimate.method,
        "notes": estimate.notes,
        "inferred_positions": dict(estimate.inferred_positions),
        "unverified_switches": estimate.unverified_switches,
        "pseudo_measurements": estimate.pseudo_measurements,
        "bus": {
            "id": list(estimate.bus_ids),
            "vm_pu": _column(estimate.vm_pu, 10),
            "va_deg": _column(estimate.va_deg, 9),
            "p_mw": _column(estimate.p_mw, 9),
            "q_mvar": _column(estimate.q_mvar, 9),
            "vm_std_pu": _column(estimate.vm_std_pu, 10),
            "va_std_deg": _column(estimate.va_std_deg, 9),
            "p_std_mw": _column(estimate.p_std_mw, 9),
            "q_std_mvar": _column(estimate.q_std_mvar, 9),
            "energised": estimate.energised.tolist(),
            "rests_on_pseudo": estimate.rests_on_pseudo.tolist(),
        },
    }


def branches_payload(estimate: Estimate, network: Network, seq: int = 0) -> Payload:
    flows = {name: _column(values, 9) for name, values in vars(estimate.flows).items()}
    of_branches, of_breakers = np.split(estimate.closed, [len(network.branches)])
    return _header(estimate, seq) | {
        "open_breakers": list(compress(network.breakers.ids, (~of_breakers).tolist())),
        "branch": {"id": list(network.branches.ids), **flows, "closed": of_branches.tolist()},
    }


def bus_payloads(estimate: Payload) -> Iterator[Payload]:
    """One flat object a bus, from an estimate's payload."""
    header = {key: estimate[key] for key in ("schema", "seq", "time", "settled")}
    columns = estimate["bus"]
    for row in zip(*columns.values(), strict=True):
        yield header | dict(zip(columns, row, strict=True))


def alarm_payload(alarm: Alarm) -> Payload:
    payload = {
        "schema": SCHEMA,
        "id": alarm.id,
        "kind": alarm.kind,
        "state": alarm.state,
        "time": alarm.time,
        "points": alarm.points,
        "switches": alarm.switches,
        "buses": alarm.buses,
        "branches": alarm.branches,
        "message": alarm.message,
    }
    unseen = {"acknowledged": False} if alarm.state == "raised" else {}
    return payload | unseen | {key: one for key, one in alarm.details.items() if key not in payload}


def topic_level(name: str) -> str:
    """An id as part of a topic. A broker drops the connection over a wildcard or control code."""
    return "".join(
        char if char.isprintable() and char not in "+#%" else quote(char) for char in name
    )
