"""The time that a membrane protein takes to find a circular receptor patch on a sphere."""

import math
import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from spherejax._core.checks import (
    Numbers,
    as_count,
    as_floats,
    is_traced,
    nan_unless,
    require_positive,
    require_scalar,
)
from spherejax._core.masks import Entries, each_entry
from spherejax._core.public_api import public_api
from spherejax.applications.curve import (
    NORTH,
    Curve,
    is_angle,
    is_cap_angle,
    require_angles,
    require_cap_angle,
)
from spherejax.distribution.radial import dimensionless_time
from spherejax.spaces.regions import Cap
from spherejax.walk.first_passage import first_passage

_MODES, _RECORDS = 120, 1000


class Search(NamedTuple):
    """The result of `simulate_search`.

    Attributes:
        hit_times: one for each protein; inf if it had not found the patch by the end.
        survival: the fraction still searching.

    >>> import jax, numpy as np, spherejax as sj
    >>> cell = {"diffusivity": 0.5, "radius": 1.0, "angle": np.pi / 2}
    >>> search = sj.applications.simulate_search(jax.random.key(0), 20, **cell, n_walkers=1000)
    >>> search.hit_times.shape
    (1000,)
    """

    hit_times: Array
    survival: Curve


@public_api
def mean_search_time(
    *, diffusivity: Numbers, radius: Numbers, angle: Numbers, start_angle: Numbers = math.pi
) -> Array:
    """The mean time to reach a patch of `angle` radians, from `start_angle` off its centre.

    It is (2R²/D)·log(sin(θ/2)/sin(a/2)).

    Args:
        diffusivity, radius: D of the protein, and R of the cell.
        angle, start_angle: the patch's radius a, and the start's distance θ from its centre.

    >>> import numpy as np, spherejax as sj
    >>> cell = {"diffusivity": 0.5, "radius": 1.0, "angle": np.pi / 2}
    >>> print(f"{sj.applications.mean_search_time(**cell):.3f}")  # 2·log 2
    1.386
    """
    _check(diffusivity, angle, start_angle)
    rate = dimensionless_time(diffusivity, 1, radius)
    return _mean_search_time(*as_floats(rate=rate, angle=angle, start_angle=start_angle))


@public_api
def search_survival(
    time: Numbers,
    *,
    diffusivity: Numbers,
    radius: Numbers,
    angle: float,
    start_angle: float = math.pi,
) -> Array:
    """The probability of not having reached the patch by `time`. The angles cannot be traced.

    It is a sum over 120 modes of the sphere with the patch cut out, found by Galerkin's method.

    Args:
        time: t, one or many.
        diffusivity, radius: D of the protein, and R of the cell.
        angle, start_angle: the patch's radius a, and the start's distance θ from its centre.

    >>> import numpy as np, spherejax as sj
    >>> cell = {"diffusivity": 0.5, "radius": 1.0, "angle": np.pi / 2}
    >>> print(f"{sj.applications.search_survival(3, **cell):.3f}")  # nearly 1.5·e⁻³
    0.075
    """
    _check(diffusivity, angle, start_angle)
    require_scalar(angle=angle, start_angle=start_angle)
    if is_traced(angle, start_angle):
        raise TypeError("angle and start_angle set an eigenproblem on the host: keep them static")
    tau = dimensionless_time(diffusivity, time, radius)
    if start_angle <= angle:
        return 0 * tau
    rates, amplitudes = (a.astype(tau.dtype) for a in _modes(float(angle), float(start_angle)))

    def survival(tau: Array) -> Array:
        series = (amplitudes * jnp.exp(-rates * tau[..., None])).sum(-1)
        # Before any protein can have arrived, the series converges slowly and the answer is 1.
        return jnp.where(tau < (start_angle - angle) ** 2 / 60, 1, jnp.clip(series, 0, 1))

    return each_entry(survival, Entries(tau, tau >= 0))


