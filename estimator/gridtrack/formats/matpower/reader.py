"""MATPOWER case files, versions 1 and 2."""

from dataclasses import replace

import numpy as np

from gridtrack.arrays import Bools, Floats, Ints
from gridtrack.errors import InputError
from gridtrack.formats.matpower.statements import Field, run_case
from gridtrack.formats.meters import Embedded
from gridtrack.formats.problems import Note, Problems
from gridtrack.formats.records import tidy_name
from gridtrack.formats.source import Source
from gridtrack.network.model import Branches, Buses, Generators, Network

_COLUMNS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status",
    "dcline": "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1",
}
_PV, _REFERENCE, _ISOLATED = 2, 3, 4
# Fields of extensions that add equipment. Any other field (costs, names, areas) is no equipment.
_UNSUPPORTED = {
    **dict.fromkeys(
        ("bus3p", "line3p", "load3p", "gen3p", "shunt3p", "xfmr3p", "buslink"), "three-phase data"
    ),
    **dict.fromkeys(("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"), "a DC grid"),
    **dict.fromkeys(("gizmo", "storage", "switch"), "equipment of an extension"),
}


class _Matrix:
    """One of the case's matrices, with its columns by name and its problems by line."""

    def __init__(self, name: str, field: Field | None, problems: Problems) -> None:
        self._name, self._problems = name, problems
        self._columns = _COLUMNS[name].split()
        self._values: Floats = np.empty((0, len(self._columns)))
        self._lines: list[int] = []
        if field is None or not field.values.size:
            return
        if field.values.shape[1] < len(self._columns):
            raise InputError(
                f"{problems.path}, line {field.line}: {name} has {field.values.shape[1]} columns "
                f"and needs {len(self._columns)}: {_COLUMNS[name]}"
            )
        self._values, self._lines = field.values, field.lines

    def __getitem__(self, column: str) -> Floats:
        values = self.limit(column, np.nan)
        self.refuse(~np.isfinite(values), f"{column} is not a finite number")
        return np.where(np.isfinite(values), values, 1.0)

    def limit(self, column: str, default: float) -> Floats:
        values = self._values[:, self._columns.index(column)]
        return np.where(np.isnan(values), default, values)

    def refuse(self, wrong: Bools, cause: str, shown: Floats | None = None) -> None:
        for row in np.flatnonzero(wrong):
            detail = cause if shown is None else cause.format(f"{shown[row]:.15g}")
            self._problems.add(f"line {self._lines[row]}", f"{self._name} row {row + 1}: {detail}")

    def bus(self, column: str, numbers: Floats) -> Ints:
        """The index of the bus that each row names in this column."""
        named, order = self[column], np.argsort(numbers)
        index = order[np.searchsorted(numbers, named, sorter=order).clip(max=len(numbers) - 1)]
        self.refuse(numbers[index] != named, "there is no bus {}", named)
        return np.asarray(index, np.int64)


def is_matpower(source: Source) -> bool:
    return not source.is_json and ("baseMVA" in source.text or "mpc" in source.text)


def read_matpower(source: Source, note: Note) -> Embedded:
    text, path = source.text, source.path
    fields, other_fields, texts = run_case(text, path)
    problems = Problems(path)
    for name, line in other_fields.items():
        if name in _UNSUPPORTED:
            problems.add(f"line {line}", f"{name} is {_UNSUPPORTED[name]}, which is not supported")
    for name in ("baseMVA", "bus", "gen", "branch"):
        if name not in fields:
            last_line = text.rstrip().count("\n") + 1
            problems.add(f"line {last_line}", f"the case ends without setting mpc.{name}")
    problems.raise_any()
    base = fields["baseMVA"]
    if base.values.size != 1 or not 1e-9 < base.values.item() < 1e12:
        problems.add(f"line {base.line}", "baseMVA is not a positive number")
    if not fields["bus"].values.size:
        problems.add(f"line {fields['bus'].line}", "the case has no buses")
    problems.raise_any()
    base_mva = float(base.values.item())
    bus, gen, branch, dcline = (_Matrix(name, fields.get(name), problems) for name in _COLUMNS)

    numbers, bus_type = _bus_numbers(bus), bus["type"]
    bus.refuse(~np.isin(bus_type, (1, 2, 3, 4)), "type {} is not 1, 2, 3 or 4", bus_type)
    problems.raise_any()
    with np.errstate(all="ignore"):
        generators, generator_buses = _generators(gen, dcline, numbers, bus_type)
        buses = _buses(bus, base_mva, generator_buses)
        branches = _branches(branch, numbers, buses.in_service)
    problems.raise_any()

    def names(field: str, count: int) -> tuple[str, ...]:
        if field in texts and len(texts[field]) != count:
            place = f"{path}, line {other_fields.get(field, 1)}"
            note(f"{place}: {field} is not used, since it is not a list of {count} names")
            return ()
        return tuple(map(tidy_name, texts.get(field, ())))

    buses = replace(buses, names=names("bus_name", len(buses)))
    branches = replace(branches, names=names("branch_name", len(branches)))
    return Embedded(Network(base_mva, buses, branches, generators, name=source.name))


