"""Low-priority jobs that turn urgent, with exponential deadlines (de Waal 1992, method II).

The paper truncates both queues of a Markov chain. The length l of the low queue moves in the same
way whichever urgent job is served, so each urgent job's busy period can be folded into one jump of
l. That leaves matrices in l alone, and only the low queue is truncated.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kernels.cells import Metrics, cellwise, flag, select, without_derivative_in
from kernels.distributions import Distribution, Erlang, Hyperexponential
from kernels.numerics.linear import inverse
from kernels.outcomes import probability

MAX_ITERATIONS = 5000
NEGLIGIBLE_BOUNDARY = 1e-11


class Work(NamedTuple):
    """Both streams of jobs, with the service times at the server's speed."""

    high_rate: Array
    low_rate: Array
    high_time: Array
    low_time: Array

    @classmethod
    def of(cls, parameters: dict[str, Any]) -> "Work":
        rates = (parameters[f"{kind}_arrival_rate"] for kind in ("high", "low"))
        times = (
            parameters[f"{kind}_service_time"] / parameters["speed"] for kind in ("high", "low")
        )
        return cls(*rates, *times)

    def after(self, overflow: Array) -> "Work":
        """The streams that are served once this share of the low jobs has turned urgent."""
        moved = overflow * self.low_rate
        return self._replace(high_rate=self.high_rate + moved, low_rate=self.low_rate - moved)

    @property
    def loads(self) -> tuple[Array, Array]:
        return self.high_rate * self.high_time, self.low_rate * self.low_time

    def unstable(self, patience_rate: Array) -> Array:
        high, low = self.after(1.0 * (patience_rate > 0)).loads
        return high + low >= 1

    def poisson_metrics(self, overflow: Array, service: Distribution, preemptive: bool) -> Metrics:
        """The metrics if the overflow were a Poisson stream, by Cobham's formula."""
        high, low = self.after(overflow).loads
        ahead = high * self.high_time + (0 if preemptive else low * self.low_time)
        wait = ahead * (1 + service.variability) / (2 * (1 - high))
        return {
            "p_overflow": probability(overflow),
            "high_mean_wait": jnp.where(high < 1, wait, jnp.inf),
            "high_utilization": probability(high),
            "low_utilization": probability(low),
            "boundary_mass": jnp.zeros_like(high),
        }


class _Service(NamedTuple):
    """With Q the generator of l during a service S."""

    end: Array  # E exp(QS)
    time: Array  # E ∫ exp(Qt) dt, over the service
    work: Array  # E ∫ (S − t) exp(Qt) dt


def _during(service: Distribution, generator: Array) -> _Service:
    """``generator`` is in units of the mean service time, and so is the result."""
    identity = jnp.eye(len(generator))
    if isinstance(service, Hyperexponential):
        resolvents = [
            (w, mean, inverse(identity - mean * generator)) for w, mean in service.branches
        ]
        return _Service(
            *(jnp.stack([w * mean**n * r for w, mean, r in resolvents]).sum(0) for n in range(3))
        )
    phases = service.shape if isinstance(service, Erlang) else jnp.ones(())
    resolvent = inverse(identity - generator / phases)

    def add_phase(_: Array, so_far: _Service) -> _Service:
        end = so_far.end @ resolvent
        time = so_far.time + end / phases
        return _Service(end, time, so_far.work + time / phases)

    first = _Service(resolvent, resolvent / phases, resolvent / phases**2)
    return lax.fori_loop(1, phases.astype(int), add_phase, first)


def _stationary(transitions: Array) -> Array:
    """By state reduction, which never subtracts and so keeps small chances."""
    states = jnp.arange(len(transitions))

    def remove(matrix: Array, n: Array) -> tuple[Array, Array]:
        down = jnp.where(states < n, matrix[n], 0)
        into = jnp.where(states < n, matrix[:, n], 0) / down.sum()
        return matrix + into[:, None] * down, into

    def restore(law: Array, removed: tuple[Array, Array]) -> tuple[Array, None]:
        n, into = removed
        law = jnp.where(states == n, (law * into).sum(), law)
        return law / law.sum(), None

    _, columns = lax.scan(remove, transitions, states[1:], reverse=True)
    return lax.scan(restore, 1.0 * (states == 0), (states[1:], columns))[0]


@cellwise
def exact(
    *, patience_rate: Array, service: Distribution, preemptive: bool, size: int, **parameters: Any
) -> Metrics:
    """Phase-type service, with fewer than ``size`` low jobs waiting."""
    work, identity, lengths = Work.of(parameters), jnp.eye(size), jnp.arange(size)
    unstable, patient = work.unstable(patience_rate), patience_rate == 0
    rate = jnp.minimum(patience_rate, 1e15 / work.high_time)
    low_rate = work.low_rate + 1e-30 * rate
    urgent = work.high_rate * identity + rate * jnp.diag(lengths[1:] * 1.0, -1)
    calm = low_rate * jnp.eye(size, k=1)
    calm -= jnp.diag((calm + urgent).sum(1))

    def folded(busy_period: Array) -> Array:
        return calm + urgent @ busy_period

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, before, _ = state
        after = _during(service, folded(before) * work.high_time).end
        after /= after.sum(1, keepdims=True)
        return count + 1, after, jnp.abs(after - before).max() > 1e-14

    _, busy_period, moving = lax.while_loop(
        lambda state: state[2] & (state[0] < MAX_ITERATIONS),
        refine,
        (jnp.array(0), identity, ~(unstable | patient)),
    )
    high, low = (_during(service, folded(busy_period) * t) for t in (work.high_time, work.low_time))

    # The chain of l at the moments when no urgent or started job is present.
    idle_rate = work.high_rate + low_rate
    from_idle = (work.high_rate * high.end[0] + low_rate * identity[1]) / idle_rate
    moments = _stationary(jnp.concatenate([from_idle[None], low.end[:-1]]))
    low_starts = jnp.append(moments[1:], 0)
    base_time = moments[0] / idle_rate * identity[0] + work.low_time * low_starts @ low.time

    offspring = inverse(identity - work.high_time * urgent @ high.time)
    time = base_time @ offspring
    # The urgent time that one unit of service sets off, for each l.
    stretch = offspring @ (work.high_time * urgent.sum(1))
    backlog = work.high_time**2 * (time @ urgent) @ high.work @ stretch
    if not preemptive:
        backlog += work.low_time**2 * low_starts @ low.work @ stretch

    overflow = rate * (time @ lengths) / (time.sum() * low_rate)
    urgent_work = work.after(overflow).high_rate * work.high_time
    boundary = jnp.abs(time[-1]) / time.sum()
    metrics = work.poisson_metrics(overflow, service, preemptive) | {
        "high_mean_wait": backlog / (time.sum() * urgent_work),
        "boundary_mass": lax.stop_gradient(boundary),
    }
    limit = work.poisson_metrics(1.0 * ~patient, service, preemptive)
    limit = {name: value + without_derivative_in(patience_rate) for name, value in limit.items()}
    solved = ~(unstable | patient)
    status = flag(
        unstable=unstable,
        not_converged=moving,
        truncated=solved & ~(boundary < NEGLIGIBLE_BOUNDARY),
    )
    return select(solved, metrics, limit) | {"status": status}
