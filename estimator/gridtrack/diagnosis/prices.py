"""Every tuning number of the diagnosis.

An explanation costs the J that it leaves, plus a price for each fault that it assumes. Prices are
in units of J, so a difference of 2 is a likelihood ratio of e. A bad meter's price is the limit
that the false-alarm budget sets on a squared normalized residual.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

from scipy.special import chdtri

# The false-alarm budget.
OBJECTIVE_SHARE = 0.2  # J sees only diffuse faults, which are the rarer kind
RESIDUAL_SHARE = 0.7  # the normalized residuals find nearly everything that is found
STEP_SHARE = 0.1  # a reading's own step only marks a suspicion
CONFIRMED_SHARE = 0.002  # of all that, for alarms that may wait: 2 in 100,000 scans by default
MOST_REPORTS_CARRIED = 5  # a fault that needs more is a bias, not a gross error
OLD_FACTOR_MARGIN = 0.9  # an old factor's variances are a few % off, so near misses are judged anew

# Prices.
TIE = 8.0  # within e⁴ to 1 the data cannot choose; less would let noise add idle switches
SWITCH_PRICE = 6.0  # on top of a meter's, so that with equal evidence the meter is blamed
SHADOWED_SWITCH_PRICE = 32.0  # a line that ends on breakers is switched by them: dearer than four
CONSTRAINT_PRICE = 12.0  # on top of a meter's: a zero injection is believed more
MOVED_GRID_METERS = 1.5  # meters fail alone, so two that jump together show a real change
AGREES = 9.0  # a point returns within 3 deviations: well under its price, so that it does not flap
RETRACT_WITHIN = 3.0  # likewise for an inferred position

# Meters.
ECHO = 400.0  # a score this many times under the largest may be that one's nonlinear echo
WILD = 50.0**2  # from this score a value can lead the iteration into a false minimum
UNBEARABLE = 300.0**2  # from this one, even a member of a critical set is better out than in
CROWD_SHARE = 0.3  # far from a solution, a row that holds this much of J is not the model's error
NEAR_SOLUTION = 0.05  # a step this small, in radians or per unit, shows a trustworthy linear model
UNEASY = 1.5  # times its usual value, the median score of many points is no chance
TWIN = 0.98  # the cos² from which two directions are one, short of rounding and nonlinearity
ALIKE = 0.5  # the cos² from which a rival is part of the same symptom, and not another fault
CONSTRAINT_CHECKABLE = 1e-11  # share of its stiff variance; below it is rounding

# Old readings.
IN_CONFLICT = 6.0  # the score from which an old reading is widened; few get there by chance
WIDENING = 4.0  # deviations for each unit of its residual, which shows only a part of its error

# Switches.
WORTH_A_TRIAL = 0.8  # of the best meter's gain; a switch that explains less would lose to it
NEIGHBOUR_HEAT = 0.1  # residuals at one end count a little, as the other may be unmetered
SUSPECT_MULTIPLIER = 3.0  # the usual first threshold on normalized multipliers
COLLINEAR = 0.99  # the cos θ that leaves room for the error of linearising at a wrong estimate
LINEAR_SLACK = 1.2  # so a breaker move within this factor of the best J may be the true one
VOLTAGE_PRIOR, FLOW_PRIOR = 1e2, 1e8  # variances, in pu and in a meter's: far wider than any value
CUT_FLOW_DOUBT = 0.1  # of an unmetered flow out of the subnetwork, which the error has bent

# Equipment.
ROUGH_SHARE = 0.3  # a gain judged from 16 probes is under this share of the true one 1 in 100,000
LARGEST_TAP_MOVE, LARGEST_SHIFT_RAD = 0.3, 1.0  # more than any changer's whole range

# Bounds on the work of one scan.
FEW = 3  # rounds, front runners and breakers moved at once; also the factor for "far more"
SEVERAL = 8  # rivals kept for each suspect, and faults that may interact
BEAM = 16  # candidates that are looked at closely
MOST_SUSPECTS = 50  # in one round; each costs a solve
MOST_ROUNDS = 25
MOST_TRIALS = 48  # re-estimates with the model changed
MOST_COMBINATIONS = 3000  # of one size in one substation
LONGEST_REVIEW_SCANS = 32  # a lasting misfit is searched, and old findings retried, so often
ROWS_RETRIED_A_SCAN = 1000  # so a small network's reported positions are tried in every scan


@lru_cache(maxsize=4096)
def chi_square_limit(dof: int, tail: float) -> float:
    """The value that a chi-square variable passes with probability `tail`."""
    return float(chdtri(dof, tail)) if dof > 0 else 0.0


@dataclass(frozen=True)
class Limits:
    """Limits on squared quantities. Tests made on every point divide their share among them."""

    false_alarm_rate: float  # a scan
    point_count: int

    def objective(self, dof: int, parts: int = 1) -> float:
        return chi_square_limit(dof, OBJECTIVE_SHARE * self.false_alarm_rate / parts)

    @cached_property
    def residual(self) -> float:
        return self._per_point(RESIDUAL_SHARE)

    @cached_property
    def step(self) -> float:
        return self._per_point(STEP_SHARE)

    @cached_property
    def sure(self) -> "Limits":
        """For an alarm that could have waited. Each length of a run of reports is one more test."""
        rate = self.false_alarm_rate * CONFIRMED_SHARE
        return Limits(rate, self.point_count * MOST_REPORTS_CARRIED)

    def _per_point(self, share: float) -> float:
        return chi_square_limit(1, share * self.false_alarm_rate / max(self.point_count, 1))