def _bus_numbers(bus: _Matrix) -> Floats:
    numbers = bus["bus_i"]
    is_whole = (numbers >= 0) & (numbers < 2**53) & (numbers == np.floor(numbers))
    bus.refuse(~is_whole, "the bus number {} is not a whole number", numbers)
    repeated = np.ones(len(numbers), np.bool_)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    bus.refuse(repeated, "bus {} is already defined", numbers)
    return numbers


def _buses(bus: _Matrix, base_mva: float, generator_buses: Ints) -> Buses:
    load_mw, load_mvar, base_kv = bus["Pd"], bus["Qd"], bus["baseKV"]
    bus.refuse(base_kv < 0, "baseKV {} is negative", base_kv)
    is_reference = bus["type"] == _REFERENCE
    has_injection = (load_mw != 0) | (load_mvar != 0) | is_reference
    has_injection[generator_buses] = True
    return Buses(
        ids=tuple(map(str, bus["bus_i"].astype(np.int64).tolist())),
        base_kv=base_kv,
        shunt_pu=np.asarray(bus["Gs"] + 1j * bus["Bs"], np.complex128) / base_mva,
        load_mw=load_mw,
        load_mvar=load_mvar,
        has_injection=has_injection,
        is_reference=is_reference,
        in_service=bus["type"] != _ISOLATED,
        vm_pu=bus["Vm"],
        va_deg=bus["Va"],
        vm_min_pu=bus.limit("Vmin", 0.0),
        vm_max_pu=bus.limit("Vmax", np.inf),
    )


def _generators(
    gen: _Matrix, dcline: _Matrix, numbers: Floats, bus_type: Floats
) -> tuple[Generators, Ints]:
    """The generators in service, and the bus of every generator row.

    A DC line is a generator at each end, which holds the voltage there.
    """
    at_gen = gen.bus("bus", numbers)
    bus = np.concatenate([at_gen, dcline.bus("fbus", numbers), dcline.bus("tbus", numbers)])
    sent_mw, link_on = dcline["Pf"], dcline["status"] > 0
    received_mw = sent_mw - dcline["loss0"] - dcline["loss1"] * sent_mw
    on = np.concatenate([gen["status"] > 0, link_on, link_on]) & (bus_type[bus] != _ISOLATED)
    setpoint = np.where(np.isin(bus_type[at_gen], (_PV, _REFERENCE)), gen["Vg"], np.nan)
    gen.refuse(on[: len(at_gen)] & (setpoint <= 0), "Vg {} is not above zero", setpoint)

    def limits(column: str, default: float) -> Floats:
        ends = [dcline.limit(column + end, default) for end in "FT"]
        return np.asarray(np.concatenate([gen.limit(column, default), *ends])[on])

    generators = Generators(
        bus=bus[on],
        p_mw=np.concatenate([gen["Pg"], -sent_mw, received_mw])[on],
        q_mvar=np.concatenate([gen["Qg"], dcline["Qf"], dcline["Qt"]])[on],
        q_min_mvar=limits("Qmin", -np.inf),
        q_max_mvar=limits("Qmax", np.inf),
        vm_setpoint_pu=np.concatenate([setpoint, dcline["Vf"], dcline["Vt"]])[on],
    )
    return generators, bus


def _branches(branch: _Matrix, numbers: Floats, in_service: Bools) -> Branches:
    from_bus, to_bus = branch.bus("fbus", numbers), branch.bus("tbus", numbers)
    impedance, ratio = branch["r"] + 1j * branch["x"], branch["ratio"]
    branch.refuse(
        abs(impedance) < 1e-30,
        "r and x are both zero; a connection without impedance belongs in the switches table",
    )
    named = branch.limit("fbus", np.nan)
    branch.refuse(named == branch.limit("tbus", np.nan), "both ends are on bus {}", named)
    branch.refuse((ratio != 0) & (ratio < 1e-9), "ratio {} is not above zero", ratio)
    rating, charging = branch.limit("rateA", 0.0), np.asarray(0.5j * branch["b"])
    return Branches(
        ids=tuple(map(str, range(1, len(from_bus) + 1))),
        from_bus=from_bus,
        to_bus=to_bus,
        impedance_pu=impedance,
        shunt_from_pu=charging,
        shunt_to_pu=charging.copy(),
        tap=np.where(ratio == 0, 1.0, ratio) * np.exp(1j * np.radians(branch["angle"])),
        rating_mva=np.where(rating > 0, rating, np.inf),
        closed=(branch["status"] > 0) & in_service[from_bus] & in_service[to_bus],
    )
