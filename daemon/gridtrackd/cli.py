"""The `gridtrack` command: its subcommands, and how each kind of failure ends."""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from traceback import extract_tb

from cyclopts import App, CycloptsError, Parameter

from gridtrack.errors import InputError
from gridtrackd.tools.terminal import Failure, complain

# Each is the function of that name in the module of that name under `commands`, or in `operating`.
_OPERATING = ("alarms", "acknowledge", "suspend", "resume", "reset")
COMMANDS = (
    "demo",
    "init",
    "check",
    "run",
    "broker",
    "pmu",
    "simulate",
    "estimate",
    "record",
    "replay",
    "calibrate",
    *_OPERATING,
    "observe",
    "contingency",
)


def _version() -> str:
    from importlib.metadata import version

    return version("gridtrack")


def _build_app() -> App:
    app = App(
        name="gridtrack",
        help="A streaming state estimator for power systems.",
        version=_version,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    for rank, name in enumerate(COMMANDS):
        module = import_module(f"gridtrackd.commands.{'operating' if name in _OPERATING else name}")
        app.command(getattr(module, name), sort_key=rank)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 when done, 1 with no usable result, 2 on bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has σ and °
    try:
        status = _build_app()(arguments, exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except CycloptsError as error:
        complain(f"{error}", "Add --help to see the usage.")
        return 2
    except InputError as error:
        complain(*error.problems)
        return 2
    except Failure as error:
        complain(*error.args)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, `head` perhaps, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if os.environ.get("PYTHONDEVMODE"):
            raise
        place = extract_tb(error.__traceback__)[-1]
        complain(
            f"internal error at {Path(place.filename).name}:{place.lineno}: {error!r}",
            "Please report it, with the traceback that PYTHONDEVMODE=1 shows.",
        )
        return 1
    return status or 0
