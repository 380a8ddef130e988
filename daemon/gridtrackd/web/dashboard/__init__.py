"""The dashboard: a static page at /, and the read-only JSON routes that it asks."""

from gridtrackd.web.dashboard.routes import FAULT_BUTTONS, add_routes

__all__ = ["FAULT_BUTTONS", "add_routes"]
