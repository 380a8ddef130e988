"""The AC measurement equations and their derivatives, compiled.

A state gives a table of *quantities*, in blocks of two: the state itself, then (P, Q) into each
branch terminal, then (P, Q) out of each section, and last a pair of zeros. Most rows read one entry
of it. A current is worked out from its terminal's P, Q and voltage.
"""

import math

import numpy as np

from gridtrack.arrays import Bools, Complexes, Floats, Ints
from gridtrack.compiled import inlined, kernel, unsigned
from gridtrack.model.angles import cos_and_sin
from gridtrack.model.columns import ANGLE, MAGNITUDE, WIDTH
from gridtrack.model.kinds import Form

_CURRENT_PART, _CURRENT_ANGLE = int(Form.CURRENT_PART), int(Form.CURRENT_ANGLE)
# Terms of a row other than branch terminals, which count from 0.
FLOW_OUT, FLOW_IN, OWN = -1, -2, -3
CURRENT_ROW, _FORM, _HALF, _TERMINAL = range(4)  # columns of the table of currents
_BY_P, _BY_Q, _BY_ANGLE, _BY_VOLTAGE = range(4)  # and of their slopes

# By branch: closed. By terminal: its node, and its own and mutual admittance.
Branches = tuple[Bools, Ints, Complexes, Complexes]
# Each terminal's section; each section's node and shunt; the two sections of each breaker's flow.
Sections = tuple[Ints, Ints, Complexes, Ints]
# Those two, the quantity that each row reads, and the table of currents.
Equations = tuple[Branches, Sections, Ints, Ints]
# The quantities; the cosine and sine of each node's angle; each terminal's mutual admittance, in
# phase with its voltage and across it; and each current's slopes.
Evaluated = tuple[Floats, Floats, Floats, Floats]


def room_for(blocks: int, nodes: int, terminals: int, sections: int, currents: int) -> Evaluated:
    quantities = np.empty(WIDTH * (blocks + terminals + sections + 1))
    return quantities, np.empty(2 * nodes), np.empty(2 * terminals), np.empty((currents, 4))


@inlined
def _at(block: int, part: int) -> int:
    return unsigned(WIDTH * block + part)


@kernel
def evaluate(x: Floats, equations: Equations, turn: Floats, out: Evaluated, h: Floats) -> None:
    """`turn` is by current. Where it is finite, the current's row is its part along that angle."""
    (_, _, source, currents), quantities = equations, out[0]
    for column in range(len(x)):
        quantities[column] = x[column]
    _find_terminal_powers(x, equations[0], quantities[len(x) :], out[1], out[2])
    _sum_by_section(x, equations[1], quantities[len(x) :])
    for row in range(len(h)):
        h[row] = quantities[unsigned(source[row])]
    for k in range(len(currents)):
        terminal = currents[k, _TERMINAL]
        voltage, power = (
            x[WIDTH * equations[0][1][terminal] :],
            quantities[len(x) + WIDTH * terminal :],
        )
        h[currents[k, CURRENT_ROW]] = _current(currents[k], voltage, power, turn[k], out[3][k])


