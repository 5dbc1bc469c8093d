"""The whole method on one page: Brownian motion on the unit 2-sphere, in large steps.

A propagator gives the density of a step's end. Quadrature normalises it and tabulates the CDF of
the step's length, `jnp.interp` inverts that table, and `lax.scan` repeats the step for all walkers.

`sj.simulate` does the same in any space, with forces and boundaries, and many times faster. Nothing
in the package calls this file. The tests give both the same random numbers, and compare the paths.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

LogDensity = Callable[[Array, Array], Array]  # of the distance θ and the time τ


def semiclassical(theta: Array, tau: Array) -> Array:
    """The log of √(θ/sin θ)·exp(−θ²/2τ), the "Gaussian" of Ghosh, Samuel and Sinha."""
    return 0.5 * jnp.log(theta / jnp.sin(theta)) - theta**2 / (2 * tau)


@partial(jax.jit, static_argnums=(0, 2))
def tabulate_cdf(log_density: LogDensity, tau: Array, cells: int = 8192) -> tuple[Array, Array]:
    """Distances, and the probability of a step shorter than each, by the midpoint rule."""
    longest = jnp.minimum(jnp.pi, 8 * jnp.sqrt(tau))  # a step beyond 8√τ has the chance exp(−32)
    edges = jnp.linspace(0, longest, cells + 1)
    theta = (edges[:-1] + edges[1:]) / 2
    masses = jnp.exp(log_density(theta, tau)) * jnp.sin(theta)  # a ring's area is ∝ sin θ
    running = jnp.cumulative_sum(masses, include_initial=True)
    return edges, running / running[-1]


def step(x: Array, table: tuple[Array, Array], quantile: Array, angle: Array) -> Array:
    """Move the rows of `x`, given for each a uniform number in (0, 1) and a uniform angle."""
    edges, cdf = table
    length = jnp.interp(quantile, cdf, edges)[:, None]
    # A unit vector in the xy plane is tangent at either pole. Parallel transport from the nearer
    # pole makes it tangent at x.
    flat = jnp.stack([jnp.sin(angle), jnp.cos(angle), jnp.zeros_like(angle)], -1)
    pole = jnp.where(x[:, 2:] < 0, -1, 1) * jnp.array([[0, 0, 1]])
    direction = flat - (flat * x).sum(-1, keepdims=True) * (x + pole) / (1 + abs(x[:, 2:]))
    x = jnp.cos(length) * x + jnp.sin(length) * direction
    return x / jnp.linalg.norm(x, axis=-1, keepdims=True)


@partial(jax.jit, static_argnums=(3, 4))
def walk(
    key: Array, x0: Array, tau: Array, n_steps: int, log_density: LogDensity = semiclassical
) -> Array:
    """Where walkers that start at the rows of `x0` are after the time τ."""
    table = tabulate_cdf(log_density, tau / n_steps)

    def advance(x: Array, step_key: Array) -> tuple[Array, None]:
        quantile, turns = jax.random.uniform(step_key, (2, len(x)), x.dtype)
        return step(x, table, quantile, 2 * jnp.pi * turns), None

    return lax.scan(advance, x0, jax.random.split(key, n_steps))[0]
