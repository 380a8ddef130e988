"""The payloads that the daemon publishes, and how they are kept under the size limit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress, islice
from typing import Any
from urllib.parse import quote

import msgspec
import numpy as np

from gridtrack.alarms import Alarm
from gridtrack.arrays import Floats
from gridtrack.network.model import Network
from gridtrack.results import Estimate

SCHEMA = 1
# Mosquitto 2.1 takes packets of 2,000,000 bytes, the topic and header included.
MAX_PAYLOAD_BYTES = 1_900_000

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


def encode_table(topic: str, payload: Payload, table: str) -> list[tuple[str, bytes]]:
    """One message if it fits; else the rows shared out, with the first part sent last."""
    if len(whole := encode(payload)) <= MAX_PAYLOAD_BYTES:
        return [(topic, whole)]
    header = _fitted({key: payload[key] for key in payload if key != table}, MAX_PAYLOAD_BYTES // 4)
    columns, count = payload[table], len(payload[table]["id"])
    rows = max(1, int(0.9 * count * MAX_PAYLOAD_BYTES / len(whole)))
    while True:
        starts = range(0, count, rows)
        parts = [
            encode(
                header
                | {"part": part, "parts": len(starts)}
                | {table: {name: column[start : start + rows] for name, column in columns.items()}}
            )
            for part, start in enumerate(starts, 1)
        ]
        if rows == 1 or max(map(len, parts)) <= MAX_PAYLOAD_BYTES:
            later = [(f"{topic}/part/{part}", data) for part, data in enumerate(parts[1:], 2)]
            return [*later, (topic, parts[0])]
        rows = math.ceil(rows / 2)


def join_table(topic: str, heard: Mapping[str, Payload], table: str) -> Payload | None:
    """Undo `encode_table`, given the last payload of each topic. None while a part is missing."""
    try:
        first = heard[topic]
        later = (heard[f"{topic}/part/{part}"] for part in range(2, first.get("parts", 1) + 1))
        parts = [first, *later]
        if len({(part["seq"], part["time"]) for part in parts}) > 1:
            return None
        columns = {
            name: [cell for part in parts for cell in part[table][name]] for name in first[table]
        }
    except (KeyError, TypeError):
        return None
    return first | {table: columns}


def encode_alarm(alarm: Alarm) -> bytes:
    return encode(_fitted(alarm_payload(alarm), MAX_PAYLOAD_BYTES))


def encode_alarms(alarms: Sequence[Alarm]) -> bytes:
    """The list of active alarms. Its last one counts any that do not fit, in `more_alarms`."""
    payloads = [alarm_payload(alarm) for alarm in alarms]
    if len(data := encode(payloads)) <= MAX_PAYLOAD_BYTES:
        return data
    share = max(MAX_PAYLOAD_BYTES // len(alarms) - 100, 2000)
    payloads = [_fitted(payload, share) for payload in payloads]
    while len(data := encode(payloads)) > MAX_PAYLOAD_BYTES and len(payloads) > 1:
        del payloads[len(payloads) * 3 // 4 :]
        payloads[-1]["more_alarms"] = len(alarms) - len(payloads)
    return data


def _fitted(payload: Payload, most_bytes: int) -> Payload:
    """Halve the largest list until the payload fits. `omitted` counts what each one lost."""
    fitted = dict(payload)
    while len(encode(fitted)) > most_bytes:
        lists = [key for key in payload if isinstance(fitted[key], list | dict) and fitted[key]]
        if not lists:
            break
        key = max(lists, key=lambda key: len(encode(fitted[key])))
        items, keep = fitted[key], len(fitted[key]) // 2
        fitted[key] = items[:keep] if isinstance(items, list) else dict(islice(items.items(), keep))
        fitted.setdefault("omitted", {})[key] = len(payload[key]) - keep
    return fitted


def topic_level(name: str) -> str:
    """An id as part of a topic. A broker drops the connection over a wildcard or control code."""
    return "".join(
        char if char.isprintable() and char not in "+#%" else quote(char) for char in name
    )
