"""`gridtrack run`."""

from pathlib import Path


def run(config: Path, /) -> int:
    """Run the daemon: readings in over MQTT; estimates, alarms, metrics and a dashboard out.

    Args:
        config: The TOML config file.
    """
    from gridtrackd.process import serve

    return serve(config)
