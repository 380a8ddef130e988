"""The demo in the terminal: a live table of the buses, or a line a second in a pipe or log."""

import math

import numpy as np
from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from gridtrack.arrays import Complexes
from gridtrack.results import Estimate
from gridtrackd.tools.terminal import alarm_line, moment, number, out, plain, residual_test, say

_LINE_EVERY_S = 0.9


class Display(Live):
    """Alarms and faults scroll above the table."""

    def __init__(self, url: str) -> None:
        super().__init__(console=out, auto_refresh=False)
        self._url = url
        self._last_line_at = -math.inf

    def show(self, estimate: Estimate, truth: Complexes) -> None:
        for alarm in estimate.events:
            out.print(alarm_line(alarm))
        if out.is_interactive:
            self.update(self._panel(estimate, truth), refresh=True)
        elif estimate.time - self._last_line_at > _LINE_EVERY_S:
            self._last_line_at = estimate.time
            known = estimate.vm_pu[np.isfinite(estimate.vm_pu)]
            span = f", {known.min():.3f} to {known.max():.3f} pu" if len(known) else ""
            summary = f"estimate of {len(known)} buses{span}: {residual_test(estimate)}"
            say(f"{moment(estimate.time)}  {summary}")

    def _panel(self, estimate: Estimate, truth: Complexes) -> Group:
        columns = {
            "V pu": (estimate.vm_pu, 4),
            "± σ": (estimate.vm_std_pu, 4),
            "true V": (abs(truth), 4),
            "angle °": (estimate.va_deg, 2),
            "true angle": (np.angle(truth, deg=True), 2),
            "P MW": (estimate.p_mw, 1),
            "Q Mvar": (estimate.q_mvar, 1),
        }
        table = Table(box=None, header_style="bold cyan")
        for title in ("bus", *columns):
            table.add_column(title, justify="right", style="dim" if "true" in title else "")
        for at, bus in enumerate(estimate.bus_ids):
            table.add_row(bus, *(number(values[at], n) for values, n in columns.values()))
        named = [" ".join([a.kind, *(a.switches or a.points)[:1]]) for a in estimate.alarms]
        verdict = plain(", ".join(named) or "no alarms", "bold red" if named else "green")
        status = Text.assemble(f"\n{residual_test(estimate)}: ", verdict)
        return Group("", table, status, Text.assemble("Dashboard: ", (self._url, "bold cyan")))
