"""The `bad_data` alarms: one for each confirmed finding, worded when it is raised."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from gridtrack.alarms import Alarm, name_some
from gridtrack.arrays import Bools
from gridtrack.diagnosis.meters.identify import look_alikes
from gridtrack.diagnosis.meters.record import Record
from gridtrack.diagnosis.meters.screen import Screen, Verdict
from gridtrack.diagnosis.prices import FEW, WILD
from gridtrack.givens.path import CHECKABLE
from gridtrack.model.kinds import Kind
from gridtrack.model.points import Points
from gridtrack.model.wording import amount, bus_words, point_words
from gridtrack.solvers.solution import Solution
from gridtrack.timeline.latest import Latest

_ACTIONS = {
    "kept": " No point can be spared here, so the error stays in the estimate.",
    "recovered": " Its value is recovered from the others.",
    "removed": " It is left out of the estimate.",
    "impossible": " It is left out of the estimate.",
}


class MeterAlarms:
    def __init__(self, record: Record, latest: Latest) -> None:
        self._record, self._latest = record, latest
        self._alarms: dict[int, Alarm] = {}
        self.waiting: list[int] = []  # rows that are blamed, but raise no alarm yet
        self._wrong_forecasts: list[int] = []

    def resume(self, alarms: Iterable[Alarm]) -> None:
        points = self._latest.calibrated
        for alarm in alarms:
            if alarm.kind == "bad_data" and alarm.points and alarm.points[0] in points.index:
                row, details = points.index[alarm.points[0]], alarm.details
                self._alarms[row] = alarm
                sizes = np.array([details.get("measured"), details.get("estimated")], np.float64)
                measured, implied = points.offset_pu[row] + sizes * points.to_pu[row]
                is_at_dead_bus = alarm.buses and details.get("error_sigma") is None
                is_out = details.get("action") in ("removed", "recovered") and not is_at_dead_bus
                self._record.resume(row, measured, measured - implied, is_out)

    def findings(self, screen: Screen, verdict: Verdict, impossible: Bools) -> list[Alarm]:
        """`impossible` marks, by point, the values that never reached the fit."""
        solution, known, units = verdict.solution, self._alarms, self._latest.calibrated
        remedy = "recovered" if screen.solver.recover else "removed"
        actions = dict.fromkeys(solution.scan.left_out.nonzero()[0].tolist(), remedy)
        actions |= dict.fromkeys(verdict.kept, "kept")
        # Noise decides which member of a critical set comes out on top.
        ids, groups = solution.problem.points.ids, dict[str, Alarm]()
        for alarm in known.values():
            groups |= dict.fromkeys(
                alarm.points if alarm.details["action"] == "kept" else (), alarm
            )
        known = known | {
            r: groups[ids[r]] for r in verdict.kept if r < len(ids) and ids[r] in groups
        }
        excused = {
            row: forecasts for row in actions if (forecasts := _forecasts_like(solution, row))
        }
        actions = {row: action for row, action in actions.items() if row not in excused}
        self._wrong_forecasts = sorted({row for rows in excused.values() for row in rows})
        self.waiting = [r for r in actions if not (r in known or self._record.is_confirmed(r))]
        actions |= dict.fromkeys(impossible.nonzero()[0].tolist(), "impossible")
        self._alarms = {
            row: known.get(row) or _describe(solution, units, row, action)
            for row, action in actions.items()
            if row not in self.waiting
        }
        findings = [*self._alarms.values(), *_lit_but_dead(solution, units)]
        fails = solution.converged and not verdict.kept and not screen.objective_passes(solution)
        if fails and (worst := _forecasts_behind_misfit(solution)):
            fails, self._wrong_forecasts = False, worst
        if self._record.follow_misfit(solution, fails):
            findings.append(_describe_misfit(solution, screen.limits.objective(solution.dof)))
        return findings

    def notes(self, points: Points) -> list[str]:
        return [
            f"{what}: {name_some([points.ids[row] for row in rows])}."
            for rows, what in (
                (self.waiting, "In doubt until further reports confirm or clear it"),
                (self._wrong_forecasts, "The meters contradict one or more of these forecasts"),
            )
            if rows
        ]


def _forecasts_like(solution: Solution, row: int) -> list[int]:
    """A forecast that is wrong is no fault, so neither is a meter that looks just like one."""
    forecast = solution.problem.points.forecast
    if row >= len(forecast) or not forecast.any():
        return []
    is_checked = solution.converged and np.isfinite(solution.residual_variance[row])
    if is_checked and solution.normalized[row] ** 2 > WILD:  # no forecast is that far off
        is_checked = bool(forecast[row])
    group = look_alikes(solution, row) if is_checked else [row]
    return [member for member in group if forecast[member]]


def _forecasts_behind_misfit(solution: Solution) -> list[int]:
    """The worst, if forecasts hold most of the excess of J."""
    rows = np.flatnonzero(solution.problem.points.forecast)
    terms = (solution.weight * solution.residual**2)[rows]
    if 2 * terms.sum() <= solution.objective - solution.dof:
        return []
    return list(rows[np.argsort(-terms)[: 2 * FEW]].tolist())


def _describe(solution: Solution, units: Points, row: int, action: str) -> Alarm:
    """`units` turn the scan's values back into what the meters sent."""
    points, model, scan = solution.problem.points, solution.model, solution.scan
    if row >= len(points):
        return _describe_constraint(solution, row, action)
    who, to_pu = point_words(model.network, points, row), units.to_pu[row]
    measured, say = (
        float(units.in_own_unit(scan.value[row], row)),
        partial(amount, model.network, points, row),
    )
    details: dict[str, object] = {"measured": measured, "action": action}
    details |= dict.fromkeys(["estimated", "error_sigma", "normalized_residual"])
    verdict = "is physically impossible" if action == "impossible" else "the others contradict"
    message, group = f"{who} reads {say(measured)}, which {verdict}.", [row]
    predicted = solution.converged and solution.coverage.predictable[row]
    predicted = predicted and not model.traits.is_setting[row]
    own, is_in = scan.sigma[row] ** 2, action == "kept"
    omega = own + (-1 if is_in else 1) * solution.variances.of_row[row] if predicted else 0.0
    if omega > CHECKABLE * own:
        error, sign = solution.residual[row] * (own / omega if is_in else 1), np.sign(to_pu)
        # h is free of cancellation against a huge value.
        implied = (
            scan.value[row] - error if is_in or model.traits.is_angle[row] else solution.h[row]
        )
        details["estimated"] = estimated = float(units.in_own_unit(implied, row))
        details["error_sigma"] = float(sign * error / scan.sigma[row])
        details["normalized_residual"] = float(sign * solution.residual[row] / np.sqrt(omega))
        message = (
            f"{who} reads {say(measured)} where the other meters imply {say(estimated)}, "
            f"an error of {abs(error) / scan.sigma[row]:.3g}σ."
        )
        group = [row] if action == "impossible" else look_alikes(solution, row)
    names, buses = [points.ids[member] for member in group], []
    if len(names) > 1:
        message += f" The data cannot tell it from {name_some(names[1:])}: any one may be at fault."
    bus, shunts = model.bus[row], model.network.buses.shunt_pu.imag
    is_like_shunt = predicted and points.kind[row] == Kind.Q_BUS and shunts[bus] != 0
    if is_like_shunt and abs(solution.residual[row]) < FEW * abs(shunts[bus]):
        message += " A change of the shunt at this bus would look the same."
        buses = [model.network.buses.ids[bus]]
    message += _ACTIONS[action]
    if solution.method == "dc" and predicted:
        message += " The DC model's own error, such as losses, can also cause this."
    return Alarm("bad_data", message, points=names, buses=buses, details=details)


