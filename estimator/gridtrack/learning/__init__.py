"""What many scans show: wrong parameters, meter faults, and σ that are too small."""
