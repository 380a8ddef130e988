"""What the commands print. Results go to `out`; progress, notes and errors to `err`."""

import math
import sys
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from time import monotonic
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.text import Text

from gridtrackd.output.times import is_date

if TYPE_CHECKING:
    from rich.progress import Progress

    from gridtrack.alarms import Alarm
    from gridtrack.results import Estimate


class _Console(Console):
    def __init__(self, *, stderr: bool) -> None:
        # Ids and paths are the user's text, so nothing printed is read as markup.
        super().__init__(markup=False, emoji=False, highlight=False, stderr=stderr)
        self.soft_wrap = not self.is_terminal  # in a pipe, a line stays one line

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # for `main`; Rich itself would exit with status 1


out, err = _Console(stderr=False), _Console(stderr=True)

_HEARTBEAT_S = 5.0
_CONTROL_CODES = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if code != 10}


class Failure(Exception):
    """The input was fine, but the command has no result. Each argument is a line to print."""


def plain(text: str, style: str = "") -> Text:
    """Text that cannot steer the terminal, whatever file or message it came from."""
    return Text(text.translate(_CONTROL_CODES), style)


def say(text: str, style: str = "") -> None:
    out.print(plain(text, style))


def note(text: str) -> None:
    err.print(plain(text))


def complain(*lines: str) -> None:
    err.print(Text.assemble(("error: ", "bold red"), plain("\n  ".join(lines))))


def print_json(payload: Any) -> None:
    """One line of JSON, in UTF-8 whatever the console's encoding."""
    from gridtrackd.output.payloads import encode

    sys.stdout.flush()
    sys.stdout.buffer.write(encode(payload) + b"\n")


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], *, ends_with_text: bool = False
) -> None:
    """Never cuts a cell to fit the window, and takes 70,000 rows, unlike Rich's tables."""
    cells = [[cell.translate(_CONTROL_CODES) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    if ends_with_text:
        widths[-1] = 0
    lines = [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in cells
    ]
    say(lines[0], "bold")
    print(*lines[1:], sep="\n")


def progress(*, results_on_stdout: bool = False) -> "Progress":
    """A bar on a terminal; elsewhere it prints its last state once."""
    from rich import progress as bars

    return bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=err,
        redirect_stdout=False,  # it would send a pipe's results to the terminal
        disable=results_on_stdout and out.is_terminal,
    )


class Heartbeat:
    """Progress where no bar can be drawn: a line now and then, for a pipe or a log."""

    def __init__(self) -> None:
        self._due = monotonic() + _HEARTBEAT_S

    def beat(self, description: str, share_done: float) -> None:
        if not err.is_terminal and monotonic() >= self._due:
            note(f"{description}, {share_done:.0%}")
            self._due = monotonic() + _HEARTBEAT_S


def number(value: float, decimals: int) -> str:
    return "-" if math.isnan(value) else f"{value:z.{decimals}f}"


def counted(count: int, noun: str) -> str:
    ending = "" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{ending}"


def moment(time: float) -> str:
    """Local time, or plain seconds."""
    if not is_date(time):
        return f"t={time:g} s"
    return f"{datetime.fromtimestamp(time, UTC).astimezone():%Y-%m-%d %H:%M:%S}"


def alarm_line(alarm: "Alarm", *, timed: bool = True) -> Text:
    style = "bold red" if alarm.state == "raised" else "green"
    # The second prefix is that of events in a state file of format 1.
    message = alarm.message.removeprefix("Over: ").removeprefix("Cleared: ")
    return Text.assemble(
        (f"{moment(alarm.time)}  " if timed else "", "dim"),
        (f"{alarm.kind} alarm {alarm.state}: ", style),
        plain(message),
    )


def residual_test(estimate: "Estimate") -> str:
    return (
        f"J = {number(estimate.objective, 1)}, threshold {number(estimate.threshold, 1)}, "
        f"{counted(estimate.dof, 'degree')} of freedom"
    )
