"""An operator's commands: reading the daemon's logs, and giving it orders."""

from gridtrackd.commands.operating.listing import alarms
from gridtrackd.commands.operating.orders import acknowledge, reset, resume, suspend

__all__ = ["acknowledge", "alarms", "reset", "resume", "suspend"]
