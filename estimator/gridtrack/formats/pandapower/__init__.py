"""pandapower nets saved as JSON."""
