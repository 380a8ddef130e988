"""The dashboard: a static page at / that polls two read-only JSON routes."""

from gridtrackd.web.dashboard.routes import FAULT_BUTTONS, add_routes

__all__ = ["FAULT_BUTTONS", "add_routes"]
