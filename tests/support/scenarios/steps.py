"""A network at another step, as a reported position makes it."""

from gridtrack.model.settings import Position, positioned, with_parameters


def at_step(network, changer, step):
    return _moved(network, (changer.quantity, changer.branch), step)


def bank_at_step(network, bank, step):
    return _moved(network, ("shunt", bank.bus), step)


def _moved(network, device, step):
    return with_parameters(network, positioned(network, {device: Position(step, is_step=True)}))
