"""Findings on switches in words, and back again after a restart."""

from collections.abc import Iterable, Mapping
from typing import Any

from gridtrack.alarms import Alarm, name_some
from gridtrack.diagnosis.switches.positions import Finding, Positions

_WORDS = {True: "closed", False: "open"}


def topology_alarm(positions: Positions, finding: Finding, use_inferred: bool) -> Alarm:
    network, ids, reported = positions.network, positions.network.switch_ids, positions.reported
    wrong, others = sorted(finding.wrong), sorted(finding.group - finding.wrong)
    claims = [
        f"{network.switch_label(s)} is reported {_WORDS[bool(reported[s])]} "
        f"but is {_WORDS[not reported[s]]}"
        for s in wrong
    ]
    message = f"By the readings, switch {name_some(claims)}."
    if others:
        names = name_some([network.switch_label(s) for s in others])
        message += f" The data cannot tell this from a wrong report of {names}."
    which = "inferred" if use_inferred else "reported"
    details = {
        **finding.evidence,
        "reported": {ids[s]: _WORDS[bool(reported[s])] for s in wrong + others},
        "inferred": {ids[s]: _WORDS[not reported[s]] for s in wrong},
        "alternatives": [[ids[s] for s in sorted(rival)] for rival in finding.rivals],
        "estimate_uses": which,
    }
    return Alarm(
        "topology",
        f"{message} The estimate uses the {which} position.",
        switches=[ids[s] for s in wrong + others],
        buses=list(finding.evidence.get("zone", ())),
        branches=[network.branches.ids[s] for s in wrong + others if s < len(network.branches)],
        details=details,
    )


def resume(positions: Positions, details: Mapping[str, Any], unconfirmed_at: float) -> None:
    """Take up the finding that an alarm's details describe, unless its switches are gone."""
    index = positions.network.switch_index
    if {*details["inferred"]}.union(*details["alternatives"]) <= index.keys():
        inferred = {index[name]: word == "closed" for name, word in details["inferred"].items()}
        rivals = tuple(frozenset(map(index.__getitem__, one)) for one in details["alternatives"])
        positions.assume(Finding(frozenset(inferred), rivals, details, unconfirmed_at), inferred)


def inferred_positions(positions: Positions, use_inferred: bool) -> dict[str, bool]:
    chosen = {switch for switch, verified in positions.unknown.items() if verified}
    chosen |= positions.overruled if use_inferred else set()
    modelled = positions.modelled() if chosen else positions.reported
    return {positions.network.switch_ids[s]: bool(modelled[s]) for s in sorted(chosen)}


def unverified_switches(positions: Positions) -> list[str]:
    switches = {switch for switch, verified in positions.unknown.items() if not verified}
    switches.update(*(finding.group for finding in positions.findings if finding.rivals))
    return sorted(positions.network.switch_ids[switch] for switch in switches)


def switch_notes(inferred: Mapping[str, bool], unverified: Iterable[str]) -> list[str]:
    claims = [f"{name} {_WORDS[closed]}" for name, closed in inferred.items()]
    notes = [f"Inferred from the readings: {name_some(claims)}."] if claims else []
    if names := list(unverified):
        notes.append(f"The readings cannot verify the position of {name_some(names)}.")
    return notes
