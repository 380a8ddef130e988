"""From settings to the network, its points and a tracker."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
import numpy as np

import gridtrack
from gridtrack.alarms import name_some
from gridtrack.arrays import Bools
from gridtrack.errors import InputError, suggestion
from gridtrack.formats import read_embedded, read_pseudo, require_sigma, stream_readings
from gridtrack.formats.problems import Note, ignore
from gridtrack.formats.text import read_text
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrack.timeline.readings import Readings
from gridtrackd.config.inputs import sparkplug_points
from gridtrackd.config.lines import Lines
from gridtrackd.config.plan import fitting_sigma, starting_plan
from gridtrackd.config.reader import is_config
from gridtrackd.config.settings import NetworkSettings, Settings, load_settings

if TYPE_CHECKING:
    from gridtrack.tracker import Tracker

_LOG: Note = logging.getLogger(__name__).warning


class GridFiles(NamedTuple):
    """All is read at once: a tracker that is rebuilt after a fault must not depend on a file."""

    network: Network
    points: Points
    values: dict[str, float]  # of the case file's own measurements, where those are the points
    keywords: dict[str, Any]  # of a tracker

    def tracker(self) -> "Tracker":
        return gridtrack.Tracker(self.network, self.points, **self.keywords)

    def stream_tracker(self) -> "Tracker":
        """A weak finding waits for the next report, unless the config says otherwise."""
        return self.but(confirm_alarms=self.keywords["confirm_alarms"] is not False).tracker()

    def but(self, **keywords: Any) -> "GridFiles":
        return self._replace(keywords=self.keywords | keywords)


def settings_for(
    grid: Path, *, for_readings: bool = False, pipe_is_network: bool = False, **network_keys: Any
) -> Settings:
    """Of a config or a network file, with a command's options in place of [network] keys.

    A user's readings are never set against a plan that the user has not seen. A pipe cannot be
    looked into twice, so the command has to say which it holds.
    """
    given = {key: value for key, value in network_keys.items() if value is not None}
    is_bare = for_readings and (not is_config(grid) or (pipe_is_network and grid.is_fifo()))
    settings = Settings(NetworkSettings(grid)) if is_bare else load_settings(grid)
    files = msgspec.structs.replace(settings.network, **given)
    if problems := list(files.problems()):
        raise InputError(*problems)
    return msgspec.structs.replace(settings, network=files)


@contextmanager
def with_lines(config: Path) -> Iterator[None]:
    """Give their lines to the problems with a config's keys that only its files can show."""
    try:
        yield
    except InputError as error:
        if not any(problem.startswith("[") for problem in error.problems) or config.is_fifo():
            raise
        lines = Lines(config, read_text(config) if is_config(config) else "")
        placed = (lines.place(one) if one.startswith("[") else one for one in error.problems)
        raise InputError(*placed) from None


def load_grid(
    settings: Settings, note: Note = _LOG, *, readings: Path | None = None, needs_sigma: bool = True
) -> GridFiles:
    """Read the files, and check the ids that the config names.

    A σ that the plan lacks is taken from `readings`; without `needs_sigma`, any will do.
    """
    files, values = settings.network, dict[str, float]()
    if files.points:
        network = gridtrack.read_network(files.case, files.switches, note=note)
        is_strict = needs_sigma and readings is None
        points = gridtrack.read_points(files.points, network, note=note, needs_sigma=is_strict)
    else:
        network, points, values = read_embedded(
            files.case, files.switches, note=note, needs_sigma=False
        )
    if files.parameters:
        network = gridtrack.read_parameters(files.parameters, network, note=note)
    if not len(points):
        if not files.standard_plan:
            raise NoPoints(
                "[network] points: is required unless the case file holds its own measurements"
            )
        note(f"{files.case}: it holds no measurements, so the plan is the one that `init` writes")
        points = starting_plan(network)
    if np.isnan(points.sigma).any():
        if needs_sigma and readings is not None:
            points = _with_sigma_of(readings, files, network, points)
        elif needs_sigma:
            require_sigma(points, files.points or files.case)
        points = with_fitting_sigma(network, points)
    _check_ids(settings, network, points)
    settings.output.check_size(network.buses.listed.stop)
    return GridFiles(network, points, values, _tracker_keywords(settings, network, points, note))


def _tracker_keywords(
    settings: Settings, network: Network, points: Points, note: Note
) -> dict[str, Any]:
    files, keywords = settings.network, dict(vars(settings.estimator))
    keywords["on_change"] = [*keywords["on_change"], *sparkplug_points(settings.input, points.ids)]
    if external := settings.external:
        keywords["external"] = external.options()
        if path := external.pseudo:
            keywords["pseudo"] = read_pseudo(path, network, note=note, **table_keywords(files))
    if files.profiles:
        keywords["profiles"] = _read_profiles(files, files.profiles, network, points, note)
    return keywords


class NoPoints(InputError):
    """There is neither a points table nor a measurement in the case file."""


def table_keywords(files: NetworkSettings) -> dict[str, Any]:
    """For the readers of tables with times."""
    return {"dates": files.dates, "time_zone": files.time_zone}


def with_fitting_sigma(network: Network, points: Points) -> Points:
    """In place of any that is missing."""
    fitting = fitting_sigma(network, points)
    return replace(points, sigma=np.where(np.isnan(points.sigma), fitting, points.sigma))


def _with_sigma_of(path: Path, files: NetworkSettings, network: Network, points: Points) -> Points:
    """Each missing σ from the point's first reading that has one. Silent points need none."""
    sigma, reports = points.sigma.copy(), np.zeros(len(points), np.bool_)
    for readings, _ in stream_readings(
        path, points, network=network, note=ignore, **table_keywords(files)
    ):
        reports[readings.point[readings.good]] = True
        given = readings[np.isnan(sigma[readings.point]) & ~np.isnan(readings.sigma)][::-1]
        sigma[given.point] = given.sigma
    points = replace(points, sigma=sigma)
    require_sigma(points.select(np.flatnonzero(reports)), files.points or files.case)
    return points


def _read_profiles(
    files: NetworkSettings, path: Path, network: Network, points: Points, note: Note
) -> Readings:
    table = gridtrack.read_readings(
        path, points, network=network, note=note, **table_keywords(files)
    )
    if len(meters := np.unique(table.point[~points.forecast[table.point]])):
        names = name_some([points.ids[row] for row in meters])
        raise InputError(
            f"{path}: a profile is for forecasts, which {names} is not; "
            "set forecast to true in the points table"
        )
    return table


def _check_ids(settings: Settings, network: Network, points: Points) -> None:
    if problems := [
        f"[[{section}]] {number} {noun}: unknown id {name!r}{suggestion(name, known)}"
        for section in ("input", "pmu")
        for number, source in enumerate(getattr(settings, section), 1)
        for noun, names, known in (
            ("points", source.points, points.index),
            ("switches", source.switches, network.switch_index),
        )
        for name in names
        if name not in known
    ]:
        raise InputError(*problems)
    external_buses(settings, network)


def external_buses(settings: Settings, network: Network) -> Bools:
    if settings.external is None:
        return np.zeros(len(network.buses), np.bool_)
    try:
        return settings.external.options().areas(network)[0]
    except InputError as error:
        raise InputError(*(f"[external] {problem}" for problem in error.problems)) from None
