"""Laws with mean 1, for the loops in Numba. A law is the number of its family, and its field."""

import math

import numpy as np
from numba import njit

from kernels.distributions import ErlangMixture
from sweep.catalogue.declaration import Family
from sweep.study.laws.moments import distribution_of

FAMILIES = (
    *("exponential", "deterministic", "erlang", "gamma"),
    *("weibull", "lognormal", "uniform", "hyperexponential"),
    *("phase_type", "scipy", "random"),
)
EXPONENTIAL, DETERMINISTIC, ERLANG, GAMMA, WEIBULL, LOGNORMAL, UNIFORM, MIXTURE = range(8)
TWO_PHASES, TRIANGLE, RANDOM = range(8, 11)
# The last three families each stand for one law: phases of means 1/4 and 3/4 in turn, a density
# that falls straight from 0 to 3, and a mixture of eight Erlang laws.
FIXED_FIELDS: dict[str, dict[str, object]] = {
    "phase_type": {"initial": [1, 0], "rates": [[-3, 3], [0, -1]]},
    "scipy": {"name": "triang", "args": [0]},
    "random": {"scv": 2, "variant": 7},
}
_random = distribution_of(Family("random"), np.float64(2), np.float64(7))
assert isinstance(_random, ErlangMixture)
PART_WEIGHTS, PART_PHASES, PART_MEANS = np.array(list(_random.parts())).T.copy()
Law = tuple[int, float, float]  # the family, its field, and a constant that follows from that

inlined = njit(inline="always", fastmath=True, error_model="numpy")
compiled = njit(fastmath=True, error_model="numpy")


@compiled
def law_of(family: float, field: float) -> Law:
    constant = 0.0
    if family == WEIBULL:
        constant = 1 / math.gamma(1 + 1 / field)
    elif family == LOGNORMAL:
        constant = math.sqrt(math.log1p(field))
    elif family == MIXTURE:
        constant = (1 + math.sqrt((field - 1) / (field + 1))) / 2
    return int(family), field, constant


@compiled
def draw(law: Law) -> float:
    family, field, constant = law
    if family == EXPONENTIAL:
        return np.random.standard_exponential()
    if family in (ERLANG, GAMMA):
        return np.random.standard_gamma(field) / field
    if family == WEIBULL:
        return constant * np.random.weibull(field)
    if family == LOGNORMAL:
        return np.random.lognormal(-constant * constant / 2, constant)
    if family == UNIFORM:
        return 1 + field * (2 * np.random.random() - 1)
    if family == MIXTURE:
        weight = constant if np.random.random() < constant else 1 - constant
        return np.random.standard_exponential() / (2 * weight)
    if family == TWO_PHASES:
        return (np.random.standard_exponential() + 3 * np.random.standard_exponential()) / 4
    if family == TRIANGLE:
        return 3 - 3 * math.sqrt(np.random.random())
    if family == RANDOM:
        part, chance = 0, np.random.random()
        while part < len(PART_WEIGHTS) - 1 and chance > PART_WEIGHTS[part]:
            part, chance = part + 1, chance - PART_WEIGHTS[part]
        return np.random.standard_gamma(PART_PHASES[part]) * PART_MEANS[part] / PART_PHASES[part]
    return 1.0


@compiled
def _gamma_below(shape: float, x: float) -> tuple[float, float]:
    """Return the regularised P(shape, x) and P(shape + 1, x), by a series or a fraction."""
    term = math.exp(shape * math.log(x) - x - math.lgamma(shape + 1))
    if x < shape + 4:
        part = total = x / (shape + 1)
        n = 1
        while part > 1e-12 * total:
            n += 1
            part *= x / (shape + n)
            total += part
        return term * (1 + total), term * total
    fraction = 0.0
    for n in range(6 + int(60 / x), 0, -1):
        fraction = n * (shape - n) / (x + 2 * n + 1 - shape + fraction)
    above = term * shape / (x + 1 - shape + fraction)
    return 1 - above, 1 - above - term


@compiled
def _erlang_outlasting(phases: float, x: float) -> tuple[float, float]:
    term, above, rest = math.exp(-phases * x), 0.0, 0.0
    for phase in range(1, int(phases) + 1):
        above += term
        rest += above
        term *= phases * x / phase
    return above, 1 - rest / phases


@compiled
def outlasting(law: Law, x: float) -> tuple[float, float]:
    """Return P(S > x), and its integral from 0."""
    family, field, constant = law
    if family == EXPONENTIAL:
        above = math.exp(-x)
        return above, 1 - above
    if family == ERLANG:
        return _erlang_outlasting(field, x)
    if family == GAMMA:
        below, partial_mean = _gamma_below(field, field * x)
        return 1 - below, x * (1 - below) + partial_mean
    if family == WEIBULL:
        hazard = (x / constant) ** field + 1e-300
        return math.exp(-hazard), _gamma_below(1 / field, hazard)[0]
    if family == LOGNORMAL:
        z = (math.log(x) / constant + constant / 2) / math.sqrt(2)
        above = math.erfc(z) / 2
        return above, x * above + math.erfc(constant / math.sqrt(2) - z) / 2
    if family == MIXTURE:
        first, second = math.exp(-2 * constant * x), math.exp(-2 * (1 - constant) * x)
        return constant * first + (1 - constant) * second, 1 - (first + second) / 2
    if family == UNIFORM:
        inside = min(max(x - 1 + field, 0), 2 * field)
        return 1 - inside / (2 * field), min(x, 1 + field) - inside * inside / (4 * field)
    if family == TWO_PHASES:
        slow, fast = math.exp(-x / 0.75), math.exp(-4 * x)
        return 1.5 * slow - 0.5 * fast, 1 - 1.125 * slow + 0.125 * fast
    if family == TRIANGLE:
        left = max(1 - x / 3, 0)
        return left * left, 1 - left**3
    if family == RANDOM:
        above = reach = 0.0
        for part in range(len(PART_WEIGHTS)):
            if PART_WEIGHTS[part] > 0:
                own = _erlang_outlasting(PART_PHASES[part], x / PART_MEANS[part])
                above += PART_WEIGHTS[part] * own[0]
                reach += PART_WEIGHTS[part] * PART_MEANS[part] * own[1]
        return above, reach
    return 1.0 * (x < 1), min(x, 1.0)


@compiled
def transform(law: Law, s: float) -> float:
    """Return E exp(−sS), for the families in which it has a closed form."""
    family, field, constant = law
    if family in (ERLANG, GAMMA):
        return (1 + s / field) ** -field
    if family == UNIFORM:
        return math.exp(-s * (1 - field)) * -math.expm1(-2 * s * field) / (2 * s * field)
    if family == MIXTURE:
        other = 1 - constant
        return constant / (1 + s / (2 * constant)) + other / (1 + s / (2 * other))
    return math.exp(-s)
