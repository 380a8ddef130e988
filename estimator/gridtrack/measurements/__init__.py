"""Metered points, their readings, and h(x) with its Jacobian."""
