"""The user's own candidates for pseudo-measurements."""

from dataclasses import dataclass

from gridtrack.arrays import Floats
from gridtrack.model.kinds import Kind
from gridtrack.model.points import Points

PSEUDO_KINDS = (Kind.V, Kind.P_BUS, Kind.Q_BUS, Kind.P_BRANCH, Kind.Q_BRANCH)


@dataclass(frozen=True, eq=False)
class PseudoTable:
    """V, P or Q at a bus, or P or Q on a branch. A sigma of NaN goes by the value and its age."""

    points: Points
    value: Floats  # in each point's own unit
    time: Floats  # NaN: always fresh
    priority: Floats  # NaN: by kind and age
