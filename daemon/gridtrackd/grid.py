"""From settings to the network, its points and a tracker."""

from typing import TYPE_CHECKING

import gridtrack
from gridtrack.errors import InputError, suggestion
from gridtrack.measurements.points import Points
from gridtrack.network.model import Network
from gridtrackd.settings import Settings

if TYPE_CHECKING:
    from gridtrack.tracker import Tracker


def load_grid(settings: Settings) -> tuple[Network, Points]:
    """Read the files, and check the ids that the config names."""
    files = settings.network
    network = gridtrack.read_network(files.case, switches=files.switches)
    try:
        points = gridtrack.read_points(files.points or files.case, network)
    except InputError as error:
        if files.points:
            raise
        missing = "[network] points: is required unless the case file holds its own measurements"
        raise InputError(missing, *error.problems[:1]) from None
    if problems := [
        f"[[input]] {number} {noun}: unknown id {name!r}{suggestion(name, known)}"
        for number, source in enumerate(settings.input, 1)
        for noun, names, known in (
            ("points", source.points, points.index),
            ("switches", source.switches, network.switch_index),
        )
        for name in names
        if name not in known
    ]:
        raise InputError(*problems)
    return network, points


def build_tracker(settings: Settings, network: Network, points: Points) -> "Tracker":
    return gridtrack.Tracker(network, points, **vars(settings.estimator))


def load_tracker(settings: Settings) -> "Tracker":
    return build_tracker(settings, *load_grid(settings))
