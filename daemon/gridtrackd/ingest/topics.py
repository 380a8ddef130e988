"""The topics that the daemon takes in."""

from gridtrackd.config.filters import without_overlap
from gridtrackd.config.settings import Settings
from gridtrackd.ingest.neighbours import neighbour_filters


def command_topic(settings: Settings) -> str:
    return f"{settings.mqtt.prefix}/command"


def wanted_filters(settings: Settings) -> list[str]:
    prefix = settings.mqtt.prefix
    own = [f"{prefix}/measurement", f"{prefix}/measurement/+/#", f"{prefix}/switch/#"]
    own.append(command_topic(settings))
    return own + neighbour_filters(settings) + [source.topic for source in settings.input]


def subscriptions(settings: Settings) -> list[str]:
    """Filters that bring each wanted message once."""
    return without_overlap(wanted_filters(settings))
