"""A network at another step of one of its tap changers."""

from dataclasses import replace


def at_step(network, changer, step):
    branches, at = network.branches, step - changer.lowest_step
    assert 0 <= at < len(changer.tap_factor)
    columns = {}
    for name, factor in {
        "tap": changer.tap_factor,
        "impedance_pu": changer.impedance_factor,
        "shunt_from_pu": changer.admittance_factor,
        "shunt_to_pu": changer.admittance_factor,
    }.items():
        columns[name] = getattr(branches, name).copy()
        columns[name][changer.branch] *= factor[at]
    return replace(network, branches=replace(branches, **columns))


def bank_at_step(network, bank, step):
    shunt_pu = network.buses.shunt_pu.copy()
    shunt_pu[bank.bus] = bank.shunt_pu[step - bank.lowest_step]
    return replace(network, buses=replace(network.buses, shunt_pu=shunt_pu))
