"""The paper's own way of drawing step lengths, kept for comparison with the inverse CDF."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_CHAIN_ROWS = 1000


@partial(jax.jit, static_argnames=("n_discarded", "n_draws"))
def metropolis_lengths(key: Array, tau: Array, n_discarded: int, n_draws: int) -> Array:
    """Step lengths from a Metropolis chain on the paper's Q(θ), after `n_discarded` of burn-in."""

    def log_q(theta: Array) -> Array:
        inside = (theta > 0) & (theta < jnp.pi)
        return jnp.where(
            inside, jnp.log(theta * jnp.sin(theta)) / 2 - theta**2 / (2 * tau), -jnp.inf
        )

    def move(state: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], Array]:
        theta, log_density = state
        # Proposals about as wide as the density decorrelate fastest.
        proposal = theta + 2 * jnp.sqrt(tau) * (2 * noise[0] - 1)
        proposed_log_density = log_q(proposal)
        accept = jnp.log(noise[1]) < proposed_log_density - log_density
        theta = jnp.where(accept, proposal, theta)
        return (theta, jnp.where(accept, proposed_log_density, log_density)), theta

    start = jnp.minimum(jnp.sqrt(tau), 1)
    noise = jax.random.uniform(key, (n_discarded + n_draws, 2), start.dtype)
    return lax.scan(move, (start, log_q(start)), noise)[1][n_discarded:]


def transposed(draws: np.ndarray) -> np.ndarray:
    """The paper's shuffle: write the draws as the rows of a matrix, and read its columns."""
    return draws.reshape(_CHAIN_ROWS, -1).T.ravel()
