"""`gridtrack init`."""

import filecmp
import json
import math
import shlex
import shutil
from pathlib import Path

from gridtrack.errors import InputError
from gridtrackd.tools.new_files import refuse_existing
from gridtrackd.tools.terminal import counted, note, say

_WRITTEN = ("gridtrack.toml", "points.csv", "readings.csv")
_CONFIG = """\
# Only [network] is required. The values under [estimator], [mqtt] and [http] are the defaults.
# Paths are relative to this file. GRIDTRACK_MQTT__PORT=1884 overrides a key.

[network]
{files}

[estimator]
method = "full"          # "decoupled", "dc"
false_alarm_rate = 0.01  # per scan, whatever the network's size

[mqtt]
host = "127.0.0.1"
port = 1883
prefix = "gridtrack"

[http]
host = "127.0.0.1"
port = 9750
# token_file = "token"   # lets the dashboard acknowledge alarms and suspend points

# Keeps switch positions, alarms and commands across restarts, and up to 256 MB of past scans.
[state]
path = "state.db"
"""


def init(case: Path, directory: Path = Path(), /, *, switches: Path | None = None) -> None:
    """Write a config and a points table to start from, beside a copy of the network.

    The table holds the file's own measurements, if it has any. Otherwise it meters V, P and Q at
    every bus, and P and Q at each branch's from end. No file is ever overwritten.

    Args:
        case: A network file, or a config whose network and switches to start from.
        directory: Where to write; it is made if need be.
        switches: A table of breakers between the case's buses.
    """
    from gridtrack.formats import read_embedded
    from gridtrack.formats.tables.writing import write_points, write_values
    from gridtrackd.config.grid import settings_for, with_fitting_sigma
    from gridtrackd.config.plan import starting_plan

    given = settings_for(case, for_readings=True, switches=switches).network
    case, switches = given.case.resolve() if given.case.is_dir() else given.case, given.switches
    network, own, values = read_embedded(case, switches, note=note, needs_sigma=False)
    points = with_fitting_sigma(network, own) if len(own) else starting_plan(network)
    config, table, readings = (directory / name for name in _WRITTEN)
    written = [config, table, *([readings] if values else [])]
    sources = {"case": case} | ({"switches": switches} if switches else {})
    names = {key: source.name for key, source in sources.items()} | {"points": table.name}
    if len({path.name for path in (*written, *sources.values())}) < len(written) + len(sources):
        raise InputError(f"the files would share a name in {directory}; rename the input")
    try:
        copies = {directory / source.name: source for source in sources.values()}
        copies = {copy: source for copy, source in copies.items() if not _same(copy, source)}
        refuse_existing((*written, *copies))
        directory.mkdir(parents=True, exist_ok=True)
        for copy, source in copies.items():
            _copy(source, copy)
        write_points(table, network, points)
        if values:
            write_values(readings, values)
        # A JSON string is a TOML string too.
        files = (f"{key} = {json.dumps(name, ensure_ascii=False)}" for key, name in names.items())
        config.write_text(_CONFIG.format(files="\n".join(files)), encoding="utf-8")
    except OSError as error:
        place = error.filename or directory
        raise InputError(f"{place}: cannot be written: {error.strerror}") from None

    buses = counted(len(network.buses) - network.buses.hidden, "bus")
    say(f"Wrote {config} and {table}: {counted(len(points), 'point')} on {buses}.", "bold")
    if len(own):
        say(
            f"They are the measurements in {case}"
            + (f", whose values are in {readings}." if values else ".")
        )
    if lacking := sum(map(math.isnan, own.sigma)):
        say(
            f"It gives no σ for {counted(lacking, 'point')}, so check those in the table.", "yellow"
        )
    quoted = shlex.quote(str(config))
    say("Edit the table to match your meters, or try it as it is, each in its own terminal:")
    say("  gridtrack broker  # unless this machine has an MQTT broker")
    say(f"  gridtrack run {quoted}  # dashboard at http://127.0.0.1:9750/")
    say(f"  gridtrack simulate {quoted}")


def _same(copy: Path, source: Path) -> bool:
    if source.is_dir():
        return copy.exists() and copy.samefile(source)
    return copy.is_file() and filecmp.cmp(copy, source, shallow=False)


def _copy(source: Path, copy: Path) -> None:
    """Of a CGMES folder, only the files directly in it are read."""
    if source.is_dir():
        profiles = [path for path in source.iterdir() if path.is_file()]
        copy.mkdir()
        for profile in profiles:
            shutil.copyfile(profile, copy / profile.name)
    else:
        shutil.copyfile(source, copy)
