"""Write the two examples at breaker level."""

import numpy as np

from gridtrack.formats.tables.writing import write_points
from tests.support.grids import CONFIG, standard
from tests.support.scenarios.substations import EXAMPLES, detail, metered


def _case_text(network, name, layouts):
    buses, branches, generators, mva = (
        network.buses,
        network.branches,
        network.generators,
        network.base_mva,
    )
    kind = np.where(buses.is_reference, 3, 1 + np.isin(np.arange(len(buses)), generators.bus))
    number, shunt = np.array(buses.ids, int), buses.shunt_pu * mva
    rating = np.where(np.isfinite(branches.rating_mva), branches.rating_mva, 0)
    impedance, charging = branches.impedance_pu, 2 * branches.shunt_to_pu.imag
    tables = {
        "bus": ("bus type Pd Qd Gs Bs area Vm Va kV zone Vmax Vmin", number, kind,
                buses.load_mw, buses.load_mvar, shunt.real, shunt.imag, 1, 1, 0, buses.base_kv, 1,
                buses.vm_max_pu, buses.vm_min_pu),
        "gen": ("bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", number[generators.bus],
                generators.p_mw, generators.q_mvar, generators.q_max_mvar, generators.q_min_mvar,
                generators.vm_setpoint_pu, mva, 1, 400, 0),
        "branch": ("from to r x b rateA rateB rateC ratio shift status", number[branches.from_bus],
                   number[branches.to_bus], impedance.real, impedance.imag, charging, rating, 0, 0,
                   abs(branches.tap), 0, 1),
    }  # fmt: skip
    lines = [
        f"function mpc = {name}",
        "% An IEEE test system with some buses drawn out to breaker level (see switches.csv):",
        *(f"%   bus {bus}: {layout}" for bus, layout in layouts.items()),
        "% Bus n keeps its load and generators. Its branches end on sections n01, n02, ...;",
        "% n91 and n92 are busbars. The substations are ours. The electrical data are those of the",
        "% American Electric Power system of the early 1960s, from the University of Washington's",
        "% Power Systems Test Case Archive. Written by benchmarks/substations.py.",
        "mpc.version = '2';",
        f"mpc.baseMVA = {mva:g};",
    ]
    for field, (header, *columns) in tables.items():
        rows = np.column_stack(np.broadcast_arrays(*columns))
        lines += [
            "",
            "%" + "".join(f"{word:>9}" for word in header.split())[1:],
            f"mpc.{field} = [",
        ]
        lines += ["".join(f"{value + 0:9.6g}" for value in row) + ";" for row in rows] + ["];"]
    return "\n".join(lines) + "\n"


def write_examples():
    for folder, (case, layouts) in EXAMPLES.items():
        plain = standard(case).network
        grid = metered(detail(plain, layouts), len(plain.buses), breakers=True)
        network, breakers, where = grid.network, grid.network.breakers, CONFIG / folder
        where.mkdir(exist_ok=True)
        (where / "case.m").write_text(_case_text(network, folder.replace("-", "_"), layouts))
        write_points(where / "points.csv", network, grid.points)
        ids = network.buses.ids
        rows = zip(breakers.ids, breakers.from_bus, breakers.to_bus, breakers.closed, strict=True)
        lines = [f"{name},{ids[a]},{ids[b]},{str(closed).lower()}\n" for name, a, b, closed in rows]
        (where / "switches.csv").write_text("id,from_bus,to_bus,closed\n" + "".join(lines))
        (where / "gridtrack.toml").write_text(
            '[network]\ncase = "case.m"\npoints = "points.csv"\nswitches = "switches.csv"\n'
        )


if __name__ == "__main__":
    write_examples()
