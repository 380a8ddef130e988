"""`gridtrack acknowledge`, `suspend`, `resume` and `reset`, which go by the `command` topic."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridtrack.errors import InputError
from gridtrackd.tools.terminal import Failure, say

if TYPE_CHECKING:
    from gridtrackd.config.settings import MqttSettings

PATIENCE_S = 15.0
_STATUS_PATIENCE_S = 3.0  # it is retained, so it comes at once or not at all


def acknowledge(config: Path, alarm: str, /) -> None:
    """Tell the running daemon that an active alarm has been seen.

    Args:
        config: The TOML config file.
        alarm: Its id, as the list of active alarms shows it.
    """
    _order(config, {"action": "acknowledge", "alarm": alarm}, f"Alarm {alarm} is acknowledged.")


def suspend(config: Path, point: str, /) -> None:
    """Have the running daemon take a point out of service: not used, awaited or alarmed.

    Args:
        config: The TOML config file.
        point: The point's id.
    """
    _order(config, {"action": "suspend", "point": point}, f"Point {point} is suspended.")


def resume(config: Path, point: str, /) -> None:
    """Have the running daemon use a suspended point again.

    Args:
        config: The TOML config file.
        point: The point's id.
    """
    _order(config, {"action": "resume", "point": point}, f"Point {point} is in service.")


def reset(config: Path, /) -> None:
    """Have the running daemon forget its readings, its findings and what it has learned.

    Args:
        config: The TOML config file.
    """
    _order(config, {"action": "reset"}, "The estimator is reset, and waits for new readings.")


def _order(config: Path, command: dict[str, str], done: str) -> None:
    import getpass
    import secrets
    from contextlib import suppress

    from gridtrackd.config.settings import load_settings
    from gridtrackd.tools.foreground import run_until_stopped

    command["request"], results = secrets.token_hex(8), list[dict[str, Any]]()
    with suppress(KeyError, OSError):  # a container's user may have no name
        command["by"] = getpass.getuser()
    run_until_stopped(_send(load_settings(config).mqtt, command, results))
    if not results:
        raise KeyboardInterrupt
    if not results[0].get("ok"):
        raise InputError(str(results[0].get("reason")))
    say(done)


async def _send(
    settings: "MqttSettings", command: dict[str, str], results: list[dict[str, Any]]
) -> None:
    import asyncio
    import json
    from contextlib import suppress

    from gridtrackd.mqtt import client as mqtt_client
    from gridtrackd.mqtt.connection import Connection
    from gridtrackd.tools.foreground import with_broker

    status, topic = f"{settings.prefix}/status", f"{settings.prefix}/command"
    is_online, is_answered = asyncio.Event(), asyncio.Event()

    def receive(heard: str, payload: bytes, _retained: bool) -> None:
        with suppress(ValueError, AttributeError, RecursionError):
            said = json.loads(payload)
            if heard == status and said.get("state") == "online":
                is_online.set()
            elif said.get("request") == command["request"]:
                results.append(said)
                is_answered.set()

    async def wait(event: asyncio.Event, patience_s: float, *complaint: str) -> None:
        try:
            await asyncio.wait_for(event.wait(), patience_s)
        except TimeoutError:
            raise Failure(*complaint) from None

    async def ask(client: Connection) -> None:
        await mqtt_client.subscribe(client, [status, f"{topic}/result"])
        # The broker would keep the command for an absent daemon, to be obeyed who knows when.
        absent = f"{status} does not say online, so nothing was sent"
        await wait(is_online, _STATUS_PATIENCE_S, absent, "Is the daemon running?")
        await client.publish(topic, json.dumps(command).encode(), qos=1)
        silent = f"no answer in {PATIENCE_S:g} s; a busy daemon may still obey"
        await wait(is_answered, PATIENCE_S, silent, f"May this MQTT user write to {topic}?")

    await with_broker(settings, ask, receive)
