"""An operator's command, as it comes from the `command` topic, the command line or the page."""

import math
from typing import Any, Literal, NamedTuple, get_args

import msgspec

from gridtrack.errors import InputError, suggestion
from gridtrackd.output.payloads import SCHEMA

Action = Literal["acknowledge", "suspend", "resume", "reset"]
Via = Literal["mqtt", "http"]

MOST_COMMAND_BYTES = 4096
TARGET_KEYS: dict[Action, str] = {"acknowledge": "alarm", "suspend": "point", "resume": "point"}
_LABEL_KEYS = ("by", "request")  # who asks, and a tag by which to find the result


class Command(NamedTuple):
    subject: str  # under a flood, only the last command about it is kept
    fields: dict[str, Any]  # as they were sent, for the result to repeat
    arrival: float
    via: Via = "mqtt"
    problem: str = ""  # why it cannot be understood
    ticket: int = 0  # of the HTTP request that waits for its outcome
    waited: bool = False
    time: float = math.nan

    @property
    def action(self) -> Action:
        action: Action = self.fields["action"]
        return action

    @property
    def target(self) -> str:
        return str(self.fields[TARGET_KEYS[self.action]])


class Outcome(msgspec.Struct, frozen=True):
    """What became of a command."""

    fields: dict[str, Any]
    time: float
    via: Via
    reason: str = ""  # why it was not carried out

    def __str__(self) -> str:
        what = " ".join(
            str(self.fields[k]) for k in ("action", "alarm", "point") if k in self.fields
        )
        who = f", by {self.fields['by']}" if "by" in self.fields else ""
        return f"{what} (over {self.via.upper()}{who})"

    def payload(self) -> dict[str, Any]:
        verdict = {"ok": False, "reason": self.reason} if self.reason else {"ok": True}
        return self.fields | {"schema": SCHEMA, "time": self.time, "via": self.via} | verdict


def parse_command(payload: bytes, arrival: float, via: Via, retained: bool = False) -> Command:
    """Never fails: even a wrong command is answered."""
    fields: dict[str, Any] = {}
    try:
        fields = _flat_object(payload)
        _check(fields)
        if retained:
            raise InputError("a retained command is not obeyed, since it would come at every start")
    except InputError as error:
        return Command("", fields, arrival, via, str(error))
    key = TARGET_KEYS.get(fields["action"], "action")
    return Command(f"{key} {fields[key]}", fields, arrival, via)


def command_behind(result: bytes) -> bytes | None:
    """The command that a `command/result` tells of, if it came over HTTP and was carried out."""
    try:
        fields = msgspec.json.decode(result, type=dict[str, Any])
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
    if fields.pop("via", None) != "http" or fields.pop("ok", None) is not True:
        return None
    return msgspec.json.encode({key: fields[key] for key in fields if key != "time"})


def _flat_object(payload: bytes) -> dict[str, Any]:
    if len(payload) > MOST_COMMAND_BYTES:
        raise InputError(f"a command has at most {MOST_COMMAND_BYTES} bytes")
    try:
        fields = msgspec.json.decode(payload, type=dict[str, str | int])
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        example = '{"action": "suspend", "point": "pf7"}'
        raise InputError(f"a command is a JSON object of texts, as {example}: {error}") from None
    # Ids may be sent as numbers, but a number of any length cannot be stored.
    return {k: v if isinstance(v, str) or abs(v) < 2**63 else str(v) for k, v in fields.items()}


def _check(fields: dict[str, Any]) -> None:
    if (action := fields.get("action")) not in (actions := get_args(Action)):
        hint = suggestion(str(action), actions)
        raise InputError(f'"action" must be one of {", ".join(actions)}{hint}')
    needed = ["action", *([TARGET_KEYS[action]] if action in TARGET_KEYS else [])]
    if needed[-1] not in fields:
        raise InputError(f'{action} needs "{needed[-1]}"')
    # A reset that names a point may have been meant for that point alone.
    if unknown := fields.keys() - {*needed, *_LABEL_KEYS, "schema"}:
        raise InputError(f'{action} takes no "{min(unknown)}"')
