"""The user's own candidates for pseudo-measurements."""

from dataclasses import dataclass

from gridtrack.arrays import Floats
from gridtrack.model.points import Points


@dataclass(frozen=True, eq=False)
class PseudoTable:
    """V, P or Q at a bus, or P or Q on a branch. A sigma of NaN goes by the value and its age."""

    points: Points
    value: Floats  # in each point's own unit
    time: Floats  # NaN: always fresh
    priority: Floats  # NaN: by kind and age
