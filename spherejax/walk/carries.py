"""Ready-made states for `carry=`. A function that names `carry` is given the walker's own."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from spherejax._core.checks import (
    Numbers,
    as_count,
    as_floats,
    is_traced,
    nan_unless,
    require,
    require_non_negative,
    require_scalar,
)
from spherejax._core.public_api import public_host
from spherejax._core.tangents import without_derivative
from spherejax.spaces.base import Floats
from spherejax.walk.steppers.heading import Heading
from spherejax.walk.steppers.switching import Switching

__all__ = ["heading", "switching"]

_MOST_STATES = 64
_NO_DERIVATIVE = (
    "a walk has no derivative in the rates or the start of switching, since its states jump: "
    "take a finite difference with the same key"
)


@public_host
def switching(rates: Numbers, start: int | Numbers = 0) -> Switching:
    """A Markov chain of states. The carry is the index of a walker's state.

    The chain advances by exp(Q·τ/2) before and after each move, which has weak order 2.

    Args:
        rates: `rates[i, j]` is the rate from the state i to j per unit τ, for 2 to 64 states. The
            diagonal holds zeros, or minus the sums of the rows as in the generator Q.
        start: the state of every walker at time 0, or a probability for each state.

    >>> import jax, jax.numpy as jnp, spherejax as sj
    >>> chain = sj.carries.switching([[0, 2], [1, 0]])
    >>> factor = lambda x, carry: jnp.array([1, 0.1])[carry]
    >>> key, north = jax.random.key(0), [0, 0, 1]
    >>> run = sj.simulate(key, north, 1.0, n_walkers=200_000, carry=chain, diffusivity=factor)
    >>> print(f"{run.positions[:, 2].mean():.2f}")
    0.58
    """
    (given,) = as_floats(rates=rates)
    count = len(given) if given.ndim else 0
    if given.shape != (count, count) or not 2 <= count <= _MOST_STATES:
        raise ValueError(
            f"rates must be a square matrix of 2 to {_MOST_STATES} states, "
            f"but its shape is {given.shape}"
        )
    xp: Any = jnp if is_traced(given) else np
    given = without_derivative(_NO_DERIVATIVE, given) if xp is jnp else np.asarray(given, float)
    jumps = xp.where(np.eye(count, dtype=bool), 0, given)
    require("rates", jumps, lambda r: (r >= 0) & np.isfinite(r), "finite and not negative")
    diagonal, sums = xp.diagonal(given), jumps.sum(1)
    is_valid = (diagonal == 0) | (abs(diagonal + sums) <= 1e-4 * sums)
    if xp is np:
        require("the diagonal of rates", diagonal, lambda _: is_valid, "0, or minus its row's sum")
    else:
        jumps = nan_unless(is_valid.all() & (jumps >= 0).all(), jumps)
    return Switching.of(jumps, _first_chances(start, count))


@public_host
def heading(turning: Numbers, start: Numbers | None = None) -> Heading:
    """A direction on a surface, which is transported in parallel and turns at random.

    The carry is a unit tangent vector, so `drift=lambda x, carry: speed * carry` makes a swimmer.
    A wall reflects it as a mirror does. The scheme has weak order 2.

    Args:
        turning: the variance that its angle gains per unit τ, which is D_r·R²/D.
        start: a vector whose tangent part is every walker's heading at time 0. By default each
            walker's is drawn uniformly.

    >>> import jax, spherejax as sj
    >>> swimmer = {"carry": sj.carries.heading(1.0), "drift": lambda x, carry: 2 * carry}
    >>> run = sj.simulate(jax.random.key(0), [0, 0, 1], 1.0, n_walkers=200_000, **swimmer)
    >>> print(f"{run.positions[:, 2].mean():.2f}")  # exp(−1)·cos 2
    -0.15
    """
    (variance,) = as_floats(turning=turning)
    require_scalar(turning=variance)
    require_non_negative(turning=variance)
    if start is None:
        return Heading(variance / 2, None)
    (vector,) = as_floats(start=start)
    if vector.ndim != 1:
        raise ValueError(f"start must be one vector, but its shape is {vector.shape}")
    require("start", vector, lambda v: np.isfinite(v) & v.any(), "finite and not all 0")
    return Heading(variance / 2, vector)


def _first_chances(start: int | Numbers, count: int) -> Floats:
    if not np.ndim(start) and not is_traced(start):
        return np.eye(count)[as_count("start", start, 0, count - 1)]
    (chances,) = as_floats(start=start)
    if not chances.ndim:  # a traced index
        chances = (chances == jnp.arange(count)).astype(chances.dtype)
    if chances.shape != (count,):
        raise ValueError(
            f"start must be an index, or a probability for each of the {count} states, "
            f"but its shape is {chances.shape}"
        )
    require_non_negative(start=chances)
    require("the sum of start", chances.sum(), lambda total: abs(total - 1) < 1e-3, "1")
    if not is_traced(chances):
        return np.asarray(chances, float) / np.asarray(chances, float).sum()
    is_valid = (abs(chances.sum() - 1) < 1e-3) & (chances >= 0).all()
    return nan_unless(is_valid, without_derivative(_NO_DERIVATIVE, chances / chances.sum()))
