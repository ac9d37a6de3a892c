"""Fit a small network to 32 cells, with and without their gradients, and test it on others."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

import sweep

BOUNDS = {"arrival_rate": [5, 15], "patience_rate": [0.2, 3], "service_time": [0.8, 1.2]}
LOW, HIGH = np.transpose(list(BOUNDS.values()))
WIDTH = 24


def sample(points: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Inputs scaled to [−1, 1], the share that abandons, and its gradient in those inputs."""
    cube = sweep.run(
        model="queue",
        metrics=["p_abandon"],
        gradients=list(BOUNDS),
        parameters={"servers": 10},
        axes={"sample": {"sample": "sobol", "num": points, "seed": seed, "bounds": BOUNDS}},
    )
    data, half = sweep.training_data(cube), (HIGH - LOW) / 2
    return (data.inputs - LOW) / half - 1, data.outputs[:, 0], data.gradients[:, 0] * half


def network(weights: list[jax.Array], x: jax.Array) -> jax.Array:
    hidden, bias, output, offset = weights
    return jnp.tanh(x @ hidden + bias) @ output + offset


def train(x: np.ndarray, y: np.ndarray, slopes: np.ndarray, slope_weight: float) -> list[jax.Array]:
    random = np.random.default_rng(0)
    start, unravel = ravel_pytree(
        [random.normal(0, 0.3, shape) for shape in ((3, WIDTH), WIDTH, WIDTH, ())]
    )

    @jax.jit
    @jax.value_and_grad
    def loss(flat: jax.Array) -> jax.Array:
        values, gradients = jax.vmap(jax.value_and_grad(network, 1), (None, 0))(unravel(flat), x)
        return ((values - y) ** 2).mean() + slope_weight * ((gradients - slopes) ** 2).mean()

    options = {"maxiter": 1500, "ftol": 0, "gtol": 0}
    return unravel(minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    training, (x, y, _) = sample(32, seed=1), sample(1024, seed=2)
    for name, slope_weight in (("values alone", 0.0), ("with gradients", 1.0)):
        error = network(train(*training, slope_weight), jnp.asarray(x)) - y
        print(f"{name}: RMS error on held-out points {np.sqrt((error**2).mean()):.2e}")
