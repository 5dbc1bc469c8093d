"""Ready-made functions for `simulate(observe=...)`, of the distance θ from the start."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from spherejax._core.checks import as_count, require_positive
from spherejax._core.vectors import dot
from spherejax.propagators._domain import check_space
from spherejax.spaces.base import ConstantCurvature
from spherejax.spaces.sphere import Sphere
from spherejax.walk.moments import OneHot
from spherejax.walk.step import Walker

__all__ = ["histogram", "legendre"]


def legendre(
    degrees: int | Sequence[int], *, space: ConstantCurvature = Sphere(2)
) -> Callable[[Walker], Array]:
    """P_l(cos θ) for one degree l, or a vector for several. On a saddle, P_l(cosh θ)."""
    check_space(space)
    listed = tuple(as_count("a degree", l, 0, 200) for l in np.ravel(degrees).tolist())
    if not listed:
        raise ValueError("degrees must hold at least one degree")
    return Partial(_legendre(listed, np.shape(degrees)), space)


def histogram(
    bins: int, *, space: ConstantCurvature = Sphere(2), max_distance: float | None = None
) -> Callable[[Walker], Any]:
    """The fraction of walkers in each of `bins` equal bins of θ, from 0 to `max_distance`.

    That is π unless given; hyperbolic space needs it. Walkers beyond it are in no bin.
    """
    check_space(space)
    if max_distance is None and math.isinf(space.max_distance):
        raise ValueError(f"{space} has no largest distance: give the histogram a max_distance")
    reach = space.max_distance if max_distance is None else max_distance
    require_positive(max_distance=reach)
    return Partial(_histogram(as_count("bins", bins, 1, 2**20)), space, reach)


# Cached, so that asking for the same observer again does not recompile the walk.
@cache
def _legendre(degrees: tuple[int, ...], shape: tuple[int, ...]) -> Callable[..., Array]:
    def observe(space: ConstantCurvature, walker: Walker) -> Array:
        _check_same(space, walker)
        if isinstance(space, Sphere):
            cosine = dot(walker.x0, walker.x)
        else:
            cosine = (jnp.cos if space.curvature > 0 else jnp.cosh)(
                space._distance(walker.x0, walker.x)
            )
        values = [0 * cosine + 1, cosine]
        for l in range(1, max(degrees)):
            values.append((2 * l + 1) / (l + 1) * cosine * values[l] - l / (l + 1) * values[l - 1])
        return jnp.stack([values[l] for l in degrees]).reshape(shape)

    return observe


@cache
def _histogram(bins: int) -> Callable[..., OneHot]:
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