@public_api
def simulate_search(
    key: Array,
    time: Numbers,
    *,
    diffusivity: Numbers,
    radius: Numbers,
    angle: Numbers,
    start_angle: Numbers = math.pi,
    n_walkers: int = 100_000,
    n_steps: int | None = None,
) -> Search:
    """Follow proteins up to `time`, by the exact jumps of `first_passage`.

    Args:
        key: one JAX key.
        time: the last time.
        diffusivity, radius: D of the protein, and R of the cell.
        angle, start_angle: the patch's radius a, and the start's distance θ from its centre.
        n_walkers: the number of proteins.
        n_steps: the number of records after time 0, by default 1,000. It does not change the
            accuracy.

    >>> import jax, numpy as np, spherejax as sj
    >>> cell = {"diffusivity": 0.5, "radius": 1.0, "angle": np.pi / 2}
    >>> search = sj.applications.simulate_search(jax.random.key(0), 20, **cell, n_walkers=1000)
    >>> print(f"{search.hit_times.mean():.1f}")
    1.4
    """
    require_scalar(time=time, diffusivity=diffusivity, radius=radius, start_angle=start_angle)
    _check(diffusivity, angle, start_angle)
    tau, start = as_floats(
        tau=dimensionless_time(diffusivity, time, radius), start_angle=start_angle
    )
    start = nan_unless(is_angle(start), start)
    x0 = jnp.stack([jnp.sin(start), 0 * start, jnp.cos(start)])
    n_records = _RECORDS if n_steps is None else as_count("n_steps", n_steps)
    with warnings.catch_warnings():  # the survival curve counts the walkers that did not arrive
        warnings.filterwarnings("ignore", ".* did not arrive")
        hits = first_passage(key, x0, Cap(NORTH, angle), n_walkers=n_walkers, tau=tau)
    hit_times = jnp.asarray(hits.times) / dimensionless_time(diffusivity, 1, radius)
    return Search(hit_times, _survival(hit_times, as_floats(time=time, tau=tau)[0], n_records))


def _check(diffusivity: Numbers, angle: Numbers, start_angle: Numbers) -> None:
    require_positive(diffusivity=diffusivity)
    require_cap_angle(angle)
    require_angles(start_angle=start_angle)


@partial(jax.jit, static_argnums=2)
def _survival(hit_times: Array, time: Array, n_records: int) -> Curve:
    """The fraction of `hit_times` beyond each of equally spaced times, with its binomial error."""
    times, count = jnp.linspace(0, 1, n_records + 1, dtype=time.dtype) * time, len(hit_times)
    first_record = jnp.where(hit_times > 0, jnp.ceil(hit_times / time * n_records), 0)
    # Rounding may put the last hit just after the end.
    first_record = jnp.where(jnp.isinf(hit_times), n_records + 1, first_record.clip(0, n_records))
    found = jnp.bincount(first_record.astype(jnp.int32), length=n_records + 1).cumsum()
    share = nan_unless(~jnp.isnan(hit_times).any(), (count - found).astype(time.dtype) / count)
    return Curve(times, share, jnp.sqrt(share * (1 - share) / (count - 1 or np.nan)))


@jax.jit
def _mean_search_time(rate: Array, angle: Array, start_angle: Array) -> Array:
    def time(rate: Array, angle: Array, start_angle: Array) -> Array:
        return 4 * jnp.log(jnp.maximum(jnp.sin(start_angle / 2) / jnp.sin(angle / 2), 1)) / rate

    angles = Entries(angle, is_cap_angle(angle)), Entries(start_angle, is_angle(start_angle))
    return each_entry(time, Entries(rate, rate > 0), *angles)


def _modes(angle: float, start_angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Decay rates in τ, and their amplitudes at the start, by Galerkin's method.

    In s = log sin(θ/2) the modes are smooth however small the patch.
    """
    depth = -math.log(math.sin(angle / 2))
    xi, weights = legendre.leggauss(2 * _MODES)  # s = depth·(ξ − 1)/2
    u, ds = np.exp(depth * (xi - 1)), weights * depth / 2  # u = sin²(θ/2), the share of area
    basis = legendre.legint(np.diag(np.sqrt(np.arange(_MODES) + 0.5)), lbnd=-1)  # 0 at the patch
    values, slopes = legendre.legval(xi, basis), legendre.legval(xi, legendre.legder(basis))
    stiffness = (slopes * (1 - u) * ds) @ slopes.T / depth**2
    whiten = np.linalg.inv(np.linalg.cholesky(stiffness))
    lifetimes, vectors = np.linalg.eigh((whiten @ values * 2 * u * ds) @ (whiten @ values).T)
    resolved = lifetimes > 1e-13 * lifetimes.max()
    lifetimes, modes = lifetimes[resolved], vectors.T[resolved] @ whiten
    at_start = legendre.legval(1 + 2 * math.log(math.sin(start_angle / 2)) / depth, basis)
    return 1 / lifetimes, (modes @ at_start) * (modes @ values @ (2 * u * ds)) / lifetimes
