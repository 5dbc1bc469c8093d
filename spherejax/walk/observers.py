"""Ready-made functions for `simulate(observe=...)`, of the distance θ from the start."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from spherejax._core.checks import as_count, require_positive
from spherejax._core.public_api import public_host
from spherejax.propagators.domain import check_space
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.sphere import Sphere
from spherejax.walk.walker import OneHot, Walker

__all__ = ["histogram", "legendre"]


@public_host
def legendre(
    degrees: int | Sequence[int], *, space: ConstantCurvature = Sphere(2)
) -> Callable[[Walker], Array]:
    """P_l(cos θ) for one degree l, or a vector for several. In hyperbolic space, of cosh θ.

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
    return Partial(_Legendre(listed, np.shape(degrees)), space)


@public_host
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
    return Partial(_Histogram(as_count("bins", bins, 1, 2**20)), space, reach)


# These are classes so that they can be pickled, and jitted so that no call traces them again.
@dataclass(frozen=True)
class _Legendre:
    degrees: tuple[int, ...]
    shape: tuple[int, ...]

    @partial(jax.jit, static_argnums=0)
    def __call__(self, space: ConstantCurvature, walker: Walker) -> Array:
        _check_same(space, walker)
        cosine = space._cosine(walker.x0, walker.x)
        values = [0 * cosine + 1, cosine]
        for l in range(1, max(self.degrees)):
            values.append((2 * l + 1) / (l + 1) * cosine * values[l] - l / (l + 1) * values[l - 1])
        return jnp.stack([values[l] for l in self.degrees]).reshape(self.shape)


@dataclass(frozen=True)
class _Histogram:
    bins: int

    @partial(jax.jit, static_argnums=0)
    def __call__(self, space: ConstantCurvature, reach: float, walker: Walker) -> OneHot:
        _check_same(space, walker)
        position = space._distance(walker.x0, walker.x) * (self.bins / reach)
        on_last_edge = position <= self.bins * (1 + 1e-6)
        position = jnp.where(on_last_edge, jnp.minimum(position, self.bins - 1), position)
        return OneHot(jnp.floor(position), self.bins)


def _check_same(space: ConstantCurvature, walker: Walker) -> None:
    if walker._space not in ("", str(space)):
        raise ValueError(
            f"this observer is for {space}, but the walk is on {walker._space}: give it the same "
            "space=, or on a surface write an observer of your own"
        )
