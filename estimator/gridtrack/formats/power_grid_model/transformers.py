"""power-grid-model's transformers, as π sections. `node_v` holds their nodes' rated voltages."""

import cmath
import math
from collections.abc import Callable

from gridtrack.errors import InputError
from gridtrack.formats.builder import Section, leg, star_from_pairs
from gridtrack.formats.records import Record
from gridtrack.formats.steps import step_range, tap_changers
from gridtrack.network.parameters import TapChanger

BASE_MVA = 1.0


def two_winding(node_v: list[float], trafo: Record) -> Section:
    from_v, to_v = _tapped_voltages(trafo, 2)
    rated_va = trafo.positive("sn")
    return _transformer_section(
        from_v / node_v[0],
        to_v / node_v[1],
        trafo.number("clock"),
        rated_va,
        _at_tap(trafo, "uk") / rated_va,
        _at_tap(trafo, "pk") / rated_va**2,
        _no_load_va(trafo, rated_va),
    )


def winding(node_v: list[float], at: int, trafo: Record) -> Section:
    """One of three, from its node to the star point."""
    voltages, side = _tapped_voltages(trafo, 3), str(at + 1)
    rated_va = {one: trafo.positive(f"sn_{one}") for one in "123"}
    pairs = {a + b: min(rated_va[a], rated_va[b]) for a, b in ("12", "13", "23")}
    # The library splits |Z| and R among the windings, not R and X.
    sizes = star_from_pairs(*(_at_tap(trafo, f"uk_{p}") / va for p, va in pairs.items()))
    losses = star_from_pairs(*(_at_tap(trafo, f"pk_{p}") / va**2 for p, va in pairs.items()))
    return _transformer_section(
        voltages[at] / node_v[at],
        voltages[0] / node_v[0],
        -trafo.number(f"clock_1{side}") if at else 0,
        rated_va[side],
        sizes[at].real,
        losses[at].real,
        0j if at else _no_load_va(trafo, rated_va[side]),
    )


def changers(
    trafo: Record, branch: int, section_of: Callable[[Record], Section]
) -> list[TapChanger]:
    _, first, _, last = _tap_range(trafo)
    return tap_changers(
        branch,
        section_of(trafo),
        step_range(first, last),
        lambda step: section_of(trafo.changed(tap_pos=step)),
        "tap",
    )


def _transformer_section(
    from_pu: float,
    to_pu: float,
    clock: float,
    rated_va: float,
    impedance_per_va: float,
    resistance_per_va: float,
    no_load_va: complex,
) -> Section:
    """`from_pu` and `to_pu` are the windings' tapped voltages over their nodes' rated ones."""
    scale = BASE_MVA * 1e6 * to_pu**2
    impedance = complex(resistance_per_va, leg(impedance_per_va, resistance_per_va)) * scale
    shunt = no_load_va / scale / 2
    tap = cmath.rect(from_pu / to_pu, math.radians(clock % 12 * 30))
    return Section(impedance, shunt, shunt, tap, rated_va / 1e6)


def _no_load_va(trafo: Record, rated_va: float) -> complex:
    loss_w = trafo.number("p0")
    return complex(loss_w, -abs(leg(trafo.number("i0") * rated_va, loss_w)))


def _tap_range(trafo: Record) -> tuple[float, float, float, float]:
    """The position, and the first, nominal and last ones. The first may be the highest number."""
    nominal = trafo.number("tap_nom", 0.0)
    first, last = trafo.number("tap_min", nominal), trafo.number("tap_max", nominal)
    position = sorted((first, trafo.number("tap_pos", nominal), last))[1]
    return position, first, nominal, last


def _tapped_voltages(trafo: Record, windings: int) -> list[float]:
    voltages = [trafo.positive(f"u{side + 1}") for side in range(windings)]
    position, first, nominal, last = _tap_range(trafo)
    if position != nominal:
        side = trafo.find("tap_side", {str(side): side for side in range(windings)}, "side")
        direction = 1 if last > first else -1
        voltages[side] += direction * (position - nominal) * trafo.number("tap_size")
    if min(voltages) <= 0:
        raise InputError("its tap position leaves a winding without voltage")
    return voltages


def _at_tap(trafo: Record, key: str) -> float:
    """`uk` or `pk`, interpolated between the nominal tap and the end of the range."""
    position, first, nominal, last = _tap_range(trafo)
    at_nominal = trafo.number(key)
    towards_last = min(nominal, last) <= position <= max(nominal, last)
    end, suffix = (last, "max") if towards_last else (first, "min")
    if end == nominal:
        return at_nominal
    at_end = trafo.number(f"{key}_{suffix}", at_nominal)
    return at_nominal + (at_end - at_nominal) * (position - nominal) / (end - nominal)
