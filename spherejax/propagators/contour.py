"""The heat kernel of spheres and hyperbolic spaces as a contour integral (see docs/theory.md).

With ρ = (D−1)/2, the kernel is a known factor times ∫ exp(w/2τ)·G(w)^(−ρ) dw along a parabola w =
a² − s² + 2ibs round the zeros of G. The value depends on neither a nor b. They are chosen so that
the contour passes through the saddle point of the integrand, as in the method of steepest descent.
Then nothing cancels, and the result keeps its relative accuracy however small it is.

Throughout, `gap` is π − θ.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from spherejax._xla.elementary import (
    complex_exp,
    complex_log,
    complex_ratio,
    complex_sqrt,
    is_single,
    one_minus_decay,
)
from spherejax.spaces.radial import log_unit_sphere_area

# log(G/τ) as a function of (θ, π − θ, τ, w).
LogG = Callable[[Array, Array, Array, Array], Array]
# The position s of a node and its weight, from its index.
Nodes = Callable[[Array], tuple[Array, Array]]


def sphere_integral(dim: int, theta: Array, gap: Array, tau: Array) -> Array:
    """log(kernel / flat kernel) on a sphere of dim ≥ 2, at short times."""
    rho = (dim - 1) / 2
    fixed = _, _, fixed_tau = lax.stop_gradient((theta, gap, tau))
    floor, spacing, count = (4.0, 0.55, 11) if is_single(tau) else (9.0, 0.48, 19)
    if rho > 1.5 and not is_single(tau):  # a pole of high order at w = 0 needs closer nodes
        spacing, count = 0.4, 24
    a_squared = floor * fixed_tau
    if 4 * rho > floor - 1:  # otherwise the saddle point is never much above the floor
        ceiling = a_squared + 4 * rho * fixed_tau + (rho * fixed_tau) ** 2
        a_squared = _saddle_point(_sphere_log_g, rho, *fixed, a_squared, ceiling)
    step = spacing * jnp.sqrt(fixed_tau)

    def nodes(index: Array) -> tuple[Array, Array]:
        return (index + 0.5) * step, step

    parabola = a_squared, jnp.sqrt(a_squared)
    integral = _integrate(_sphere_log_g, dim, theta, gap, tau, parabola, nodes, count)
    return integral + rho**2 * tau / 2


def hyperbolic_integral(dim: int, theta: Array, tau: Array) -> Array:
    """log(kernel / flat kernel) in hyperbolic space, without the decay term −ρθ − ρ²τ/2."""
    rho = (dim - 1) / 2
    fixed_theta, fixed_tau = lax.stop_gradient((theta, tau))
    fixed = fixed_theta, fixed_theta, fixed_tau
    floor, depth, count = (4.0, 18.0, 40) if is_single(tau) else (9.0, 36.0, 88)
    # Keep the vertex away from the zero of G at w = 0, but at most halfway to the next zeros.
    clear = math.pi**2 + fixed_theta * jnp.minimum(fixed_theta, 3)
    a_squared = jnp.minimum(floor * fixed_tau, clear)
    if 2 * rho > floor:
        ceiling = jnp.minimum(2 * rho * fixed_tau, fixed_theta**2 + math.pi**2)
        a_squared = _saddle_point(_hyperbolic_log_g, rho, *fixed, a_squared, ceiling)
    # A parabola with b = a would enclose those next zeros, so narrow it to pass halfway.
    excess = jnp.maximum(a_squared - math.pi**2, 1e-30)
    b = jnp.minimum(jnp.sqrt(a_squared), math.pi * jnp.maximum(fixed_theta / jnp.sqrt(excess), 1))

    def log_size(s: Array) -> Array:
        w = _parabola(a_squared, b, s)
        return w.real / (2 * fixed_tau) - rho * _hyperbolic_log_g(*fixed, w).real

    # Cut the contour off where the integrand has fallen to exp(−depth) of its value at the vertex.
    width = jnp.sqrt(fixed_tau)
    negligible = log_size(1e-4 * width) - depth
    cutoff = _bisect(lambda s: log_size(s) > negligible, 1e-3 * width, 10 * width, 8)
    # The zeros lie near the vertex, so the nodes can spread out away from it.
    step = 2.2 / count
    scale = cutoff / math.sinh(2.2)

    def nodes(index: Array) -> tuple[Array, Array]:
        position = (index + 0.5) * step
        return scale * jnp.sinh(position), scale * step * jnp.cosh(position)

    return _integrate(_hyperbolic_log_g, dim, theta, theta, tau, (a_squared, b), nodes, count)


def _sphere_log_g(theta: Array, gap: Array, tau: Array, w: Array) -> Array:
    """log(G/τ), with G = 2 cosh y − 2 cos θ and y² = w − θ².

    It is computed from the factors G = e^y·(1 − e^(−y−iθ))·(1 − e^(−y+iθ)).
    """
    y = complex_sqrt(w - theta**2)
    small = complex_ratio(w, y + 1j * theta)  # y − iθ
    large = small + 2j * jnp.where(theta < gap, theta, -gap)  # y + iθ, modulo 2πi
    return y + _log_factors(small, large, tau)


def _hyperbolic_log_g(theta: Array, _: Array, tau: Array, w: Array) -> Array:
    """log(G·e^(−θ)/τ), with G = 2 cosh θ − 2 cosh y and y² = θ² − w."""
    large = theta + complex_sqrt(theta**2 - w)
    small = complex_ratio(w, large)  # θ − y
    # For Re y > θ the factor 1 − e^(y−θ) grows and winds round 0, so factor out −e^(y−θ).
    past = small.real < 0
    factors = _log_factors(jnp.where(past, -small, small), large, tau)
    return factors + jnp.where(past, 1j * math.pi - small, 0)


def _log_factors(u: Array, v: Array, tau: Array) -> Array:
    """log((1 − e^(−u))·(1 − e^(−v))/τ).

    Both factors have a positive real part, so their product does not cross the branch cut.
    """
    product = one_minus_decay(u) * one_minus_decay(v)
    # Dividing last makes XLA store the product, where it would recompute it for each later use.
    return complex_log(lax.complex(product.real / tau, product.imag / tau))


def _parabola(a_squared: Array, b: Array, s: Array) -> Array:
    return lax.complex(*jnp.broadcast_arrays(a_squared - s * s, 2 * b * s))


def _bisect(too_low: Callable[[Array], Array], low: Array, high: Array, rounds: int) -> Array:
    """Find where `too_low` turns false between `low` and `high`, by bisection on a log scale."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        raise_low = too_low(middle)
        return jnp.where(raise_low, middle, bracket[0]), jnp.where(raise_low, bracket[1], middle)

    zeros = jnp.zeros_like(jnp.where(too_low(low), low, high))
    bracket = low + zeros, high + zeros
    return lax.fori_loop(0, rounds, halve, bracket)[1]


