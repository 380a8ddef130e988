"""The faults that the demo commits: one by itself, and the others at a visitor's request."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from aiohttp import web

from gridtrackd.tools.simulator import Fault, Simulator
from gridtrackd.web.dashboard import FAULT_BUTTONS

FAULT_LASTS_S = 12.0
_SLOW_FAULT_LASTS_S = 90.0  # for one that only many scans show


class Stunt(NamedTuple):
    label: str
    fault: Fault
    story: str
    lasts_s: float = FAULT_LASTS_S


OPENING = Stunt(
    "",
    Fault("gross_error", ("pf3",), start_s=1.5, end_s=4.5),
    "meter pf3, on line 2-3, reads 20 MW too high",
)
BUTTONS = {
    "meter": Stunt(
        "Corrupt a meter",
        Fault("gross_error", ("pf7",), sigmas=25),
        "meter pf7, on line 4-5, reads 25 MW too high",
    ),
    "breaker": Stunt(
        "Misreport a breaker",
        Fault("misreport", ("branch-2",)),
        "switch branch-2 reports open, while line 1-5 carries on",
    ),
    "area": Stunt(
        "Silence an area",
        Fault("silence", ("6", "10", "11", "12", "13", "14")),
        "the meters at buses 6 and 10 to 14 fall silent",
    ),
    "tap": Stunt(
        "Move a tap",
        Fault("tap", ("10",)),
        "the tap of transformer 5-6 moves from 0.932 to 0.957, unreported",
    ),
    "bias": Stunt(
        "Bias a meter",
        Fault("bias", ("pf4",)),
        "meter pf4, on line 2-4, reads 2.5 MW too high, which takes some 30 scans to show",
        _SLOW_FAULT_LASTS_S,
    ),
    "parameter": Stunt(
        "Spoil a parameter",
        Fault("spoil", ("3",)),
        "the reactance of line 2-3 is 30% above the file's",
        _SLOW_FAULT_LASTS_S,
    ),
}


class Saboteur:
    """Puts faults into the simulator, and tells the terminal what the estimator is not told."""

    def __init__(self, simulator: Simulator, tell: Callable[[str], None]) -> None:
        self._simulator, self._tell = simulator, tell
        self._elapsed_s = 0.0
        self._planned = {OPENING: OPENING.fault}
        self._acting: set[Stunt] = set()

    def add_routes(self, app: web.Application) -> None:
        app[FAULT_BUTTONS] = self._buttons
        app.router.add_post("/demo/faults/{name}", self._press)

    def prepare_scan(self, elapsed_s: float) -> None:
        self._elapsed_s = elapsed_s
        acting = {stunt for stunt in self._planned if self._acts(stunt)}
        for stunt in sorted(acting ^ self._acting, key=lambda stunt: stunt.label):
            self._tell(f"{'Fault' if stunt in acting else 'Fault over'}: {stunt.story}.")
        self._acting = acting
        self._simulator.faults = list(self._planned.values())

    def _acts(self, stunt: Stunt) -> bool:
        return stunt in self._planned and self._planned[stunt].acts_at(self._elapsed_s)

    def _buttons(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "label": stunt.label, "active": self._acts(stunt)}
            for name, stunt in BUTTONS.items()
        ]

    async def _press(self, request: web.Request) -> web.Response:
        # A page from another site cannot send this type without asking first, and is not answered.
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType
        if (stunt := BUTTONS.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        if self._acts(stunt):
            del self._planned[stunt]
        else:
            self._planned[stunt] = replace(stunt.fault, end_s=self._elapsed_s + stunt.lasts_s)
        return web.json_response(self._buttons())
