"""`gridtrack demo`."""

import os
import signal
from typing import Annotated

from cyclopts import Parameter

from gridtrackd.commands.options import Port, Positive
from gridtrackd.tools.terminal import out, say


def demo(
    *,
    duration: Positive | None = None,
    http_port: Annotated[Port, Parameter(env_var="GRIDTRACK_HTTP__PORT")] = 9750,
    mqtt_port: Annotated[Port, Parameter(env_var="GRIDTRACK_MQTT__PORT")] = 0,
) -> None:
    """See it work: a broker, a simulated IEEE 14-bus system, the daemon and its dashboard.

    Args:
        duration: Stop this many seconds after the first scan.
        http_port: The dashboard's port. If it is busy or 0, any free one.
        mqtt_port: The broker's port. If it is busy or 0, any free one.
    """
    _compile_kernels()
    from gridtrackd.tools.demo.show import run_demo
    from gridtrackd.tools.foreground import run_until_stopped

    run_until_stopped(run_demo(duration, mqtt_port, http_port))


def _compile_kernels() -> None:
    def leave(*_: object) -> None:
        # The compiler swallows a KeyboardInterrupt, or prints it; and nothing is open yet.
        out.show_cursor()
        os._exit(0)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, leave)
    say("Compiling the numerical kernels: about a minute the first time, then they are cached.")
    with out.status("Working"):
        from gridtrack.rehearsal import warm_up

        warm_up()
