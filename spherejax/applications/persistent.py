"""Paths whose direction diffuses on the sphere: Kratky-Porod chains and swimming bacteria."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core.checks import (
    Numbers,
    as_count,
    as_floats,
    as_key,
    nan_unless,
    require_non_negative,
    require_positive,
    require_scalar,
)
from spherejax._core.masks import Entries, each_entry
from spherejax._core.public_api import public_api
from spherejax._core.vectors import dot
from spherejax._xla.elementary import horner
from spherejax.applications.curve import NORTH, Curve, curve_of
from spherejax.applications.stepping import step_options
from spherejax.distribution.bridges.sampling import sample_bridge
from spherejax.propagators.domain import check_tau
from spherejax.spaces.sphere import Sphere
from spherejax.walk.run import Run
from spherejax.walk.simulate import simulate
from spherejax.walk.walker import Walker

_UNIFORM_TAU = 100.0  # after this τ a direction is uniformly distributed, to rounding


class Chains(NamedTuple):
    """Chains that start at the origin, with their first bond along z.

    Attributes:
        end_to_end: of shape (chains, 3).
        mean_square_size: ⟨R²⟩ of the part up to each arc length.
        tangent_correlation: of the bond at each arc length with the first bond.
        conformations: of shape (chains, bonds + 1, 3), if they were asked for.

    >>> import jax, spherejax as sj
    >>> key = jax.random.key(0)
    >>> chains = sj.applications.simulate_chains(key, 10.0, persistence_length=3, n_bonds=5)
    >>> chains.end_to_end.shape
    (100000, 3)
    """

    end_to_end: Array
    mean_square_size: Curve
    tangent_correlation: Curve
    conformations: Array | None


@public_api
def chain_tangent_correlation(length: Numbers, *, persistence_length: Numbers) -> Array:
    """⟨t(0)·t(s)⟩ = exp(−s/l_p), between bonds an arc `length` apart.

    Args:
        length: the arc length s.
        persistence_length: l_p, in the same unit.

    >>> import spherejax as sj
    >>> print(f"{sj.applications.chain_tangent_correlation(50, persistence_length=50):.3f}")
    0.368
    """
    return each_entry(
        lambda s, persistence: jnp.exp(-s / persistence),
        *_chain_arguments(length, persistence_length),
    )


@public_api
def chain_mean_square_size(
    length: Numbers, *, persistence_length: Numbers, n_bonds: int | None = None
) -> Array:
    """⟨R²⟩ of a chain of `n_bonds` equal bonds, or of the continuous chain without it.

    The continuous chain has 2·l_p²·(exp(−s/l_p) − 1 + s/l_p). Both forms are arranged not to cancel
    for stiff chains.

    Args:
        length: the arc length s.
        persistence_length: l_p, in the same unit.
        n_bonds: the number N of bonds.

    >>> import spherejax as sj
    >>> print(f"{sj.applications.chain_mean_square_size(1, persistence_length=1):.3f}")  # 2/e
    0.736
    """
    bonds = None if n_bonds is None else float(as_count("n_bonds", n_bonds))

    def size(length: Array, persistence_length: Array) -> Array:
        tau = length / persistence_length
        return length**2 * (
            2 * _exp_remainder(tau) if bonds is None else _discrete_size(tau, bonds)
        )

    return each_entry(size, *_chain_arguments(length, persistence_length))


@public_api
def simulate_chains(
    key: Array,
    length: Numbers,
    *,
    persistence_length: Numbers,
    n_bonds: int,
    n_walkers: int = 100_000,
    every: int = 1,
    conformations: bool = False,
    end_tangent: Numbers | None = None,
) -> Chains:
    """Draw `n_walkers` chains, exactly at any bond length. Bonds are stored only if asked for.

    Args:
        key: one JAX key.
        length: the arc length s.
        persistence_length: l_p, in the same unit.
        n_bonds: the number N of bonds. Each is one exact step of the tangent, of τ = s/(N·l_p).
        n_walkers: the number of chains.
        every: bonds between the records of the curves.
        conformations: whether to keep every bead.
        end_tangent: a unit vector that fixes the tangent at the full length, as z fixes that at 0.
            The tangents are then a `sj.bridge_paths`, which has no derivative. Each bond follows
            the tangent at its start, so this is the direction that one more bond would have.

    >>> import jax, spherejax as sj
    >>> key = jax.random.key(0)
    >>> chains = sj.applications.simulate_chains(key, 10.0, persistence_length=3, n_bonds=5)
    >>> print(f"{chains.tangent_correlation.mean[1]:.1f}")  # exp(−2/3)
    0.5
    """
    length, persistence_length = _values_or_nan(_chain_arguments(length, persistence_length))
    require_scalar(length=length, persistence_length=persistence_length)
    n_bonds = as_count("n_bonds", n_bonds)
    if conformations and every != 1:
        raise ValueError(f"conformations need every bond, so every must be 1, got {every}")
    tau = jnp.minimum(length / persistence_length, _UNIFORM_TAU * n_bonds)
    if end_tangent is None:
        run = simulate(
            key,
            NORTH,
            tau,
            n_bonds,
            n_walkers=n_walkers,
            carry=(_empty_sum, _add_bond),
            observe=_size_and_alignment,
            every=every,
            keep="paths" if conformations else "final",
        )
    else:
        run = _clamped_chains(key, end_tangent, tau, n_bonds, n_walkers, every, conformations)
    bond, beads = length / n_bonds, None
    if conformations:
        bonds = jnp.concatenate([0 * run.paths[:1], run.paths[:-1]])
        beads = jnp.swapaxes(bond * jnp.cumsum(bonds, 0), 0, 1)
    arc, mean, stderr = curve_of(run, length)
    # Dividing by the exact N² first avoids a rounding error that would show in a stiff chain.
    size = Curve(arc, *(a[:, 0] / float(n_bonds**2) * length**2 for a in (mean, stderr)))
    alignment = Curve(arc, mean[:, 1], stderr[:, 1])
    return Chains(bond * _total(run.carry), size, alignment, beads)


@public_api
def swimmer_msd(time: Numbers, *, speed: Numbers, rotational_diffusivity: Numbers) -> Array:
    """The mean squared displacement: v²t² at first, and v²t/D_r once the heading is lost.

    It is 2v²t²·(exp(−s) − 1 + s)/s², with s = 2·D_r·t.

    Args:
        time: t, one or many.
        speed, rotational_diffusivity: v, and D_r of the heading.

    >>> import spherejax as sj
    >>> print(f"{sj.applications.swimmer_msd(1, speed=1, rotational_diffusivity=0.5):.3f}")  # 2/e
    0.736
    """

    def mean_square(time: Array, speed: Array, diffusivity: Array) -> Array:
        return 2 * (speed * time) ** 2 * _exp_remainder(2 * diffusivity * time)

    return each_entry(mean_square, *_swimmer_arguments(time, speed, rotational_diffusivity))


@public_api
def simulate_swimmer_msd(
    key: Array,
    time: Numbers,
    *,
    speed: Numbers,
    rotational_diffusivity: Numbers,
    n_walkers: int = 100_000,
    n_steps: int | None = None,
) -> Curve:
    """`swimmer_msd` from walkers, up to `time`.

    Headings are exact, and the path is their trapezoid sum. With h = 2·D_r·Δt, its relative error
    is at most h/6k + h²/12 after k steps.

    Args:
        key: one JAX key.
        time: the last time.
        speed, rotational_diffusivity: v, and D_r of the heading.
        n_walkers: the number of swimmers.
        n_steps: the number of steps, each of which is recorded. By default there are 1,000 records,
            and enough steps for an error of 1%.

    >>> import jax, spherejax as sj
    >>> swimmer = {"speed": 1, "rotational_diffusivity": 0.5, "n_steps": 100}
    >>> curve = sj.applications.simulate_swimmer_msd(jax.random.key(0), 1, **swimmer)
    >>> print(f"{curve.mean[-1]:.1f}")
    0.7
    """
    time, speed, diffusivity = _values_or_nan(
        _swimmer_arguments(time, speed, rotational_diffusivity)
    )
    require_scalar(time=time, speed=speed, rotational_diffusivity=diffusivity)
    steps = step_options(
        2 * diffusivity * time, n_steps, 1000, lambda h, k: h / (6 * k) + h**2 / 12
    )
    run = simulate(
        key,
        NORTH,
        **steps,
        n_walkers=n_walkers,
        carry=(_empty_sum, _add_bond),
        observe=_squared_trapezoid,
        keep="none",
    )
    return curve_of(run, time, (speed * time / steps["n_steps"]) ** 2)


def _clamped_chains(
    key: Array, end: Numbers, tau: Array, n_bonds: int, n_walkers: int, every: int, keep: bool
) -> Run:
    """What `simulate` records of free chains, for tangents that are a bridge from z to `end`."""
    key, n_walkers, every = as_key(key), as_count("n_walkers", n_walkers), as_count("every", every)
    if n_bonds % every:
        raise ValueError(f"every must divide n_bonds = {n_bonds}, got {every}")
    end, tau = as_floats(end_tangent=end, tau=tau)
    if end.shape != (3,):
        raise ValueError(f"end_tangent must be one vector of 3, but its shape is {end.shape}")
    Sphere(2)._check_points("end_tangent", end)
    check_tau(tau / n_bonds, Sphere(2), name="length/(n_bonds·persistence_length)")
    return _bridged(key, end, tau, n_bonds, n_walkers, every, keep)


@partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _bridged(
    key: Array, end: Array, tau: Array, n_bonds: int, n_walkers: int, every: int, keep: bool
) -> Run:
    step, north = tau / n_bonds, jnp.broadcast_to(jnp.array(NORTH, tau.dtype), (n_walkers, 3))

    def add_bond(chains: Walker, number: Array) -> tuple[Walker, None]:
        left = step + jnp.minimum((n_bonds - 1 - number) * step, _UNIFORM_TAU)
        x = sample_bridge(jax.random.fold_in(key, number), chains.x, end, step, left)
        chains = replace(chains, x=x, previous=chains.x)
        return replace(chains, carry=jax.vmap(_add_bond)(chains)), None

    def record(chains: Walker) -> tuple[Array, Array, Array | None]:
        values = jax.vmap(_size_and_alignment)(chains)
        spread = values - values[:1]  # a stiff chain's sizes differ only in their last digits
        stderr = spread.std(0, ddof=1) / math.sqrt(n_walkers)
        return values[0] + spread.mean(0), stderr, chains.x if keep else None

    def to_next_record(chains: Walker, numbers: Array) -> tuple[Walker, tuple[Array | None, ...]]:
        chains = lax.scan(add_bond, chains, numbers)[0]
        return chains, record(chains)

    zeros = jnp.zeros(n_walkers, tau.dtype)
    start = Walker(north, north, north, zeros, zeros == 0, (zeros,) * 4)
    last, records = lax.scan(to_next_record, start, jnp.arange(n_bonds).reshape(-1, every))
    mean, stderr, paths = jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b]), record(start), records
    )
    return Run(jnp.linspace(0, tau, n_bonds // every + 1), mean, stderr, paths, carry=last.carry)


def _chain_arguments(length: Numbers, persistence_length: Numbers) -> list[Entries]:
    span, persistence = as_floats(length=length, persistence_length=persistence_length)
    require_non_negative(length=span)
    require_positive(persistence_length=persistence)
    return [Entries(span, span >= 0), Entries(persistence, persistence > 0)]


def _swimmer_arguments(
    time: Numbers, speed: Numbers, rotational_diffusivity: Numbers
) -> list[Entries]:
    named = {"time": time, "speed": speed, "rotational_diffusivity": rotational_diffusivity}
    arrays = as_floats(**named)
    require_non_negative(**dict(zip(named, arrays, strict=True)))
    return [Entries(array, array >= 0) for array in arrays]


def _values_or_nan(arguments: list[Entries]) -> list[Array]:
    """The values of the arguments, or NaN for all of them if a traced one is invalid."""
    valid = jnp.stack([entries.valid.all() for entries in arguments]).all()
    return [nan_unless(valid, entries.values) for entries in arguments]


@jax.jit
def _exp_remainder(x: Array) -> Array:
    """(exp(−x) − 1 + x)/x², without cancellation."""
    small = x < 0.5
    series = horner([(-1) ** k / math.factorial(k + 2) for k in range(14)], jnp.where(small, x, 0))
    far = jnp.where(small, 1, x)
    return nan_unless(x >= 0, jnp.where(small, series, (1 + jnp.expm1(-far) / far) / far))


@jax.jit
def _discrete_size(tau: Array, n_bonds: Array) -> Array:
    """⟨R²⟩/s² of a chain of N bonds, rearranged to avoid cancellation.

    It equals (N(1+c)/(1−c) − 2c(1−c^N)/(1−c)²)/N², with c = exp(−τ/N).
    """
    step = jnp.minimum(tau / n_bonds, _UNIFORM_TAU)
    turn = 1 - step * _exp_remainder(step)  # (1 − c)/step
    pairs = _exp_remainder(step * n_bonds) - _exp_remainder(step) / n_bonds
    return 1 / n_bonds + 2 * jnp.exp(-step) * pairs / turn**2


# The carry holds the sum of the bonds as (Σx, Σy, Σ(1 − z), count). Summing z itself would lose the
# shortening of a stiff chain, which is far below the rounding error of its length.
def _empty_sum(walker: Walker) -> tuple[Array, ...]:
    return (jnp.zeros((), walker.x.dtype),) * 4


def _add_bond(walker: Walker) -> tuple[Array, ...]:
    x, y, z = walker.previous
    drop = jnp.where(z > 0, (x * x + y * y) / (1 + abs(z)), 1 - z)
    return tuple(total + more for total, more in zip(walker.carry, (x, y, drop, 1), strict=True))


def _total(carry: tuple[Array, ...]) -> Array:
    """The sum of the unit bond vectors, from the carry."""
    x, y, drop, count = carry
    return jnp.stack([x, y, count - drop], -1)


def _size_and_alignment(walker: Walker) -> Array:
    total = _total(walker.carry)
    return jnp.stack([dot(total, total), walker.x[2]])


def _squared_trapezoid(walker: Walker) -> Array:
    """The squared displacement in units of one step's length, by the trapezoid rule."""
    total = _total(walker.carry) + (walker.x - walker.x0) / 2
    return dot(total, total)
