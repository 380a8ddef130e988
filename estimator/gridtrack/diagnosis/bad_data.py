"""The `bad_data` alarms: one for each blamed reading, worded when it is first blamed."""

from collections.abc import Iterable

import numpy as np

from gridtrack.alarms import Alarm, name_some
from gridtrack.arrays import Bools, Floats
from gridtrack.diagnosis.budget import Budget
from gridtrack.diagnosis.identify import look_alikes
from gridtrack.diagnosis.screening import Screening, objective_passes
from gridtrack.model.kinds import Kind
from gridtrack.solvers.fit import CHECKABLE, Fit


class BadData:
    def __init__(self) -> None:
        self._alarms: dict[int, Alarm] = {}

    def resume(self, fit: Fit, alarms: Iterable[Alarm]) -> None:
        """Leave out again what the alarms of an earlier run had left out."""
        index = fit.problem.points.index
        for alarm in alarms:
            if alarm.kind == "bad_data" and alarm.points and alarm.points[0] in index:
                self._alarms[index[alarm.points[0]]] = alarm
                if alarm.details.get("action") in ("removed", "recovered"):
                    fit.mark([index[alarm.points[0]]], left_out=True)

    def has_improved(self, fit: Fit) -> Bools:
        """By row: false while a blamed reading is still off by half of what it was blamed for."""
        improved = np.ones(len(fit.value), np.bool_)
        for row, alarm in self._alarms.items():
            if (error_sigma := alarm.details.get("error_sigma")) is not None:
                improved[row] = abs(fit.residual[row]) < abs(error_sigma) * fit.sigma[row] / 2
        return improved

    def release_uncheckable(self, fit: Fit) -> bool:
        """Take back blamed points that nothing can check any more, once they look mended."""
        points, rows = fit.problem.points, []
        for row in np.flatnonzero(fit.left_out & ~fit.coverage.predictable).tolist():
            details = self._alarms[row].details if row in self._alarms else {}
            if details.get("estimated") is None or not fit.coverage.energised[fit.model.bus[row]]:
                rows.append(row)
            elif row < len(points):
                now = fit.value[row] / points.to_pu[row]
                if abs(now - details["estimated"]) < abs(now - details["measured"]):
                    rows.append(row)
        fit.mark(rows, left_out=False)
        return bool(rows)

    def findings(self, screening: Screening, impossible: Bools, budget: Budget) -> list[Alarm]:
        """`impossible` marks, by point, the values that never reached the fit."""
        fit, known = screening.fit, self._alarms
        actions = dict.fromkeys(np.flatnonzero(impossible).tolist(), "impossible")
        remedy = "recovered" if fit.recover else "removed"
        actions |= dict.fromkeys(np.flatnonzero(fit.left_out).tolist(), remedy)
        actions |= dict.fromkeys(screening.kept, "kept")
        self._alarms = {
            row: known.get(row) or _describe(fit, row, action, screening.converged)
            for row, action in actions.items()
        }
        # Noise decides which member of a critical set comes out on top, and who looks like it.
        for earlier in (alarm for alarm in known.values() if alarm.details["action"] == "kept"):
            for row in screening.kept:
                if set(earlier.points) & set(self._alarms[row].points):
                    self._alarms[row] = earlier
        findings = list(self._alarms.values())
        if screening.converged and not screening.kept and not objective_passes(fit, budget):
            findings.append(_describe_misfit(fit, budget))
        return findings


def _describe(fit: Fit, row: int, action: str, converged: bool) -> Alarm:
    points, network = fit.problem.points, fit.problem.network
    predicted = converged and fit.coverage.predictable[row]
    bus = network.buses.ids[fit.model.bus[row]]
    if row >= len(points):
        p_mw, q_mvar = fit.h[row - fit.model.half[row] :][:2] * network.base_mva
        message = (
            f"Bus {bus} is taken to have no injection, but the meters around it show "
            f"{p_mw:.1f} MW and {q_mvar:.1f} Mvar. Check zero_injection and the network."
        )
        return Alarm("bad_data", message, buses=[bus], details={"action": action})

    name, to_pu = points.ids[row], points.to_pu[row]
    measured = float(fit.value[row] / to_pu)
    details: dict[str, object] = {"measured": measured, "action": action}
    details |= dict.fromkeys(["estimated", "error_sigma", "normalized_residual"])
    verdict = "is physically impossible" if action == "impossible" else "the others contradict"
    message, group = f"Point {name} reads {measured:.6g}, which {verdict}.", [row]
    own = fit.sigma[row] ** 2
    omega = (
        own + (-1 if action == "kept" else 1) * fit.variances().of_row[row] if predicted else 0.0
    )
    if omega > CHECKABLE * own:
        error = fit.residual[row] * (own / omega if action == "kept" else 1)
        estimated, sign = float((fit.value[row] - error) / to_pu), np.sign(to_pu)
        if action != "kept" and fit.model.kind[row] != Kind.VA:
            estimated = float(fit.h[row] / to_pu)  # free of cancellation against a huge value
        details["estimated"] = estimated
        details["error_sigma"] = float(sign * error / fit.sigma[row])
        details["normalized_residual"] = float(sign * fit.residual[row] / np.sqrt(omega))
        message = (
            f"Point {name} reads {measured:.6g} where the other meters imply {estimated:.6g}, "
            f"an error of {abs(error) / fit.sigma[row]:.3g}σ."
        )
        group = [row] if action == "impossible" else look_alikes(fit, row)
    names = [points.ids[member] for member in group]
    if len(names) > 1:
        message += f" The data cannot tell it from {name_some(names[1:])}: any one may be at fault."
    message += {
        "kept": " No point can be spared here, so the error stays in the estimate.",
        "recovered": " Its value is recovered from the others.",
    }.get(action, " It is left out of the estimate.")
    if fit.method == "dc" and predicted:
        message += " The DC model's own error, such as losses, can also cause this."
    return Alarm("bad_data", message, points=names, details=details)


def _describe_misfit(fit: Fit, budget: Budget) -> Alarm:
    points, limit = fit.problem.points, budget.objective_limit(fit.dof)
    score: Floats = (fit.residual**2 / fit.residual_variance() * (fit.weight > 0))[: len(points)]
    worst = [points.ids[row] for row in np.argsort(-score)[:5]]
    message = (
        f"The readings disagree as a whole (J = {fit.objective:.1f}, limit {limit:.1f}) and "
        f"no single point explains it; the worst are {name_some(worst)}. "
        "Check the sigmas and the network data."
    )
    details = {"objective": fit.objective, "threshold": limit, "worst_points": worst}
    return Alarm("bad_data", message, details=details)
