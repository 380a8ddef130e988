import pytest

import gridtrack


@pytest.fixture
def small_network(tmp_path):
    """Builds a network from (from, to, r, x[, shift]) lines, and its points from CSV lines."""

    def build(lines, points, loads=()):
        count = max(max(line[:2]) for line in lines)
        buses = "".join(
            f"{n} {3 if n == 1 else 1} {10 * (n in loads)} 0 0 0 1 1 0 110 1 1.1 0.9;\n"
            for n in range(1, count + 1)
        )
        branches = "".join(
            f"{f} {t} {r} {x} 0 0 0 0 1 {shift[0] if shift else 0} 1;\n"
            for f, t, r, x, *shift in lines
        )
        (tmp_path / "case.m").write_text(
            f"mpc.baseMVA = 100;\nmpc.bus = [\n{buses}];\n"
            f"mpc.gen = [1 0 0 99 -99 1 100 1 99 0];\nmpc.branch = [\n{branches}];\n"
        )
        (tmp_path / "points.csv").write_text(
            "id,quantity,bus,branch,end,sigma\n" + "\n".join(points)
        )
        network = gridtrack.read_network(tmp_path / "case.m")
        return network, gridtrack.read_points(tmp_path / "points.csv", network)

    return build
