"""Past scans: what one holds, which are kept, the file that holds them, and its writer."""

from gridtrackd.state.history.frames import Frame, Layout, Table
from gridtrackd.state.history.recorder import History, Unavailable, history_path

__all__ = ["Frame", "History", "Layout", "Table", "Unavailable", "history_path"]