def _saddle_point(
    log_g: LogG, rho: float, theta: Array, gap: Array, tau: Array, floor: Array, ceiling: Array
) -> Array:
    """The real w from `floor` to `ceiling` that minimises w/2τ − ρ·log G."""
    relative_step = 1e-2

    def still_falling(w: Array) -> Array:
        # Complex-step differentiation: Im f(w + ih) ≈ h·f'(w) for a real function f.
        return rho * log_g(
            theta, gap, tau, w * (1 + 1j * relative_step)
        ).imag > relative_step * w / (2 * tau)

    return _bisect(still_falling, floor, jnp.maximum(floor, ceiling), 12)


def _integrate(
    log_g: LogG,
    dim: int,
    theta: Array,
    gap: Array,
    tau: Array,
    parabola: tuple[Array, Array],
    nodes: Nodes,
    count: int,
) -> Array:
    """log of the normalised integral, by the midpoint rule on s > 0.

    The other half of the parabola gives the complex conjugate. Terms are scaled by the first one,
    so that they neither overflow nor underflow.
    """
    rho = (dim - 1) / 2

    def add_node(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        total, log_scale = state
        s, weight = nodes(index)
        w = _parabola(*parabola, s)
        exponent = w * (0.5 / tau) - rho * log_g(theta, gap, tau, w)
        log_scale = jnp.where(index == 0, lax.stop_gradient(exponent.real), log_scale)
        term = complex_exp(exponent - log_scale)
        return (total + weight * (parabola[1] * term.real - s * term.imag), log_scale), None

    zeros = jnp.zeros_like(theta * tau)  # under shard_map, this also varies over the same axes
    (total, log_scale), _ = lax.scan(add_node, (zeros, zeros), jnp.arange(count, dtype=tau.dtype))
    constant = math.log(2 / rho) + rho * math.log(math.tau) - log_unit_sphere_area(dim)
    return log_scale + constant + jnp.log(total / tau)
