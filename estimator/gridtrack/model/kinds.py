"""The kinds of point, as a table of traits. Checkpoints store the numbers, so only append."""

from collections.abc import Callable
from enum import IntEnum, auto
from typing import Generic, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridtrack.arrays import Ints
from gridtrack.model.columns import ACTIVE, ANGLE, MAGNITUDE, REACTIVE, Entry


class Kind(IntEnum):
    VA = 0
    V = auto()
    P_BUS = auto()
    Q_BUS = auto()
    P_BREAKER = auto()
    Q_BREAKER = auto()
    P_BRANCH = auto()
    Q_BRANCH = auto()
    I_ACTIVE = auto()
    I_REACTIVE = auto()
    I_MAGNITUDE = auto()
    I_ANGLE = auto()
    VA_TERMINAL = auto()
    V_TERMINAL = auto()
    TAP = auto()
    SHIFT = auto()
    SHUNT = auto()


class Site(IntEnum):
    """What a point's element numbers."""

    BUS = auto()
    BREAKER = auto()  # the flow runs from its from bus to its to bus
    TERMINAL = auto()  # 2·branch at the from end, 2·branch + 1 at the to end
    BRANCH = auto()


class Form(IntEnum):
    """Which equation of `equations.py` a point has."""

    VOLTAGE = auto()  # a column of the state itself
    POWER = auto()
    CURRENT_PART = auto()  # in phase with the terminal's voltage, P / V, or lagging it, Q / V
    CURRENT_MAGNITUDE = auto()
    CURRENT_ANGLE = auto()  # on the clock of the voltage angles
    SETTING = auto()  # none: it sets a parameter


class Trait(NamedTuple):
    quantity: str  # in the points table
    site: Site
    form: Form
    half: int  # of the model: P–θ or Q–V
    units: str  # a family in `units.py`


TRAITS = {
    Kind.VA: Trait("va", Site.BUS, Form.VOLTAGE, ANGLE, "angle"),
    Kind.V: Trait("v", Site.BUS, Form.VOLTAGE, MAGNITUDE, "voltage"),
    Kind.P_BUS: Trait("p", Site.BUS, Form.POWER, ACTIVE, "active"),
    Kind.Q_BUS: Trait("q", Site.BUS, Form.POWER, REACTIVE, "reactive"),
    Kind.P_BREAKER: Trait("p", Site.BREAKER, Form.POWER, ACTIVE, "active"),
    Kind.Q_BREAKER: Trait("q", Site.BREAKER, Form.POWER, REACTIVE, "reactive"),
    Kind.P_BRANCH: Trait("p", Site.TERMINAL, Form.POWER, ACTIVE, "active"),
    Kind.Q_BRANCH: Trait("q", Site.TERMINAL, Form.POWER, REACTIVE, "reactive"),
    Kind.I_ACTIVE: Trait("i_active", Site.TERMINAL, Form.CURRENT_PART, ACTIVE, "current"),
    Kind.I_REACTIVE: Trait("i_reactive", Site.TERMINAL, Form.CURRENT_PART, REACTIVE, "current"),
    Kind.I_MAGNITUDE: Trait("i", Site.TERMINAL, Form.CURRENT_MAGNITUDE, ACTIVE, "current"),
    Kind.I_ANGLE: Trait("ia", Site.TERMINAL, Form.CURRENT_ANGLE, REACTIVE, "angle"),
    Kind.VA_TERMINAL: Trait("va", Site.TERMINAL, Form.VOLTAGE, ANGLE, "angle"),
    Kind.V_TERMINAL: Trait("v", Site.TERMINAL, Form.VOLTAGE, MAGNITUDE, "voltage"),
    Kind.TAP: Trait("tap", Site.BRANCH, Form.SETTING, REACTIVE, "ratio"),
    Kind.SHIFT: Trait("shift", Site.BRANCH, Form.SETTING, ACTIVE, "angle"),
    Kind.SHUNT: Trait("shunt", Site.BUS, Form.SETTING, REACTIVE, "reactive"),
}
# By the points table's quantity, and then by site.
KINDS = {
    named.quantity: {
        row.site: kind for kind, row in TRAITS.items() if row.quantity == named.quantity
    }
    for named in TRAITS.values()
}
INJECTIONS = np.array([Kind.P_BUS, Kind.Q_BUS], np.int64)  # by half
_CURRENTS = (Form.CURRENT_PART, Form.CURRENT_MAGNITUDE)
_FLOWS = (Form.POWER, *_CURRENTS)


class _Column(Generic[Entry]):
    """A trait for an array of kinds. It is looked up when first read, and then kept."""

    def __init__(self, dtype: type[Entry], of_kind: Callable[[Trait], object]) -> None:
        self._by_kind = np.array([of_kind(TRAITS[kind]) for kind in Kind], dtype)

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, traits: "Traits", _: type) -> NDArray[Entry]:
        column = vars(traits)[self._name] = self._by_kind.take(traits.kind)
        return column


def _where(holds: Callable[[Trait], bool]) -> _Column[np.bool_]:
    return _Column(np.bool_, holds)


class Traits:
    """The table's columns, and what follows from them, for an array of kinds."""

    def __init__(self, kind: Ints) -> None:
        self.kind = kind

    site = _Column(np.int64, lambda t: t.site)
    form = _Column(np.int64, lambda t: t.form)
    half = _Column(np.int64, lambda t: t.half)

    at_bus = _where(lambda t: t.site == Site.BUS)
    on_breaker = _where(lambda t: t.site == Site.BREAKER)
    at_terminal = _where(lambda t: t.site == Site.TERMINAL)
    of_whole_branch = _where(lambda t: t.site == Site.BRANCH)
    # It measures what flows into a branch.
    on_branch = _where(lambda t: t.site == Site.TERMINAL and t.form != Form.VOLTAGE)
    needs_closed_branch = _where(lambda t: t.site == Site.TERMINAL and t.form not in _FLOWS)

    is_setting = _where(lambda t: t.form == Form.SETTING)
    is_voltage = _where(lambda t: t.form == Form.VOLTAGE)
    is_angle = _where(lambda t: t.form == Form.VOLTAGE and t.half == ANGLE)
    is_magnitude = _where(lambda t: t.form == Form.VOLTAGE and t.half == MAGNITUDE)
    is_power = _where(lambda t: t.form == Form.POWER)
    is_injection = _where(lambda t: t.form == Form.POWER and t.site == Site.BUS)
    is_current = _where(lambda t: t.form in _CURRENTS)
    is_ammeter = _where(lambda t: t.form == Form.CURRENT_MAGNITUDE)
    is_current_angle = _where(lambda t: t.form == Form.CURRENT_ANGLE)
    is_flow = _where(lambda t: t.form in _FLOWS)  # a power or a current, anywhere
    wraps = _where(lambda t: t.units == "angle" and t.form != Form.SETTING)
    in_dc_model = _where(lambda t: t.form in (Form.VOLTAGE, Form.POWER) and t.half == ACTIVE)
