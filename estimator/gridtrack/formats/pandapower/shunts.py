"""pandapower's shunts, step by step."""

from collections.abc import Iterable

from gridtrack.errors import InputError
from gridtrack.formats.pandapower.transformers import characteristic_step
from gridtrack.formats.records import Record
from gridtrack.formats.steps import step_range


def shunt_admittances_mva(
    shunt: Record, base_kv: float, table: Iterable[Record]
) -> tuple[complex, int, list[complex]]:
    """The admittance now, the lowest step, and the admittance at each step from there."""

    def at_step(step: float) -> complex:
        rated, count = shunt, step
        if step and shunt.flag("step_dependency_table", False):
            rated, count = characteristic_step(shunt.changed(step=step), "step", table), 1.0
        admittance_mva = complex(rated.number("p_mw", 0.0), -rated.number("q_mvar")) * count
        return admittance_mva * (base_kv / shunt.positive("vn_kv", base_kv)) ** 2

    step = shunt.number("step", 1.0)
    present = at_step(step)
    try:
        return present, 0, [at_step(at) for at in step_range(0.0, shunt.number("max_step", step))]
    except InputError:  # a table that lacks some steps still gives the present one
        return present, 0, []
