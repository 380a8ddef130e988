"""MQTT clients set up from `[mqtt]`, and plain words for what a broker refuses."""

import asyncio
import socket
import ssl
from collections.abc import Sequence
from pathlib import Path

import aiomqtt
import structlog
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from gridtrack.errors import InputError
from gridtrack.formats.text import read_text
from gridtrackd.config.settings import MqttSettings
from gridtrackd.mqtt.connection import Connection, Receiver

log = structlog.get_logger()

_BAD_CREDENTIALS = (134, 135)  # paho maps MQTT 3.1.1's codes onto these of MQTT 5
_BAD_PROTOCOL = 132
_UNSPECIFIED = 128
_FIRST_REFUSAL_CODE = 128
# Messages that an MQTT 5 broker may send ahead, so that it goes on during a write to the disk.
_RECEIVE_MAXIMUM = 1000


def runner() -> asyncio.Runner:
    """paho needs add_reader, which Windows' default loop lacks."""
    return asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)


def connect(
    settings: MqttSettings,
    client_id: str | None = None,
    *,
    persistent: bool = False,
    will: aiomqtt.Will | None = None,
    receiver: Receiver | None = None,
) -> Connection:
    """A client to enter once with `async with`: a used one can take a refusal for success.

    A `receiver` gets each message as it is read, in place of `client.messages`. Credentials and
    certificates are read on every call, so that renewed ones need no restart.
    """
    version_5 = settings.protocol == "5"
    properties = None
    if version_5:
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = settings.session_expiry_s if persistent else 0
        properties.ReceiveMaximum = _RECEIVE_MAXIMUM
    return Connection(
        settings.host,
        settings.port,
        identifier=client_id,
        username=settings.username or _read_secret(settings.username_file),
        password=settings.password or _read_secret(settings.password_file),
        protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
        clean_session=None if version_5 else not persistent,
        clean_start=not persistent if version_5 else 3,  # 3: paho's "not applicable"
        properties=properties,
        keepalive=settings.keepalive_s,
        will=will,
        tls_context=tls_context(settings),
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        receiver=receiver,
    )


async def subscribe(
    client: aiomqtt.Client, filters: Sequence[str], optional: Sequence[str] = ()
) -> list[str]:
    """Subscribe at QoS 1, and return the filters that got only QoS 0.

    A refusal is raised, unless the filter is among `optional`.
    """
    codes = await client.subscribe([(wanted, 1) for wanted in filters], timeout=60)
    numbers = (code if isinstance(code, int) else code.value for code in codes)
    granted = dict(zip(filters, numbers, strict=False))
    refused = [wanted for wanted, code in granted.items() if code >= _FIRST_REFUSAL_CODE]
    if refused and set(refused) <= set(optional):
        log.warning("a subscription was refused; going on without it", filters=refused)
    elif refused:
        raise aiomqtt.MqttError(
            f"the subscription to {', '.join(refused)} was refused; check the broker's access list"
        )
    return [wanted for wanted, code in granted.items() if code == 0]


def explain(error: Exception, settings: MqttSettings) -> str:
    """A sentence on a failed or lost connection."""
    cause = error.__cause__ if isinstance(error.__cause__, Exception) else error
    code = getattr(getattr(cause, "rc", None), "value", None)
    text = str(cause)
    if code in _BAD_CREDENTIALS:
        text = "the user name or password was refused (not authorized)"
    elif code == _BAD_PROTOCOL:
        text = f"MQTT {settings.protocol} was refused; check [mqtt] protocol"
    elif "CERTIFICATE_VERIFY_FAILED" in text:
        text += "; check [mqtt] host and ca_file"
    elif "timed out" in text:
        text += "; check [mqtt] host and port, and whether the broker wants TLS or a certificate"
    elif cause is not error or "Disconnected" in text:
        text = "the connection was lost" + ("" if code == _UNSPECIFIED else f" ({text})")
    return f"broker {settings.host}:{settings.port}: {text}"


def tls_context(settings: MqttSettings) -> ssl.SSLContext | None:
    if not settings.uses_tls:
        return None
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        problem = f"{settings.ca_file} is not a readable PEM certificate ({error.strerror})"
        raise InputError(f"[mqtt] ca_file: {problem}") from None
    if settings.cert_file:
        try:
            # Without a password OpenSSL would stop to ask for one on the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            raise InputError(
                f"[mqtt] cert_file: {settings.cert_file} and {settings.key_file or 'its key'} are "
                f"not a readable PEM certificate and its unencrypted key ({error.strerror})"
            ) from None
    return context


def _read_secret(path: Path | None) -> str | None:
    return read_text(path).rstrip("\r\n") if path else None
