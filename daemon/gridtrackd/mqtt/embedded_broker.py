"""An MQTT 3.1.1 broker inside this process, on loopback, for machines that have none."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from amqtt.broker import Broker

from gridtrack.errors import InputError

HOST = "127.0.0.1"

_CONFIG = {
    # An external listener leaves the socket to us, so that port 0 can stand for any free port.
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


@asynccontextmanager
async def embedded_broker(port: int = 0) -> AsyncIterator[int]:
    """Serve anonymous clients while the block runs, and yield the port. 0 takes any free one."""
    # amqtt logs every ordinary disconnection as a warning or an error.
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    broker = Broker(_CONFIG)
    connections: set[asyncio.StreamWriter] = set()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connections.add(writer)
        try:
            await broker.stream_connected(reader, writer, "default")
        except (ConnectionError, asyncio.CancelledError):
            pass  # the client or the event loop went away; asyncio would print a traceback
        finally:
            connections.discard(writer)
            writer.close()

    try:
        server = await asyncio.start_server(serve, HOST, port, start_serving=False)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"the broker cannot listen on {HOST}:{port}: {cause}") from error
    await broker.start()
    try:
        await server.start_serving()
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        await broker.shutdown()
        for writer in connections:
            writer.close()