def _describe_constraint(solution: Solution, row: int, action: str) -> Alarm:
    model, network = solution.model, solution.model.network
    # Files list a busbar before the bays that are merged with it.
    bus = int(np.argmax(model.sections.of_bus == model.section[row]))
    p_mw, q_mvar = solution.h[row - model.half[row] :][:2] * network.base_mva
    message = (
        f"No injection is assumed at {bus_words(network, bus)}, but the meters "
        f"around it show {p_mw:.4g} MW and {q_mvar:.4g} Mvar. "
        "Check zero_injection and the network."
    )
    return Alarm("bad_data", message, buses=[network.buses.ids[bus]], details={"action": action})


def _lit_but_dead(solution: Solution, units: Points) -> list[Alarm]:
    """One alarm for each dead island in which a voltage is read."""
    if not len(rows := solution.lit_but_dead.nonzero()[0]):
        return []
    points, bus, network = solution.problem.points, solution.model.bus, solution.model.network
    island, alarms = solution.frame.islands.of_bus[bus[rows]], []
    for own in (rows[island == one] for one in np.unique(island)):
        names = [points.ids[row] for row in own]
        buses = [network.buses.ids[one] for one in np.unique(bus[own])]
        measured = float(units.in_own_unit(solution.scan.value[own[0]], own[0]))
        message = (
            f"No source reaches bus {name_some(buses)}, yet {name_some(names)} reads a voltage "
            "there. A switch is wrongly reported open, a source is missing from the network, or "
            "the meter is stuck."
        )
        details = {"measured": measured, "estimated": 0.0, "action": "removed"}
        details |= dict.fromkeys(["error_sigma", "normalized_residual"])
        alarms.append(Alarm("bad_data", message, points=names, buses=buses, details=details))
    return alarms


def _describe_misfit(solution: Solution, limit: float) -> Alarm:
    points = solution.problem.points
    score = (solution.normalized**2 * solution.used)[: len(points)]
    worst = [points.ids[row] for row in np.argsort(-score)[: 2 * FEW]]
    message = (
        f"The readings disagree as a whole (J = {solution.objective:.1f}, limit {limit:.1f}) and "
        f"no single point explains it; the worst are {name_some(worst)}. "
        "Check the sigmas and the network data."
    )
    details = {"objective": solution.objective, "threshold": limit, "worst_points": worst}
    return Alarm("bad_data", message, details=details)
