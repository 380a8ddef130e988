"""Seeded benchmarks. Each module runs with `python -m benchmarks.<name>` and prints its table."""
