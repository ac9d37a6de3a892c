"""Several classes at one FCFS server (Gaver, Jacobs and Samorodnitsky, appendix 3)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from kernels.cells import TINY, Metrics, cellwise, flag, given, select
from kernels.distributions import Distribution
from kernels.numerics.linear import inverse
from kernels.numerics.roots import falling_root, with_slope
from kernels.outcomes import Fates, queue_metrics
from kernels.queue.single_server import Holding

DEGREE = 12
_NODES = np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)  # from the top of a panel down
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE))


class ClassParameters(NamedTuple):
    arrival_rate: Array
    patience_rate: Array
    service_time: Array
    priority: Array
    reward: Array
    service: Distribution
    patience: Distribution


def _classes(names: Sequence[str], arguments: Mapping[str, Any]) -> list[ClassParameters]:
    return [
        ClassParameters(*(arguments[f"{prefix}_{name}"] for name in ClassParameters._fields))
        for prefix in names
    ]


class _Mix:
    """The classes side by side, on a first axis."""

    def __init__(self, classes: Sequence[ClassParameters], deadline: str) -> None:
        self.times = jnp.stack([c.service_time for c in classes])
        self.arrivals = jnp.stack([c.arrival_rate for c in classes])
        self.rewards = jnp.stack([c.reward for c in classes])
        self.holdings = [
            Holding.of(c.service, c.patience_rate, c.service_time, deadline) for c in classes
        ]
        self.rates = jnp.stack([h.impatience for h in self.holdings]) / self.times
        self.held = jnp.stack([h.mean for h in self.holdings]) * self.times
        self.load = (self.arrivals * self.held).sum(0)

    def tails(self, s: Array) -> Array:
        """rⱼδⱼ(s) for each class."""
        parts = zip(self.arrivals, self.times, self.holdings, strict=True)
        return jnp.stack([rate * time * holding.tail(s * time) for rate, time, holding in parts])

    @property
    def unstable(self) -> Array:
        return jnp.where(self.rates == 0, self.arrivals * self.held, 0).sum(0) >= 1

    def metrics(self, fates: Fates) -> Metrics:
        """``fates`` needs no success or work, which follow from its starts."""
        success = fates.start * jnp.stack([h.success for h in self.holdings])
        fates = fates._replace(success=success, work=fates.start * self.held)
        offered = (self.arrivals + TINY) * self.rewards
        return queue_metrics(fates, self.arrivals, 1.0) | {
            "reward_rate": (self.arrivals * self.rewards * success).sum(0),
            "reward_share": given((offered * success).sum(0), offered.sum(0)),
        }


def _basis(x: Array) -> Array:
    terms = [jnp.ones_like(x), x]
    for _ in range(DEGREE - 1):
        terms.append(2 * x * terms[-1] - terms[-2])
    return jnp.stack(terms, -1)


class _Panels(NamedTuple):
    """log S(s), as a Chebyshev series on each of equal panels in log(s + offset)."""

    mix: _Mix
    offset: Array
    width: Array
    coefficients: Array

    def locate(self, s: Array) -> tuple[Array, Array]:
        position = jnp.log1p(s / self.offset) / self.width
        index = jnp.floor(position)
        return index.astype(int), _basis(2 * (position - index) - 1)

    def at(self, s: Array) -> Array:
        index, basis = self.locate(s)
        inside = (self.coefficients.at[index].get(mode="clip") * basis).sum(-1)
        return jnp.where(
            index < len(self.coefficients), inside, -jnp.log1p(-self.mix.tails(s).sum(0))
        )


def _solve_panel(panels: _Panels, index: Array) -> Array:
    """Collocate S(s) = 1 + Σ rⱼδⱼ(s)S(s + θⱼ) on one panel, given those above it."""
    s = panels.offset * jnp.expm1(panels.width * (index + (_NODES + 1) / 2))
    top = panels.at(s[0] * (1 + 1e-14))
    shifted = s[1:] + panels.mix.rates[:, None]
    home, basis = panels.locate(shifted)
    own = (home <= index)[..., None] * (basis @ _TO_COEFFICIENTS)
    own = jnp.where(
        (home < index)[..., None], np.eye(DEGREE + 1)[-1], own
    )  # rounding at the bottom
    known = jnp.where(home <= index, own[..., 0] * top, panels.at(shifted))
    tails = panels.mix.tails(s[1:])

    def newton(values: Array) -> Array:
        gains = tails * jnp.exp(jnp.minimum(known + own[..., 1:] @ values - values, 200))
        total = jnp.exp(-values) + gains.sum(0)
        jacobian = jnp.einsum("jn,jnm->nm", gains / total, own[..., 1:]) - jnp.eye(DEGREE)
        excess = jnp.where(
            values < 0.5, jnp.log1p(jnp.expm1(-values) + gains.sum(0)), jnp.log(total)
        )
        return values - inverse(jacobian) @ excess

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, values, _ = state
        better = lax.stop_gradient(newton(values))
        return count + 1, better, jnp.max(jnp.abs(better - values) - 1e-7 * jnp.abs(better)) > 0

    guess = lax.stop_gradient(jnp.full(DEGREE, top))
    _, values, moving = lax.while_loop(
        lambda s: s[2] & (s[0] < 50), advance, (jnp.array(0), guess, jnp.array(True))
    )
    values = lax.fori_loop(
        0, 2, lambda _, v: newton(v), values
    )  # these steps carry the derivatives
    return jnp.where(moving, jnp.inf, _TO_COEFFICIENTS @ jnp.append(top, values))


@cellwise
def exact(*, classes: Sequence[str], deadline: str, size: int, **each: Any) -> Metrics:
    """ψⱼ = S(θⱼ)/S(0) (A3-5), where S is the transform of the offered wait.

    Nested sums grow exponentially with the number of classes. Collocation on ``size`` panels, from
    large s down to 0, grows linearly.
    """
    mix = _Mix(_classes(classes, each), deadline)
    offset = 0.01 * jnp.minimum(jnp.where(mix.rates > 0, mix.rates, jnp.inf), 1 / mix.times).min()
    width = jnp.log(1e6 * mix.arrivals.sum() / offset + 1e8) / size
    empty = _Panels(mix, *lax.stop_gradient((offset, width)), jnp.zeros((size, DEGREE + 1)))

    def fill(done: Array, coefficients: Array) -> Array:
        index = size - 1 - done
        return coefficients.at[index].set(
            _solve_panel(empty._replace(coefficients=coefficients), index)
        )

    panels = empty._replace(coefficients=lax.fori_loop(0, size, fill, empty.coefficients))
    origin = panels.at(jnp.zeros(()))
    (log_start, slope), slow = with_slope(panels.at, mix.rates), mix.rates < 1e-4 * offset
    start, abandon = jnp.exp(log_start - origin), -jnp.expm1(log_start - origin)
    rare_slope = with_slope(lambda s: -jnp.exp(panels.at(s) - origin), mix.rates / 2)[1]
    mean_wait = jnp.where(slow, rare_slope, abandon / mix.rates)
    zero, busy = jnp.zeros_like(start), -jnp.expm1(-origin)
    wait_served = -slope * start
    fates = Fates(
        start,
        mix.rates * mean_wait,
        zero,
        zero,
        zero + busy,
        zero,
        wait_served,
        mean_wait - wait_served,
        zero,
    )
    roughness = jnp.abs(panels.coefficients[:, -2:]).max()
    smooth = roughness <= 1e-11 * jnp.minimum(origin, 1) + 1e-14 * origin
    return mix.metrics(fates) | {"status": flag(unstable=mix.unstable, truncated=~smooth)}


def thinning(*, method: str, classes: Sequence[str], deadline: str, **each: Any) -> Metrics:
    """``thinning`` (A3-8) and ``thinning_busy`` (A3-17): a fixed point in the share p that stays.

    Both have 1 − pD(θⱼ) below the line. Without that p, as in our copy of (A3-11) to (A3-13),
    the second gives probabilities above 1.
    """
    mix = _Mix(_classes(classes, each), deadline)
    shares = (mix.arrivals + TINY) / (mix.arrivals + TINY).sum(0)
    tails, load = jax.vmap(lambda rate: mix.tails(rate).sum(0))(mix.rates), mix.load
    exposure = tails / (load + TINY) if method == "thinning_busy" else 1.0

    def stays(p: Array) -> Array:
        return select(
            mix.rates > 0, exposure * (1 - p * load) / (1 - p * tails), jnp.ones_like(tails)
        )

    high = jnp.minimum(1, 1 / load) * (1 + 1e-12)
    p, failed = falling_root(lambda p: (shares * stays(p)).sum(0) - p, jnp.zeros_like(load), high)
    start = stays(p)
    if method == "thinning_busy":
        start = (1 - p * load + load * start) / (1 + load * (1 - p))
    zero = jnp.zeros_like(start)
    fates = Fates(*[zero] * len(Fates._fields))._replace(start=start, abandon=1 - start)
    # Where those who never leave swamp the thinned server, there is no fixed point.
    no_root = ~(jnp.abs((shares * stays(p)).sum(0) - p) < 1e-8)
    return mix.metrics(fates) | {
        "status": flag(unstable=mix.unstable, not_converged=failed | no_root)
    }
