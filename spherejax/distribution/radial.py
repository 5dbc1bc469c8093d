"""Normalised densities, distribution functions and divergences of the distance θ."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import (
    Numbers,
    as_floats,
    common_shape,
    nan_unless,
    require,
    require_non_negative,
    require_positive,
)
from spherejax._core.masks import Entries, each_entry
from spherejax._core.public_api import public_api
from spherejax.distribution.faults import require_normalisable
from spherejax.distribution.law import RadialLaw
from spherejax.distribution.quadrature import Rule, divergence, evaluate, for_each_tau
from spherejax.propagators import exact
from spherejax.propagators.choice import EXACT, as_propagator
from spherejax.propagators.domain import (
    Propagator,
    check_space,
    check_tau,
    distances,
    guarded,
    is_built_in,
    kernel_arguments,
    times,
    valid_tau,
)
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.radial import log_shell_area
from spherejax.spaces.sphere import Sphere


@public_api
def dimensionless_time(diffusivity: Numbers, time: Numbers, radius: Numbers = 1.0) -> Array:
    """τ = 2·D·t/R², from quantities in any consistent units.

    Args:
        diffusivity: D, a length squared over a time.
        time: t.
        radius: R. Leave it at 1 on a surface that has lengths of its own.

    >>> import spherejax as sj
    >>> print(sj.dimensionless_time(diffusivity=1.0, time=0.5, radius=2.0))
    0.25
    """
    named = {"diffusivity": diffusivity, "time": time, "radius": radius}
    diffusivity, time, radius = as_floats(**named)
    require_non_negative(diffusivity=diffusivity, time=time)
    require_positive(radius=radius)
    return _dimensionless_time(diffusivity, time, radius)


@public_api
def log_kernel(
    theta: Numbers,
    tau: Numbers,
    *,
    space: ConstantCurvature = Sphere(2),
    propagator: Propagator | None = None,
) -> Array:
    """log of the normalised density per unit volume at the distance θ after the time τ.

    The exact kernel p solves ∂p/∂τ = Δp/2 from a point. It is computed in log space, by a contour
    integral at short times and a sum over harmonics at long ones, so it keeps its digits in the
    tail.

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R². It broadcasts with `theta`.
        space: one of constant curvature.
        propagator: a formula such as those of `sj.propagators`; by default the exact kernel.

    >>> import spherejax as sj
    >>> print(f"{sj.log_kernel(1.0, 0.01):.2f}")
    -47.14
    """
    return _of_distance(_log_kernel, theta, tau, space, propagator)


@public_api
def radial_pdf(
    theta: Numbers,
    tau: Numbers,
    *,
    space: ConstantCurvature = Sphere(2),
    propagator: Propagator | None = None,
) -> Array:
    """The density of the distance θ, measure included: the paper's P and Q.

    It is the kernel times the area of the shell at θ, which is 2π·sin θ on the 2-sphere.

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R². It broadcasts with `theta`.
        space: one of constant curvature.
        propagator: a formula such as those of `sj.propagators`; by default the exact kernel.

    >>> import numpy as np, spherejax as sj
    >>> print(f"{sj.radial_pdf(np.pi / 2, 50.0):.3f}")  # uniform: sin θ / 2
    0.500
    """
    return _of_distance(_radial_pdf, theta, tau, space, propagator)


@public_api
def radial_cdf(
    theta: Numbers,
    tau: Numbers,
    *,
    space: ConstantCurvature = Sphere(2),
    propagator: Propagator | None = None,
) -> Array:
    """The probability of a distance up to θ.

    It is the integral of `radial_pdf`, by Gauss-Legendre panels placed where that has its mass.

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R². It broadcasts with `theta`.
        space: one of constant curvature.
        propagator: a formula such as those of `sj.propagators`; by default the exact kernel.

    >>> import numpy as np, spherejax as sj
    >>> print(f"{sj.radial_cdf(np.pi / 2, 50.0):.3f}")
    0.500
    """
    return _of_distance(_radial_cdf, theta, tau, space, propagator)


@public_api
def radial_quantile(
    u: Numbers,
    tau: Numbers,
    *,
    space: ConstantCurvature = Sphere(2),
    propagator: Propagator | None = None,
) -> Array:
    """The distance at which `radial_cdf` reaches `u`.

    Newton's method polishes a table of log-odds, so both tails keep their relative accuracy.

    Args:
        u: a probability.
        tau: the time, 2·D·t/R². It broadcasts with `u`.
        space: one of constant curvature.
        propagator: a formula such as those of `sj.propagators`; by default the exact kernel.

    >>> import spherejax as sj
    >>> print(f"{sj.radial_quantile(0.5, 1e-4):.4f}")  # nearly flat: √(2τ·log 2)
    0.0118
    """
    check_space(space)
    u, tau = as_floats(u=u, tau=tau)
    common_shape(u=u.shape, tau=tau.shape)
    require("u", u, lambda p: (p >= 0) & (p <= 1), "a probability from 0 to 1")
    check_tau(tau, space)
    wrapped = as_propagator(propagator, space, tau.dtype, tau)
    return require_normalisable(_radial_quantile(u, tau, space, wrapped), wrapped, space, tau, u)


@public_api
def log_normalization(
    tau: Numbers, *, space: ConstantCurvature = Sphere(2), propagator: Propagator
) -> Array:
    """log N(τ): what must be added to the propagator to give it unit mass.

    That is −log ∫ exp(propagator) dV, by quadrature.

    Args:
        tau: the time, 2·D·t/R².
        space: one of constant curvature.
        propagator: a formula such as those of `sj.propagators`.

    >>> import spherejax as sj
    >>> print(f"{sj.log_normalization(0.1, propagator=sj.propagators.semiclassical):.3f}")  # τ/6
    0.017
    """
    return _of_time(log_normalizer, tau, space, propagator)


@public_api
def kl_divergence(
    tau: Numbers, *, space: ConstantCurvature = Sphere(2), propagator: Propagator
) -> Array:
    """KL(exact ‖ propagator), in nats, with the propagator normalised.

    ∫ p·log(p/q) dV is summed from terms that are all positive, so a tiny one keeps its digits.

    Args:
        tau: the time, 2·D·t/R².
        space: one of constant curvature.
        propagator: a formula such as those of `sj.propagators`.

    >>> import spherejax as sj
    >>> print(f"{sj.kl_divergence(1.0, propagator=sj.propagators.gaussian):.1e}")
    1.6e-02
    """
    return _of_time(_kl_divergence, tau, space, propagator)


def _of_distance(
    function: Callable[..., Array],
    theta: Numbers,
    tau: Numbers,
    space: ConstantCurvature,
    propagator: Propagator | None,
) -> Array:
    """Check the arguments of a public function of θ and τ, and evaluate it."""
    theta, tau = kernel_arguments(theta, tau, space)
    wrapped = as_propagator(propagator, space, tau.dtype, tau)
    return require_normalisable(
        _on_valid_entries(function, theta, tau, space, wrapped), wrapped, space, tau, theta
    )


def _of_time(
    function: Callable[..., Array],
    tau: Numbers,
    space: ConstantCurvature,
    propagator: Propagator | None,
) -> Array:
    """Check the arguments of a public function of τ alone, and evaluate it."""
    _, tau = kernel_arguments(0, tau, space)
    wrapped = as_propagator(propagator, space, tau.dtype, tau)
    return require_normalisable(
        _on_valid_entries(function, None, tau, space, wrapped), wrapped, space, tau
    )


@partial(jax.jit, static_argnums=0)
def _on_valid_entries(
    function: Callable[..., Array],
    theta: Array | None,
    tau: Array,
    space: ConstantCurvature,
    propagator: Propagator,
) -> Array:
    entries = [times(tau, space)] if theta is None else [distances(theta, space), times(tau, space)]
    return each_entry(lambda *arrays: function(*arrays, space, propagator), *entries)


def _with_laws(
    function: Callable[..., Array],
    tau: Array,
    space: ConstantCurvature,
    propagator: Propagator,
    *arrays: Array,
) -> Array:
    """Call `function(law, *rows)` with the `RadialLaw` of each τ. An invalid τ gives NaN."""

    def one(time: Array, *rows: Array) -> Array:
        return function(RadialLaw.of(propagator, time, space), *rows)

    return guarded(lambda each: for_each_tau(one, each, *arrays), valid_tau(tau, space), tau)


@jax.jit
def _dimensionless_time(diffusivity: Array, time: Array, radius: Array) -> Array:
    valid = (
        Entries(diffusivity, diffusivity >= 0),
        Entries(time, time >= 0),
        Entries(radius, radius > 0),
    )
    return each_entry(lambda d, t, r: 2 * (d / r) * (t / r), *valid)


@jax.jit
def log_normalizer(tau: Array, space: ConstantCurvature, propagator: Propagator) -> Array:
    def one(time: Array) -> Array:
        rule = Rule.adapted_to(propagator, time, space)
        return -jax.nn.logsumexp(rule.log_masses(propagator, time, space))

    return guarded(lambda each: for_each_tau(one, each), valid_tau(tau, space), tau)


@jax.jit
def _log_kernel(
    theta: Array, tau: Array, space: ConstantCurvature, propagator: Propagator
) -> Array:
    if is_built_in(propagator, exact):
        return exact(theta, tau, space)
    return evaluate(propagator, theta, tau, space) + log_normalizer(tau, space, propagator)


@jax.jit
def _radial_pdf(
    theta: Array, tau: Array, space: ConstantCurvature, propagator: Propagator
) -> Array:
    # At θ = 0 the log of the shell's area is −∞. Evaluating it just off 0 gives the right slope.
    eps = np.finfo(theta.dtype).eps
    nudge = lax.stop_gradient(jnp.where(theta == 0, eps**2 * jnp.sqrt(tau), 0))
    log_density = _log_kernel(theta, tau, space, propagator)
    pdf = jnp.exp(log_density + log_shell_area(theta + nudge, space))
    return pdf - lax.stop_gradient(jnp.where((theta == 0) & (space.dim > 1), pdf, 0))


@jax.jit
def _radial_cdf(
    theta: Array, tau: Array, space: ConstantCurvature, propagator: Propagator
) -> Array:
    return _with_laws(RadialLaw.cdf, tau, space, propagator, theta)


@jax.jit
def tail_quantile(
    tail: Array, is_upper: Array, tau: Array, space: ConstantCurvature, propagator: Propagator
) -> Array:
    """The distance with the probability `tail` below it, or above it where `is_upper`."""
    return _with_laws(RadialLaw.quantile, tau, space, propagator, tail, is_upper)


@jax.jit
def _radial_quantile(
    u: Array, tau: Array, space: ConstantCurvature, propagator: Propagator
) -> Array:
    def quantile(u: Array, tau: Array) -> Array:
        theta = tail_quantile(jnp.where(u > 0.5, 1 - u, u), u > 0.5, tau, space, propagator)
        ends = jnp.where(u == 0, 0, jnp.where(u == 1, space.max_distance, theta))
        return nan_unless(~jnp.isnan(theta), ends)

    return each_entry(quantile, Entries(u, (u >= 0) & (u <= 1), 0.5), times(tau, space))


@jax.jit
def _kl_divergence(tau: Array, space: ConstantCurvature, propagator: Propagator) -> Array:
    pair = EXACT, propagator

    def one(time: Array) -> Array:
        rule = Rule.merged(*(Rule.adapted_to(p, time, space) for p in pair))
        masses = (rule.log_masses(p, time, space) for p in pair)
        return divergence(*(m - jax.nn.logsumexp(m) for m in masses))

    return guarded(lambda each: for_each_tau(one, each), valid_tau(tau, space), tau)
