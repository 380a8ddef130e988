"""`gridtrack init`."""

import filecmp
import json
import os
import shlex
import shutil
from pathlib import Path

import gridtrack
from gridtrack.errors import InputError
from gridtrackd.tools.terminal import counted, say

_CONFIG = """\
# Only [network] is required; the other values shown are the defaults.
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

# Keeps switch positions and the alarm history across restarts.
# [state]
# path = "state.db"
"""


def init(case: Path, directory: Path = Path(), /, *, switches: Path | None = None) -> None:
    """Write a config and a points table to start from, beside a copy of the network.

    The table meters V, P and Q at every bus, and P and Q at each branch's from end. No file is
    ever overwritten.

    Args:
        case: A MATPOWER, pandapower or power-grid-model file.
        directory: Where to write; it is made if need be.
        switches: A table of breakers between the case's buses.
    """
    from gridtrack.formats.tables.points import write_points
    from gridtrack.model.points import standard_plan

    network = gridtrack.read_network(case, switches=switches)
    points = standard_plan(network)
    config, table = directory / "gridtrack.toml", directory / "points.csv"
    sources = {"case": case} | ({"switches": switches} if switches else {})
    names = {key: source.name for key, source in sources.items()} | {"points": table.name}
    if len({config.name, *names.values()}) <= len(names):
        raise InputError(f"the files would share a name in {directory}; rename the input")
    try:
        copies = {directory / source.name: source for source in sources.values()}
        copies = {copy: source for copy, source in copies.items() if not _same(copy, source)}
        if taken := [path for path in (config, table, *copies) if os.path.lexists(path)]:
            raise InputError(*(f"{path}: exists already, and is left as it is" for path in taken))
        directory.mkdir(parents=True, exist_ok=True)
        for copy, source in copies.items():
            shutil.copyfile(source, copy)
        write_points(table, network, points)
        # A JSON string is a TOML string too.
        files = (f"{key} = {json.dumps(name, ensure_ascii=False)}" for key, name in names.items())
        config.write_text(_CONFIG.format(files="\n".join(files)), encoding="utf-8")
    except OSError as error:
        place = error.filename or directory
        raise InputError(f"{place}: cannot be written: {error.strerror}") from None

    buses = counted(len(network.buses) - network.buses.hidden, "bus")
    say(f"Wrote {config} and {table}: {counted(len(points), 'point')} on {buses}.", "bold")
    quoted = shlex.quote(str(config))
    say("Edit the table to match your meters, or try it as it is, each in its own terminal:")
    say("  gridtrack broker  # unless this machine has an MQTT broker")
    say(f"  gridtrack run {quoted}  # dashboard at http://127.0.0.1:9750/")
    say(f"  gridtrack simulate {quoted}")


def _same(copy: Path, source: Path) -> bool:
    return copy.is_file() and filecmp.cmp(copy, source, shallow=False)
