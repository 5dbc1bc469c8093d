"""The mean square of the score, from one table over τ for each space."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, as_floats
from spherejax._core.masks import each_entry
from spherejax._core.public_api import public_api
from spherejax._xla.indexing import take
from spherejax._xla.platforms import host_device
from spherejax._xla.switch import cache_by_tricks
from spherejax.distribution.exact_table import stencil
from spherejax.distribution.quadrature import Rule
from spherejax.propagators import exact
from spherejax.propagators.choice import EXACT
from spherejax.propagators.domain import check_space, check_tau, times
from spherejax.spaces.angles import Angles
from spherejax.spaces.geodesic import Geodesic
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.sphere import Sphere

_ROWS, _STENCIL = 192, 8


@public_api
def mean_square_score(tau: Numbers, *, space: ConstantCurvature | Angles = Sphere(2)) -> Array:
    """E|score|² of the exact kernel. Its inverse is the usual weight of a denoising loss.

    It is ∫ p·|∇ log p|² dV, which is dim/τ at short times. The first call on a space tabulates it
    by quadrature. After that an entry costs a few look-ups, and is right to 1e-6 in float64.

    Args:
        tau: the time, 2·D·t/R², for any number of entries.
        space: one of constant curvature, or `Angles`.

    >>> import spherejax as sj
    >>> print(f"{sj.mean_square_score(1.0):.4f}")
    0.9091
    """
    check_space(space, of_points=True)
    (tau,) = as_floats(tau=tau)
    check_tau(tau, space)
    return _mean_square_score(tau, space)


@jax.jit
def _mean_square_score(tau: Array, space: Geodesic) -> Array:
    one = space._factor
    decay, offset, longest = _scales(one)

    def tabulated(tau: Array) -> Array:
        within = jnp.where(tau > longest, longest, tau)
        row = jnp.log1p(within / offset) * ((_ROWS - 1) / math.log1p(longest / offset))
        first, weights = stencil(row, _STENCIL, _ROWS)
        entries = [take(jnp.asarray(_table(one), tau.dtype), first + i) for i in range(_STENCIL)]
        rise = sum(w * (entry - entries[0]) for w, entry in zip(weights, entries, strict=True))
        return space.dim * jnp.exp(entries[0] + rise - decay * tau) / within

    return each_entry(tabulated, times(tau, space))


def _scales(space: ConstantCurvature) -> tuple[float, float, float]:
    """The decay rate of E|score|², the τ at which curvature shows, and the last τ of the table.

    Past that end, the lowest harmonic alone is left, to 1e-9.
    """
    offset = 0.5 / (space.dim * abs(space.curvature))
    if space.curvature < 0:
        return 0.0, offset, 100.0
    decay = space.dim / (1 - space._uniform_cosine)
    return decay, offset, 2 * (21 + math.log(space.dim + 1)) / decay


@cache_by_tricks()
def _table(space: ConstantCurvature) -> np.ndarray:
    """log(E|score|²·τ/dim), with its exponential decay removed."""
    decay, offset, longest = _scales(space)
    taus = offset * np.expm1(np.linspace(0, math.log1p(longest / offset), _ROWS))[1:]
    with jax.enable_x64(True), jax.default_device(host_device()), jax.core.eval_context():
        means = np.asarray(_integrated(taus.clip(max=longest), space))
    return np.r_[0, np.log(means * taus / space.dim) + decay * taus]


@jax.jit
def _integrated(taus: Array, space: ConstantCurvature) -> Array:
    def at(tau: Array) -> Array:
        rule = Rule.adapted_to(EXACT, tau, space)
        ones = jnp.ones_like(rule.nodes)
        log_p, slope = jax.jvp(lambda theta: exact(theta, tau, space), (rule.nodes,), (ones,))
        return (jax.nn.softmax(log_p + rule.log_volumes(space), axis=(0, 1)) * slope**2).sum()

    return jax.lax.map(at, taus)
