"""Diffusion as a weighted sum of leapfrog wave steps.

With A = 1 + 2Δ/λ, the wave u_{k+1} = 2A·u_k − u_{k−1} is Chebyshev's T_k(A)·u. So any function of Δ
is Σ c_k·u_k, and for exp(τΔ/2) the c_k fall off like a Gaussian of variance z = τλ/4.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.vectors import sqrt
from spherejax._xla.platforms import in_batches
from spherejax.fields.lattice.lattice import Operator

_DIGITS = {4: 14.5, 8: 28.0}  # log(1/error), by the bytes of a float
_CHANNELS_AT_ONCE = 16  # on a CPU


def steps_needed(z: Any, dtype: Any, order: int = 0) -> Any:
    """Where Bernstein's bound on the rest of the c_k reaches the error."""
    digits = _DIGITS[np.dtype(dtype).itemsize] + 3 * order
    return digits / 3 + sqrt(digits**2 / 9 + 2 * digits * z)


def most_steps(nodes: int) -> int:
    """Beyond these a factorisation is quicker. Its cost grows like nodes^1.5."""
    return max(2048, 2 ** math.ceil(math.log2(8 * math.sqrt(nodes))))


def wave_sum(order: int, operator: Operator, values: Array, tau: Array) -> Array:
    """The derivative of this order in τ of exp(τΔ/2)·values, which are (nodes, channels)."""
    z, room = tau * operator.bound / 4, 2 * most_steps(len(values))
    exponent = -2 * (np.sin(np.linspace(0, np.pi / 2, room + 1)) ** 2).astype(z.dtype)
    spectral = (exponent * operator.bound / 4) ** order * jnp.exp(z * exponent)
    coefficients = 2 * jnp.fft.irfft(spectral)[:room]
    pairs = jnp.minimum(steps_needed(z, z.dtype, order), room - 3).astype(jnp.int32) // 2 + 1
    kicked = operator.kick.add_differences

    # Carrying the change, not the step before, keeps slow waves from being rounded away.
    def two_steps(pair: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        wave, change, total = state
        for k in 2 * pair + 1, 2 * pair + 2:
            change = kicked(change, wave)
            wave = wave + change
            total = total + coefficients[k] * wave
        return wave, change, total

    def summed(channels: Array) -> Array:
        start = channels.T
        at_rest = start, -kicked(0, start) / 2, coefficients[0] / 2 * start
        return lax.fori_loop(0, pairs, two_steps, at_rest)[2].T

    return in_batches(summed, values.T, _CHANNELS_AT_ONCE, values.shape[1]).T
