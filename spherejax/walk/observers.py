"""Ready-made functions for `simulate(observe=...)`, of the distance θ from the start."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from spherejax._core.checks import as_count, require_positive
from spherejax.propagators.domain import check_space
from spherejax.spaces.base import ConstantCurvature
from spherejax.spaces.sphere import Sphere
from spherejax.walk.physics.walker import OneHot, Walker

__all__ = ["histogram", "legendre"]


def legendre(
    degrees: int | Sequence[int], *, space: ConstantCurvature = Sphere(2)
) -> Callable[[Walker], Array]:
    """P_l(cos θ) for one degree l, or a vector for several. On a saddle, P_l(cosh θ).

    Args:
        degrees: l, from 0 to 200, or a list of them. On the 2-sphere the mean is exp(−l(l+1)τ/2).
        space: that of the walk.

    >>> import jax, spherejax as sj
    >>> cosine = sj.observers.legendre(1)
    >>> run = sj.simulate(jax.random.key(0), [0, 0, 1], 1.0, 4, n_walkers=100_000, observe=cosine)
    >>> print(f"{run.mean[-1]:.2f}")
    0.37
    """
    check_space(space)
    listed = tuple(as_count("a degree", l, 0, 200) for l in np.ravel(degrees).tolist())
    if not listed:
        raise ValueError("degrees must hold at least one degree")
    return Partial(_legendre(listed, np.shape(degrees)), space)


def histogram(
    bins: int, *, space: ConstantCurvature = Sphere(2), max_distance: float | None = None
) -> Callable[[Walker], Any]:
    """The fraction of walkers in each of `bins` equal bins of θ, from 0 to `max_distance`.

    Args:
        bins: their number. Times `walker.alive`, a histogram counts the survivors.
        space: that of the walk.
        max_distance: π unless given; hyperbolic space needs it. Walkers beyond it are in no bin.

    >>> import jax, spherejax as sj
    >>> halves = sj.observers.histogram(2)
    >>> run = sj.simulate(jax.random.key(0), [0, 0, 1], 50.0, 1, n_walkers=100_000, observe=halves)
    >>> print(run.mean[-1].round(1))
    [0.5 0.5]
    """
    check_space(space)
    if max_distance is None and math.isinf(space.max_distance):
        raise ValueError(f"{space} has no largest distance: give the histogram a max_distance")
    reach = space.max_distance if max_distance is None else max_distance
    require_positive(max_distance=reach)
    return Partial(_histogram(as_count("bins", bins, 1, 2**20)), space, reach)


# Cached and jitted, so that a call of `simulate` does not trace them again.
@cache
def _legendre(degrees: tuple[int, ...], shape: tuple[int, ...]) -> Callable[..., Array]:
    @jax.jit
    def observe(space: ConstantCurvature, walker: Walker) -> Array:
        _check_same(space, walker)
        cosine = space._cosine(walker.x0, walker.x)
        values = [0 * cosine + 1, cosine]
        for l in range(1, max(degrees)):
            values.append((2 * l + 1) / (l + 1) * cosine * values[l] - l / (l + 1) * values[l - 1])
        return jnp.stack([values[l] for l in degrees]).reshape(shape)

    return observe


@cache
def _histogram(bins: int) -> Callable[..., OneHot]:
    @jax.jit
    def observe(space: ConstantCurvature, reach: float, walker: Walker) -> OneHot:
        _check_same(space, walker)
        position = space._distance(walker.x0, walker.x) * (bins / reach)
        on_last_edge = position <= bins * (1 + 1e-6)
        return OneHot(
            jnp.floor(jnp.where(on_last_edge, jnp.minimum(position, bins - 1), position)), bins
        )

    return observe


def _check_same(space: ConstantCurvature, walker: Walker) -> None:
    if walker._space not in ("", str(space)):
        raise ValueError(
            f"this observer is for {space}, but the walk is on {walker._space}: give it the same "
            "space=, or on a surface write an observer of your own"
        )
