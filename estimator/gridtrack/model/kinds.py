"""The kinds of point, as a table of traits. Nothing else depends on a kind's number."""

from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridtrack.arrays import Bools, Ints
from gridtrack.model.columns import ACTIVE, ANGLE, MAGNITUDE, REACTIVE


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
_SITE, _FORM, _HALF = (
    np.array([getattr(TRAITS[kind], name) for kind in Kind], np.int64)
    for name in ("site", "form", "half")
)


@dataclass(frozen=True, eq=False)
class Traits:
    """The table's columns, and what follows from them, for an array of kinds."""

    kind: Ints

    @cached_property
    def site(self) -> Ints:
        return _SITE[self.kind]

    @cached_property
    def form(self) -> Ints:
        return _FORM[self.kind]

    @cached_property
    def half(self) -> Ints:
        return _HALF[self.kind]

    @cached_property
    def at_bus(self) -> Bools:
        return np.equal(self.site, Site.BUS)

    @cached_property
    def on_breaker(self) -> Bools:
        return np.equal(self.site, Site.BREAKER)

    @cached_property
    def at_terminal(self) -> Bools:
        return np.equal(self.site, Site.TERMINAL)

    @cached_property
    def on_branch(self) -> Bools:
        """It measures what flows into a branch."""
        return self.at_terminal & ~self.is_voltage

    @cached_property
    def needs_closed_branch(self) -> Bools:
        """On an open one it has no meaning."""
        return self.at_terminal & ~self.is_flow

    @cached_property
    def is_setting(self) -> Bools:
        return np.equal(self.form, Form.SETTING)

    @cached_property
    def is_current_angle(self) -> Bools:
        return np.equal(self.form, Form.CURRENT_ANGLE)

    @cached_property
    def wraps(self) -> Bools:
        """An angle, of a voltage or a current."""
        return self.is_angle | self.is_current_angle

    @cached_property
    def is_voltage(self) -> Bools:
        """An angle or a magnitude."""
        return np.equal(self.form, Form.VOLTAGE)

    @cached_property
    def is_angle(self) -> Bools:
        return self.is_voltage & np.equal(self.half, ANGLE)

    @cached_property
    def is_magnitude(self) -> Bools:
        return self.is_voltage & np.equal(self.half, MAGNITUDE)

    @cached_property
    def is_power(self) -> Bools:
        return np.equal(self.form, Form.POWER)

    @cached_property
    def is_injection(self) -> Bools:
        return self.is_power & self.at_bus

    @cached_property
    def is_ammeter(self) -> Bools:
        return np.equal(self.form, Form.CURRENT_MAGNITUDE)

    @cached_property
    def is_current(self) -> Bools:
        return self.is_ammeter | np.equal(self.form, Form.CURRENT_PART)

    @cached_property
    def is_flow(self) -> Bools:
        """A power or a current, anywhere."""
        return self.is_power | self.is_current

    @cached_property
    def in_dc_model(self) -> Bools:
        return (self.is_voltage | self.is_power) & np.equal(self.half, ACTIVE)
