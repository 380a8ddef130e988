"""Weighted least-squares fits of a network to its readings."""
