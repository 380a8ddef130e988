"""The AC measurement equations and their derivatives, compiled: one for each `Form`."""

import math

from gridtrack.arrays import Bools, Complexes, Floats, Ints
from gridtrack.compiled import kernel, unsigned
from gridtrack.model.columns import ANGLE, MAGNITUDE, WIDTH
from gridtrack.model.kinds import Form

_VOLTAGE, _POWER = int(Form.VOLTAGE), int(Form.POWER)
_CURRENT_PART, _CURRENT_ANGLE = int(Form.CURRENT_PART), int(Form.CURRENT_ANGLE)
_SETTING = int(Form.SETTING)


@kernel
def terminal_powers(
    x: Floats, node: Ints, closed: Bools, own: Complexes, mutual: Complexes, out: Floats
) -> None:
    """out[2·terminal + half] = P or Q into the branch, and its derivatives by θ, V and far V."""
    for branch in range(len(node) // 2):
        if not closed[branch]:
            out[4 * branch : 4 * branch + 4] = 0.0
            continue
        difference = x[WIDTH * node[2 * branch] + ANGLE] - x[WIDTH * node[2 * branch + 1] + ANGLE]
        cos, sin = math.cos(difference), math.sin(difference)
        for end in range(2):
            terminal = 2 * branch + end
            near = x[WIDTH * node[terminal] + MAGNITUDE]
            far = x[WIDTH * node[terminal ^ 1] + MAGNITUDE]
            g, b = own[terminal].real, own[terminal].imag
            in_phase = mutual[terminal].real * cos + mutual[terminal].imag * sin
            across = mutual[terminal].real * sin - mutual[terminal].imag * cos
            p, q = unsigned(2 * terminal), unsigned(2 * terminal + 1)
            out[p, 0] = near * (g * near + far * in_phase)
            out[p, 1] = -near * far * across
            out[p, 2] = 2 * g * near + far * in_phase
            out[p, 3] = near * in_phase
            out[q, 0] = near * (far * across - b * near)
            out[q, 1] = near * far * in_phase
            out[q, 2] = far * across - 2 * b * near
            out[q, 3] = near * across
            sin = -sin


@kernel
def evaluate_rows(
    x: Floats,
    powers: Floats,
    form: Ints,
    halves: Ints,
    shunt: Floats,
    starts: Ints,
    block: Ints,
    term: Ints,
    turn: Floats,
    h: Floats,
    jacobian: Floats,
) -> None:
    """Fill h(x) and the Jacobian's entries, two for each block entry. See `Model` for the rows.

    `turn` is empty, or by row. Where it is finite, a current's row is its part along that angle.
    """
    one, two = unsigned(1), unsigned(2)
    for row in range(len(h)):
        first, half = unsigned(starts[row]), halves[row]
        at = two * first
        voltage = x[unsigned(WIDTH * block[first] + MAGNITUDE)]
        if form[row] == _SETTING:
            h[row] = jacobian[at] = jacobian[at + one] = 0.0
            continue
        if form[row] == _VOLTAGE:
            h[row] = x[WIDTH * block[first] + half]
            jacobian[at], jacobian[at + one] = 1 - half, half
            continue

        value, by_angle, by_voltage = shunt[row] * voltage**2, 0.0, 2 * shunt[row] * voltage
        for entry in range(first + one, unsigned(starts[row + 1])):
            if term[entry] >= 0:
                power = unsigned(2 * term[entry] + half)
                value += powers[power, 0]
                by_angle += powers[power, 1]
                by_voltage += powers[power, 2]
                jacobian[two * entry] = -powers[power, 1]
                jacobian[two * entry + one] = powers[power, 3]
            else:
                sign = 2 * term[entry] + 3
                value += sign * x[WIDTH * block[entry] + half]
                jacobian[two * entry] = sign * (1 - half)
                jacobian[two * entry + one] = sign * half

        h[row], jacobian[at], jacobian[at + one] = value, by_angle, by_voltage
        if form[row] == _POWER:
            continue

        # A current is a mix of the terminal's P and Q.
        p, angle = 2 * term[first + one], x[WIDTH * block[first] + ANGLE]
        active, reactive = powers[p, 0], powers[p + 1, 0]
        apparent, by_own_angle = math.hypot(active, reactive), 0.0
        per_volt = 1 / voltage if voltage != 0.0 else 0.0
        inverse = 1 / apparent if apparent > 0.0 else 0.0  # |S| has no derivative at zero
        is_turned = len(turn) > 0 and not math.isnan(turn[row])
        if is_turned:
            of_p, of_q = (
                math.cos(angle - turn[row]) * per_volt,
                math.sin(angle - turn[row]) * per_volt,
            )
            by_own_angle = of_p * reactive - of_q * active
        elif form[row] == _CURRENT_PART:
            of_p, of_q = (1 - half) * per_volt, half * per_volt
        elif form[row] == _CURRENT_ANGLE:
            of_p, of_q, by_own_angle = reactive * inverse**2, -active * inverse**2, 1.0
        else:
            of_p, of_q = active * inverse * per_volt, reactive * inverse * per_volt
        value = of_p * active + of_q * reactive  # zero for an angle
        across = of_p * powers[p, 1] + of_q * powers[p + 1, 1]
        jacobian[at], jacobian[at + two] = across + by_own_angle, -across
        jacobian[at + one] = of_p * powers[p, 2] + of_q * powers[p + 1, 2] - value * per_volt
        jacobian[at + two + one] = of_p * powers[p, 3] + of_q * powers[p + 1, 3]
        is_angle = form[row] == _CURRENT_ANGLE and not is_turned
        h[row] = angle - math.atan2(reactive, active) if is_angle else value
