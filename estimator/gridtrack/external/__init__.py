"""Pseudo-measurements, for neighbouring areas and lost telemetry."""
