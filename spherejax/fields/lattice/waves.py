"""exp(τΔ/2) as a Chebyshev series, whose recurrence is a leapfrog step of the wave equation.

With A = 1 + 2Δ/λ, the recurrence u_{k+1} = 2A·u_k − u_{k−1} gives u_k = T_k(A)·u. So any function
of Δ applied to u is Σ c_k·u_k. For exp(τΔ/2) the c_k fall off like a Gaussian in k of variance z =
τλ/4.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.vectors import sqrt
from spherejax._xla.platforms import in_batches
from spherejax.fields.lattice.lattice import Operator

_LOG_ACCURACY = {4: 14.5, 8: 28.0}  # log(1/error), by the bytes of a float
_CHANNELS_AT_ONCE = 16  # on a CPU


def steps_needed(z: Any, dtype: np.dtype, order: int = 0) -> Any:
    """The number of terms that brings Bernstein's bound on the series' tail below the error."""
    log_accuracy = _LOG_ACCURACY[np.dtype(dtype).itemsize] + 3 * order
    return log_accuracy / 3 + sqrt(log_accuracy**2 / 9 + 2 * log_accuracy * z)


def most_steps(nodes: int) -> int:
    """The number of steps beyond which an LU factorisation, of cost nodes^1.5, is faster."""
    return max(2048, 2 ** math.ceil(math.log2(8 * math.sqrt(nodes))))


def wave_sum(order: int, operator: Operator, values: Array, tau: Array) -> Array:
    """The derivative of this order in τ of exp(τΔ/2)·values, for values (nodes, channels)."""
    z, n_coefficients = tau * operator.bound / 4, 2 * most_steps(len(values))
    exponent = -2 * (np.sin(np.linspace(0, np.pi / 2, n_coefficients + 1)) ** 2).astype(z.dtype)
    spectral = (exponent * operator.bound / 4) ** order * jnp.exp(z * exponent)
    coefficients = 2 * jnp.fft.irfft(spectral)[:n_coefficients]
    pairs = (
        jnp.minimum(steps_needed(z, z.dtype, order), n_coefficients - 3).astype(jnp.int32) // 2 + 1
    )
    add_laplacian = operator.laplacian.add_differences

    # The state holds u_k − u_{k−1} and not u_{k−1}, so that slow modes are not lost to rounding.
    def two_steps(pair: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        wave, change, total = state
        for k in 2 * pair + 1, 2 * pair + 2:
            change = add_laplacian(change, wave)
            wave = wave + change
            total = total + coefficients[k] * wave
        return wave, change, total

    def summed(channels: Array) -> Array:
        start = channels.T
        at_rest = start, -add_laplacian(0, start) / 2, coefficients[0] / 2 * start
        return lax.fori_loop(0, pairs, two_steps, at_rest)[2].T

    return in_batches(summed, values.T, _CHANNELS_AT_ONCE, values.shape[1]).T
