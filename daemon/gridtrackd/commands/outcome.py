"""How an estimate turns into a command's JSON and exit status."""

import numpy as np

from gridtrack.results import Estimate
from gridtrackd.output.payloads import Payload, alarm_payload, estimate_payload


def is_usable(estimate: Estimate) -> bool:
    """Part of a network is enough: the unobservable rest is null, and has its alarm."""
    known = int(np.isfinite(estimate.vm_pu + estimate.va_deg).sum())
    # One bus is only the reference's own voltmeter, unless there is no other to know.
    return estimate.converged and known >= (1 if estimate.observable else 2)


def with_alarms(estimate: Estimate, seq: int) -> Payload:
    alarms = [alarm_payload(alarm) for alarm in estimate.alarms]
    return estimate_payload(estimate, seq) | {"alarms": alarms}
