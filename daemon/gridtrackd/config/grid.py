"""From settings to the network, its points and a tracker."""

from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

import gridtrack
from gridtrack.arrays import Bools
from gridtrack.errors import InputError, suggestion
from gridtrack.external.table import PseudoTable
from gridtrack.formats import read_pseudo
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrackd.config.settings import Settings

if TYPE_CHECKING:
    from gridtrack.tracker import Tracker

# Read once with its network: a tracker that is rebuilt after a fault must not depend on the file.
_PSEUDO_TABLES: WeakKeyDictionary[Network, PseudoTable] = WeakKeyDictionary()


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
    external_buses(settings, network)
    return network, points


def external_buses(settings: Settings, network: Network) -> Bools:
    if settings.external is None:
        return np.zeros(len(network.buses), np.bool_)
    try:
        return settings.external.options().areas(network)[0]
    except InputError as error:
        raise InputError(*(f"[external] {problem}" for problem in error.problems)) from None


def tracker_keywords(settings: Settings, network: Network) -> dict[str, Any]:
    keywords = dict(vars(settings.estimator))
    if external := settings.external:
        if external.pseudo and network not in _PSEUDO_TABLES:
            _PSEUDO_TABLES[network] = read_pseudo(external.pseudo, network)
        pseudo = _PSEUDO_TABLES[network] if external.pseudo else None
        keywords |= {"external": external.options(), "pseudo": pseudo}
    return keywords


def build_tracker(settings: Settings, network: Network, points: Points) -> "Tracker":
    return gridtrack.Tracker(network, points, **tracker_keywords(settings, network))


def load_tracker(settings: Settings) -> "Tracker":
    return build_tracker(settings, *load_grid(settings))
