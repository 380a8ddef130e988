"""`gridtrack calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING

from gridtrack.errors import InputError
from gridtrackd.tools import terminal
from gridtrackd.tools.new_files import refuse_existing
from gridtrackd.tools.terminal import Failure, counted, note, say

if TYPE_CHECKING:
    from gridtrack.tracker import Tracker
    from gridtrackd.config.settings import NetworkSettings

_TABLES = ("points", "parameters")
_ENOUGH_SCANS = 30  # fewer show little that one scan does not


def calibrate(config: Path, file: Path, /, *, json: bool = False, out: Path | None = None) -> None:
    """Learn from a recording or a readings table, and list what to repair, the surest first.

    It needs no broker, and changes none of your files.

    Args:
        config: The TOML config file.
        file: A recording from `gridtrack record`, or a readings table.
        json: Print the result as JSON.
        out: Write the corrected `points.csv` and `parameters.csv` into this folder.
    """
    from dataclasses import replace

    import msgspec

    from gridtrackd.commands.outcome import is_usable
    from gridtrackd.config.grid import settings_for, with_lines
    from gridtrackd.output.payloads import alarm_payload
    from gridtrackd.tools.playback import Playback

    paths = [out / f"{table}.csv" for table in _TABLES] if out else []
    refuse_existing(paths)
    settings = settings_for(config, for_readings=True)
    options = replace(settings.estimator, learn="apply", method="full")
    with with_lines(config):
        playback = Playback(msgspec.structs.replace(settings, estimator=options), note, table=file)
    scans, usable, unexplained, heartbeat = 0, 0, [], terminal.Heartbeat()
    with terminal.progress(results_on_stdout=json) as bar:
        task = bar.add_task("0 scans", total=1)
        for scans, estimate in enumerate(playback.scans(file), 1):
            if is_usable(estimate):
                usable += 1
                unexplained = [a for a in estimate.alarms if a.kind in ("bad_data", "topology")]
            bar.update(task, completed=playback.share_done, description=counted(scans, "scan"))
            heartbeat.beat(counted(scans, "scan"), playback.share_done)
        bar.update(task, completed=1)
    if not usable:
        raise Failure(f"{file}: no usable estimate")
    if usable < _ENOUGH_SCANS:
        note(f"With only {counted(usable, 'usable scan')}, only large faults can show.")
    learned = playback.tracker.learned
    if out:
        _write_tables(out, playback.tracker, settings.network)
    if json:
        result = {"schema": 1, "scans": scans, "findings": [one._asdict() for one in learned]}
        result["alarms"] = [alarm_payload(alarm) for alarm in unexplained]
        terminal.print_json(result | {"files": [str(path) for path in paths]})
        return
    messages = [one.message for one in learned] + [alarm.message for alarm in unexplained]
    for rank, message in enumerate(messages, 1):
        say(f"{rank}. {message}")
    say(f"{counted(scans, 'scan')}; {counted(len(messages), 'finding')}.")
    if paths:
        say("To use the corrected tables, put this under [network] in the config:")
    for table, path in zip(_TABLES, paths, strict=False):
        say(f"{table} = {msgspec.json.encode(str(path.resolve())).decode()}")


def _write_tables(folder: Path, tracker: "Tracker", files: "NetworkSettings") -> None:
    """The parameters are set against the network file, so they include the config's own."""
    from gridtrack.formats import read_network
    from gridtrack.formats.problems import ignore
    from gridtrack.formats.tables.parameters import write_parameters
    from gridtrack.formats.tables.writing import write_points

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from None
    network, points = tracker.corrected()
    filed = read_network(files.case, note=ignore)
    write_points(folder / "points.csv", network, points)
    write_parameters(folder / "parameters.csv", filed, network)
