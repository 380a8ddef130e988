"""`gridtrack broker`."""

from gridtrackd.commands.options import Port
from gridtrackd.tools.terminal import say


def broker(*, port: Port = 1883) -> None:
    """Serve a small MQTT broker on loopback, for a machine that has none.

    It speaks MQTT 3.1.1, takes anonymous clients and stores nothing. Use Mosquitto in production.

    Args:
        port: The TCP port; 0 takes any free one.
    """
    import asyncio

    from gridtrackd.mqtt.embedded_broker import HOST, embedded_broker
    from gridtrackd.tools.foreground import run_until_stopped

    async def serve() -> None:
        async with embedded_broker(port) as bound:
            say(f"MQTT broker on {HOST}:{bound}. Ctrl-C stops it.")
            await asyncio.Event().wait()

    run_until_stopped(serve())
