"""Closing a scan: the running test before it, and the estimate after it."""