@kernel
def _find_terminal_powers(
    x: Floats, branches: Branches, powers: Floats, phasors: Floats, couplings: Floats
) -> None:
    closed, node, own, mutual = branches
    for at in range(len(phasors) // 2):
        phasors[_at(at, 0)], phasors[_at(at, 1)] = cos_and_sin(x[_at(at, ANGLE)])
    for branch in range(len(node) // 2):
        one, other = node[2 * branch], node[2 * branch + 1]
        near, far = x[_at(one, MAGNITUDE)], x[_at(other, MAGNITUDE)]
        near_cos, near_sin = phasors[_at(one, 0)], phasors[_at(one, 1)]
        far_cos, far_sin = phasors[_at(other, 0)], phasors[_at(other, 1)]
        cos, sin = near_cos * far_cos + near_sin * far_sin, near_sin * far_cos - near_cos * far_sin
        if not closed[branch]:
            near = far = cos = sin = 0.0
        for end in range(2):
            terminal = 2 * branch + end
            in_phase = mutual[terminal].real * cos + mutual[terminal].imag * sin
            across = mutual[terminal].real * sin - mutual[terminal].imag * cos
            couplings[_at(terminal, 0)], couplings[_at(terminal, 1)] = in_phase, across
            powers[_at(terminal, 0)] = near * (own[terminal].real * near + far * in_phase)
            powers[_at(terminal, 1)] = near * (far * across - own[terminal].imag * near)
            near, far, sin = far, near, -sin


@kernel
def _sum_by_section(x: Floats, sections: Sections, powers: Floats) -> None:
    of_terminal, node, shunt, of_breaker = sections
    sums, flows = powers[WIDTH * len(of_terminal) :], x[len(x) - WIDTH * len(of_breaker) :]
    for section in range(len(node)):
        squared = x[_at(node[section], MAGNITUDE)] ** 2
        sums[_at(section, 0)] = shunt[section].real * squared
        sums[_at(section, 1)] = -shunt[section].imag * squared
    sums[-WIDTH:] = 0.0
    for terminal in range(len(of_terminal)):
        for half in range(WIDTH):
            sums[_at(of_terminal[terminal], half)] += powers[_at(terminal, half)]
    for breaker in range(len(of_breaker)):
        for half in range(WIDTH):
            sums[_at(of_breaker[breaker, 0], half)] += flows[_at(breaker, half)]
            sums[_at(of_breaker[breaker, 1], half)] -= flows[_at(breaker, half)]


@inlined
def _current(current: Ints, voltage: Floats, power: Floats, turn: float, slopes: Floats) -> float:
    """Its value, and its slopes by the terminal's P and Q and by its node's angle and magnitude."""
    angle, active, reactive, by_angle = voltage[ANGLE], power[0], power[1], 0.0
    per_volt = 1 / voltage[MAGNITUDE] if voltage[MAGNITUDE] != 0.0 else 0.0
    apparent = math.hypot(active, reactive)
    inverse = 1 / apparent if apparent > 0.0 else 0.0  # |S| has no derivative at zero
    if not math.isnan(turn):
        by_p, by_q = math.cos(angle - turn) * per_volt, math.sin(angle - turn) * per_volt
        by_angle = by_p * reactive - by_q * active
    elif current[_FORM] == _CURRENT_PART:
        by_p, by_q = (1 - current[_HALF]) * per_volt, current[_HALF] * per_volt
    elif current[_FORM] == _CURRENT_ANGLE:
        slopes[_BY_P], slopes[_BY_Q] = reactive * inverse**2, -active * inverse**2
        slopes[_BY_ANGLE], slopes[_BY_VOLTAGE] = 1.0, 0.0
        return float(angle - math.atan2(reactive, active))
    else:
        by_p, by_q = active * inverse * per_volt, reactive * inverse * per_volt
    value = by_p * active + by_q * reactive
    slopes[_BY_P], slopes[_BY_Q] = by_p, by_q
    slopes[_BY_ANGLE], slopes[_BY_VOLTAGE] = by_angle, -value * per_volt
    return float(value)


@inlined
def _terminal_slopes(
    branches: Branches, at: Evaluated, terminal: int, of_p: float, of_q: float
) -> tuple[float, float, float]:
    """Of a mix of its P and Q: by the angle across the branch, and the near and far magnitude."""
    (closed, node, own, _), x, couplings = branches, at[0], at[2]
    if not closed[unsigned(terminal >> 1)]:
        return 0.0, 0.0, 0.0
    near = x[_at(node[unsigned(terminal)], MAGNITUDE)]
    far = x[_at(node[unsigned(terminal ^ 1)], MAGNITUDE)]
    in_phase, across = couplings[_at(terminal, 0)], couplings[_at(terminal, 1)]
    of_own = own[unsigned(terminal)].real * of_p - own[unsigned(terminal)].imag * of_q
    of_mutual = in_phase * of_p + across * of_q
    by_angle = near * far * (in_phase * of_q - across * of_p)
    return by_angle, 2 * near * of_own + far * of_mutual, near * of_mutual


@kernel
def pull_back(equations: Equations, at: Evaluated, by_row: Floats, pulls: Floats) -> None:
    """Hᵀ·by_row without forming H. `pulls` is by quantity, and begins with the result.

    It uses up `by_row`.
    """
    branches, (of_terminal, section_node, shunt, of_breaker), source, currents = equations
    node, x, slopes = branches[1], at[0], at[3]
    on_sections = pulls[len(pulls) - WIDTH * (len(section_node) + 1) :]
    on_terminals = pulls[len(pulls) - len(on_sections) - WIDTH * len(node) :]
    on_flows = pulls[len(pulls) - len(on_terminals) - WIDTH * len(of_breaker) :]
    pulls[:] = 0.0
    for k in range(len(currents)):
        row, terminal = currents[k, CURRENT_ROW], currents[k, _TERMINAL]
        for half in range(WIDTH):
            on_terminals[_at(terminal, half)] += by_row[row] * slopes[k, _BY_P + half]
            pulls[_at(node[terminal], half)] += by_row[row] * slopes[k, _BY_ANGLE + half]
        by_row[row] = 0.0
    for row in range(len(by_row)):
        if by_row[row] != 0.0:
            pulls[unsigned(source[row])] += by_row[row]
    for section in range(len(section_node)):
        column, own = _at(section_node[section], MAGNITUDE), shunt[section]
        mix = own.real * on_sections[_at(section, 0)] - own.imag * on_sections[_at(section, 1)]
        pulls[column] += 2 * x[column] * mix
    for breaker in range(len(of_breaker)):
        for half in range(WIDTH):
            on_flows[_at(breaker, half)] += on_sections[_at(of_breaker[breaker, 0], half)]
            on_flows[_at(breaker, half)] -= on_sections[_at(of_breaker[breaker, 1], half)]
    for terminal in range(len(node)):
        of_p = on_terminals[_at(terminal, 0)] + on_sections[_at(of_terminal[terminal], 0)]
        of_q = on_terminals[_at(terminal, 1)] + on_sections[_at(of_terminal[terminal], 1)]
        by_angle, by_near, by_far = _terminal_slopes(branches, at, terminal, of_p, of_q)
        near, far = node[terminal], node[unsigned(terminal ^ 1)]
        pulls[_at(near, ANGLE)] += by_angle
        pulls[_at(near, MAGNITUDE)] += by_near
        pulls[_at(far, ANGLE)] -= by_angle
        pulls[_at(far, MAGNITUDE)] += by_far


@kernel
def fill_jacobian(
    equations: Equations, at: Evaluated, starts: Ints, term: Ints, out: Floats
) -> None:
    """Two numbers for each block entry. See `Model` for the entries."""
    branches, (_, section_node, shunt, _), source, currents = equations
    x, slopes, next_current = at[0], at[3], 0
    first_section = len(x) // WIDTH - len(section_node) - 1
    for row in range(len(source)):
        section, half = (source[row] >> 1) - first_section, source[row] & 1
        of_p, of_q, by_angle, by_voltage = 1.0 - half, 0.0 + half, 0.0, 0.0
        if next_current < len(currents) and currents[next_current, CURRENT_ROW] == row:
            (of_p, of_q, by_angle, by_voltage), next_current = (
                slopes[next_current],
                next_current + 1,
            )
        elif source[row] < len(at[1]):  # a node's own column
            by_angle, by_voltage = of_p, of_q
        elif 0 <= section < len(section_node):
            mix = shunt[section].real * of_p - shunt[section].imag * of_q
            by_voltage = 2 * x[_at(section_node[section], MAGNITUDE)] * mix
        for entry in range(starts[row] + 1, starts[row + 1]):
            terminal = term[unsigned(entry)]
            if terminal >= 0:
                across, by_near, by_far = _terminal_slopes(branches, at, terminal, of_p, of_q)
                by_angle, by_voltage = by_angle + across, by_voltage + by_near
                out[_at(entry, ANGLE)], out[_at(entry, MAGNITUDE)] = -across, by_far
            else:
                sign = 1.0 if terminal == FLOW_OUT else -1.0
                out[_at(entry, 0)], out[_at(entry, 1)] = sign * of_p, sign * of_q
        out[_at(starts[row], ANGLE)], out[_at(starts[row], MAGNITUDE)] = by_angle, by_voltage
