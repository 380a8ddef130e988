"""What the estimator hands back. Unknown numbers are NaN."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from gridtrack.alarms import Alarm
from gridtrack.arrays import Bools, Floats
from gridtrack.memory import Memory


class Step(NamedTuple):
    """The running test after a reading. Only settling turns a suspicion into an alarm."""

    objective: float  # J, the weighted residual sum
    dof: int
    threshold: float
    suspect: bool


as_step = partial(tuple.__new__, Step)  # from a tuple, in half the time of `Step(…)`


class Suspicion(NamedTuple):
    """The running test has just failed. Only settling can make an alarm of it."""

    time: float
    points: list[str]
    objective: float
    threshold: float


class Lesson(NamedTuple):
    """Something that the files have wrong. Figures are in the point's or the parameter's unit."""

    kind: Literal["model", "calibration"]
    what: str  # tap, shift, shunt, r, x, b or spread; bias, gain, sign, frozen or noise
    points: list[str]  # several names in all: the data cannot tell them apart
    branches: list[str]
    buses: list[str]
    modelled: float | None
    estimated: float
    std: float
    applied: bool  # the estimate allows for it
    message: str


@dataclass(frozen=True, eq=False)
class BranchFlows:
    """Flows into each branch at its two ends, in the network's branch order."""

    p_from_mw: Floats
    q_from_mvar: Floats
    p_to_mw: Floats
    q_to_mvar: Floats
    i_from_a: Floats  # NaN where the file gives no base voltage
    i_to_a: Floats
    loading_percent: Floats  # the larger current, of that at the rating and nominal voltage


@dataclass(frozen=True, eq=False)
class Residuals:
    """By point, in the table's order and each point's own unit."""

    measured: Floats
    estimated: Floats
    normalized: Floats  # signed; NaN where the other points cannot check this one
    used: Bools  # false: silent, expired, flagged, left out as bad, or in an unobservable area
    time: Floats  # of the reading


@dataclass(frozen=True)
class Observability:
    """What the meters in service can see, without any pseudo-measurement."""

    # Buses whose voltages are known relative to one another; the largest first.
    islands: list[list[str]]
    unobservable_buses: list[str]
    critical_points: list[str]  # no other point checks them
    critical_sets: list[list[str]]  # losing one member makes the others critical


@dataclass(frozen=True, eq=False)
class Estimate:
    """The grid's state. Bus arrays are in the case's bus order."""

    time: float  # of the newest reading in it
    settled: bool  # a closed scan, iterated to convergence and screened
    converged: bool
    observable: bool  # every energised bus is known
    objective: float
    dof: int
    threshold: float
    method: str  # the one used, which is "full" where "decoupled" failed
    notes: list[str]  # sentences on what was done differently from what was asked
    bus_ids: tuple[str, ...]
    branch_ids: tuple[str, ...]
    point_ids: tuple[str, ...]
    vm_pu: Floats
    va_deg: Floats
    vm_std_pu: Floats
    va_std_deg: Floats
    p_mw: Floats
    q_mvar: Floats
    p_std_mw: Floats
    q_std_mvar: Floats
    energised: Bools
    rests_on_pseudo: Bools
    pseudo_measurements: list[str]  # ids of those in use
    flows: BranchFlows
    closed: Bools  # by switch: the positions that the estimate uses
    inferred_positions: Mapping[str, bool]  # switches modelled otherwise than reported, or unknown
    unverified_switches: list[str]  # position unknown or in doubt, and the readings cannot tell
    residuals: Residuals
    learned: list[Lesson]  # the most significant first
    alarms: list[Alarm]  # active
    events: list[Alarm]  # raised or cleared by this estimate
    _find_observability: Callable[[], Observability] = field(repr=False)

    @classmethod
    def lazily(cls, now: dict[str, Any], later: Callable[[str], dict[str, Any]]) -> "Estimate":
        """It keeps `now`. `later` is asked for a field that is missing, when that is first read."""
        estimate = object.__new__(cls)
        now["_later"] = later
        object.__setattr__(estimate, "__dict__", now)
        return estimate

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name in (built := self._later(name) if "_later" in vars(self) else {}):
                vars(self).update(built)
                return built[name]
            raise AttributeError(f"an Estimate has no {name!r}")

    @cached_property
    def observability(self) -> Observability:
        """Worked out on first use."""
        return self._find_observability()

    @property
    def critical_points(self) -> list[str]:
        return self.observability.critical_points

    def bus_table(self) -> dict[str, Any]:
        """Columns by name, as `pandas.DataFrame` takes them."""
        names = ["vm_pu", "va_deg", "p_mw", "q_mvar", "vm_std_pu", "va_std_deg", "p_std_mw"]
        names += ["q_std_mvar", "energised", "rests_on_pseudo"]
        return {"bus": list(self.bus_ids)} | {name: getattr(self, name) for name in names}

    def branch_table(self) -> dict[str, Any]:
        return {"branch": list(self.branch_ids)} | vars(self.flows)

    def point_table(self) -> dict[str, Any]:
        return {"point": list(self.point_ids)} | vars(self.residuals)


@dataclass(frozen=True)
class Checkpoint:
    """What a tracker needs to resume after a restart, keyed by id."""

    # value, time, sigma (None: the table's), good
    readings: Mapping[str, tuple[float, float, float | None, bool]]
    # reported position (None: unknown), time; only switches that have reported
    switches: Mapping[str, tuple[bool | None, float]]
    alarms: list[Alarm]
    memory: Memory = field(default_factory=dict)  # clocks, the open scan, evidence; not for reading
