"""PowSyBl's lines and transformers.

Each is an ideal transformer at side 1, then a π section whose ohms are those of side 2.
"""

import cmath
import math
from collections import defaultdict
from functools import partial
from typing import Any, Literal, NamedTuple

from gridtrack.errors import InputError
from gridtrack.formats.builder import Builder, Generator, Section
from gridtrack.formats.powsybl.buses import Layout
from gridtrack.formats.powsybl.frames import by_id, elements
from gridtrack.formats.records import Record
from gridtrack.formats.steps import tap_changers

_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3"}
# A winding can have none, and has to stay a branch for its ratio. At 1,000 MVA this drops 1e-6 pu.
_LEAST_IMPEDANCE_PU = 1e-7


class _Changer(NamedTuple):
    quantity: Literal["tap", "shift"]
    position: int
    steps: dict[int, Record]


class BranchReader:
    def __init__(self, grid: Any, layout: Layout, builder: Builder) -> None:
        self._layout, self._builder = layout, builder
        self._generation = by_id(grid, "boundary_lines_generation")
        self._meeting_points: dict[str, int] = {}  # by tie line
        self._limits: dict[tuple[str, str], list[Record]] = defaultdict(list)
        for limit in elements(grid, "loading_limits"):
            if limit.fields["acceptable_duration"] == -1 and limit.flag("selected"):  # permanent
                self._limits[limit.id, _side(limit)].append(limit)
        self._changers: dict[tuple[str, str], list[_Changer]] = defaultdict(list)
        self._read_changers(grid, "ratio", "tap")
        self._read_changers(grid, "phase", "shift")

    def _read_changers(self, grid: Any, kind: str, quantity: Literal["tap", "shift"]) -> None:
        steps: dict[tuple[str, str], dict[int, Record]] = defaultdict(dict)
        for step in elements(grid, f"{kind}_tap_changer_steps"):
            steps[step.id, _side(step)][step.fields["position"]] = step
        for changer in elements(grid, f"{kind}_tap_changers"):
            key = changer.id, _side(changer)
            self._changers[key].append(_Changer(quantity, changer.fields["tap"], steps[key]))

    def line(self, line: Record) -> None:
        ends, closed = self._ends(line)
        shunts = _pair(line, "g1", "b1"), _pair(line, "g2", "b2")
        self._add_line(line, ends, closed, shunts, self._rating_mva(line, "12"))

    def boundary_line(self, line: Record) -> None:
        """From the network to a hidden bus: the border, or where a tie line's halves meet."""
        builder, own = self._builder, self._layout.bus(line)
        tie = line.fields["tie_line_id"]
        if (border := self._meeting_points.get(tie)) is None:
            border = builder.add_hidden_bus(f"{line.id}-boundary", own)
            builder.buses[border].name = line.text("pairing_key")
            if tie:
                self._meeting_points[tie] = border
            else:
                self._add_exchange(line, border)
        if not self._layout.is_attached(line):
            own, _ = builder.behind_breaker(f"{line.id}-from", own, False)
        shunts = _pair(line, "g", "b"), 0j
        self._add_line(line, (own, border), True, shunts, self._rating_mva(line, [""]))

    def _add_exchange(self, line: Record, border: int) -> None:
        drawn_mva, vm_pu = complex(line.number("p0", 0.0), line.number("q0", 0.0)), math.nan
        if source := self._generation.get(line.id):
            drawn_mva -= complex(source.number("target_p", 0.0), source.number("target_q", 0.0))
            if source.flag("voltage_regulator_on", False):
                vm_pu = source.positive("target_v") / self._builder.buses[border].base_kv
        # An import may be all that feeds the network.
        if line.flag("connected") and (drawn_mva.real < 0 or not math.isnan(vm_pu)):
            infeed = Generator(border, -drawn_mva.real, vm_pu, q_mvar=-drawn_mva.imag)
            self._builder.generators.append(infeed)
            drawn_mva = 0j
        self._builder.add_appliance(line.id, border, True, -1.0, drawn_mva)

    def _add_line(
        self,
        line: Record,
        ends: tuple[int, int],
        closed: bool,
        shunts_siemens: tuple[complex, complex],
        rating_mva: float,
    ) -> None:
        builder, ohm = self._builder, _pair(line, "r", "x")
        near_kv, far_kv = (builder.buses[end].base_kv for end in ends)
        base_ohm = builder.base_ohm(ends[1])
        impedance_pu = ohm / base_ohm or 1j * _LEAST_IMPEDANCE_PU
        near, far = (siemens * base_ohm for siemens in shunts_siemens)
        section = Section(impedance_pu, near, far, far_kv / near_kv, rating_mva)
        builder.add_branch(line.id, ends, section, closed, line.text("name"))

    def two_windings(self, trafo: Record) -> None:
        ends, closed = self._ends(trafo)
        ratio = trafo.positive("rated_u2") / trafo.positive("rated_u1")
        rating = self._rating_mva(trafo, "12", trafo.limit("rated_s", math.inf))
        self._add_winding(trafo, "", ends, closed, ratio, rating)

    def three_windings(self, trafo: Record) -> None:
        builder, star_kv = self._builder, trafo.positive("rated_u0")
        star = builder.add_hidden_bus(f"{trafo.id}-star", self._layout.bus(trafo, "1"))
        builder.buses[star].base_kv = star_kv
        for side in "123":
            bus = self._layout.bus(trafo, side)
            if not self._layout.is_attached(trafo, side):
                bus, _ = builder.behind_breaker(f"{trafo.id}-{side}", bus, False)
            rating = self._rating_mva(trafo, side, trafo.limit(f"rated_s{side}", math.inf))
            ratio = star_kv / trafo.positive(f"rated_u{side}")
            self._add_winding(trafo, side, (bus, star), True, ratio, rating)

    def _add_winding(
        self,
        trafo: Record,
        side: str,
        ends: tuple[int, int],
        closed: bool,
        rated_ratio: float,
        rating_mva: float,
    ) -> None:
        builder, changers = self._builder, self._changers[trafo.id, side]
        near_kv, far_kv = (builder.buses[end].base_kv for end in ends)
        base_ohm = builder.base_ohm(ends[1])
        if any(changer.position not in changer.steps for changer in changers):
            raise InputError("its tap changer has no position; is the SSH profile missing?")

        def section(moved: _Changer | None = None, position: int = 0) -> Section:
            ratio = complex(rated_ratio)
            r, x, g, b = (trafo.number(key + side) for key in "rxgb")
            for changer in changers:
                step = changer.steps[position if changer is moved else changer.position]
                ratio *= cmath.rect(step.positive("rho"), math.radians(step.number("alpha", 0.0)))
                dr, dx, dg, db = (1 + step.number(key, 0.0) / 100 for key in "rxgb")
                r, x, g, b = r * dr, x * dx, g * dg, b * db
            impedance_pu = complex(r, x) / base_ohm or 1j * _LEAST_IMPEDANCE_PU
            tap = far_kv / near_kv / ratio
            return Section(impedance_pu, complex(g, b) * base_ohm, 0j, tap, rating_mva)

        branch_id, name = trafo.id, trafo.text("name")
        if side:
            branch_id, name = f"{branch_id}-{side}", name and f"{name} {side}"
        terminal, _ = builder.add_branch(branch_id, ends, section(), closed, name)
        for changer in changers:
            steps = range(min(changer.steps), max(changer.steps) + 1)
            builder.tap_changers += tap_changers(
                terminal.element // 2, section(), steps, partial(section, changer), changer.quantity
            )

    def _ends(self, branch: Record) -> tuple[tuple[int, int], bool]:
        """Its buses, and whether it is closed. Open at one end only, it stays charged."""
        ends = [self._layout.bus(branch, side) for side in "12"]
        attached = [self._layout.is_attached(branch, side) for side in "12"]
        if attached[0] != attached[1] or ends[0] == ends[1]:
            end = int(attached[0])
            switch_id = f"{branch.id}-{('from', 'to')[end]}"
            ends[end], _ = self._builder.behind_breaker(switch_id, ends[end], attached[end])
        return (ends[0], ends[1]), any(attached)

    def _rating_mva(
        self, branch: Record, sides: str | list[str], nameplate_mva: float = math.inf
    ) -> float:
        """The lowest permanent limit, with currents taken at the nominal voltage."""
        ratings = []
        for side in sides:
            base_kv = self._builder.buses[self._layout.bus(branch, side)].base_kv
            for limit in self._limits[branch.id, side]:
                to_mva = math.sqrt(3) * base_kv / 1000 if limit.fields["type"] == "CURRENT" else 1
                ratings.append(limit.fields["value"] * to_mva)
        return min(
            (one for one in ratings if 0 < one < math.inf), default=nameplate_mva or math.inf
        )


def _side(record: Record) -> str:
    return _SIDES.get(record.fields["side"], "")


def _pair(element: Record, real: str, imaginary: str) -> complex:
    return complex(element.number(real), element.number(imaginary))
