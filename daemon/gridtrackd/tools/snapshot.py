"""A readings table taken as one snapshot."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gridtrack.alarms import name_some
from gridtrack.errors import InputError
from gridtrack.formats import read_readings
from gridtrack.model.points import Points
from gridtrack.network.model import Network
from gridtrackd.config.grid import table_keywords
from gridtrackd.config.settings import Settings
from gridtrackd.tools.terminal import note


def newest_readings(
    path: Path, settings: Settings, network: Network, points: Points
) -> tuple[Points, dict[str, float], float]:
    """The points with the table's own sigmas, each one's newest good value, and the time."""
    readings = read_readings(
        path, points, network=network, note=note, **table_keywords(settings.network)
    )
    newest_first = readings[np.argsort(-readings.time, kind="stable")]
    _, first, of_point = np.unique(newest_first.point, return_index=True, return_inverse=True)
    newest = newest_first[first]
    rivals = ~(newest_first.time < newest.time[of_point])
    rivals &= newest_first.value != newest.value[of_point]
    if rivals.any():
        names = name_some([points.ids[point] for point in np.unique(newest_first.point[rivals])])
        raise InputError(f"{path}: several values for {names}, and no time tells which is newest")
    if len(newest) < len(readings):
        note(f"{path}: taking each point's newest reading; `gridtrack replay` takes them all.")
    sigma, share = points.sigma.copy(), points.sigma_share.copy()
    own = newest[~np.isnan(newest.sigma)]
    sigma[own.point], share[own.point] = own.sigma, 0.0
    in_file_order = newest[np.argsort(np.unique(readings.point, return_index=True)[1])]
    good = in_file_order[in_file_order.good]
    ids = (points.ids[point] for point in good.point)
    values = dict(zip(ids, good.value.tolist(), strict=True))
    return replace(points, sigma=sigma, sigma_share=share), values, float(newest.time.max())
