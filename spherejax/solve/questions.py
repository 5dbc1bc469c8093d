"""The four questions that the solver answers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core.checks import Numbers, as_count, as_floats, is_traced
from spherejax._core.public_api import public_host
from spherejax._core.tangents import warn_if, warned_when_used
from spherejax.problem.forces import Drift, Potential, ScalarField
from spherejax.solve.arguments import solved, without_carry
from spherejax.solve.call import Resolution
from spherejax.solve.integrals import leaf_shapes
from spherejax.solve.results import (
    Evolution,
    Passage,
    Rates,
    Stationary,
    as_probability,
    unflattened,
)
from spherejax.solve.task import Arrive, Equilibrate, Evolve, Relax
from spherejax.spaces.base import Space
from spherejax.spaces.sphere import Sphere
from spherejax.walk.walker import Walker

_MOST_RATES = 100
_NEVER_ARRIVE = (
    "some walkers never arrive, and the mean and the shares leave them out: a wall, a gap in the "
    "mesh or a barrier of over 200 kT keeps them from the targets. See .arrived"
)
_EQUAL_RATES = (
    "some of these rates are equal, so each is given the derivative of their mean. That is its own "
    "only if the change keeps them equal: otherwise break their symmetry"
)
_TOO_MANY_MODES = (
    "the drift is so fast that a slow mode which turns quickly may have been missed: ask for fewer "
    "rates, or use sj.solve.evolve"
)


@public_host
@without_carry
def evolve(
    start: Numbers | ScalarField,
    tau: Numbers,
    observe: Callable[[Walker], Any] | None = None,
    *,
    space: Space = Sphere(2),
    potential: Potential | None = None,
    drift: Drift | None = None,
    diffusivity: ScalarField | None = None,
    absorb: Any = None,
    reflect: Any = None,
    decay: Numbers | ScalarField = None,
    tolerance: float = 1e-3,
    resolution: Resolution | None = None,
) -> Evolution:
    """The density of the walkers of `simulate` at later times, with no sampling noise.

    The mesh and the time steps are refined until the estimated error is within `tolerance`, and a
    warning says if that fails. The results can be differentiated in every number of the problem.

    Args:
        start: a point, or a function of x that is proportional to the density outside the traps
            and walls.
        tau: a time, or an increasing list of times.
        observe: `observe(walker)` returns a pytree, which is integrated over the survivors. It may
            read `x` and `time`, and `x0` if the start is a point.
        space: a `Sphere` or `Angles` of dimension 1 or 2, a `Mesh`, or a closed implicit surface.
        potential, drift, diffusivity, absorb, reflect, decay: as for `simulate`.
        tolerance: the relative error to aim at.
        resolution: the `.resolution` of an earlier result, which is then used as it is. `jit` and
            `vmap` need it.

    >>> import spherejax as sj
    >>> out = sj.solve.evolve([0, 0, 1], [1.0, 2.0], lambda walker: walker.x[2])
    >>> print(*(f"{z:.3f}" for z in out.mean))  # exp(−τ)
    1.000 0.368 0.135
    """
    if start is None:
        raise TypeError("start must be a point or a function of x, got None")
    physics = dict(potential=potential, drift=drift, diffusivity=diffusivity)
    physics |= dict(absorb=absorb, reflect=reflect, decay=decay)
    found = solved(Evolve(), space, physics, tolerance, resolution, start, tau, observe)
    values, dtype = found.values, found.source.settings.dtype
    return Evolution(
        times=jnp.concatenate(
            [jnp.zeros(1, dtype), jnp.ravel(as_floats(tau=tau)[0]).astype(dtype)]
        ),
        survival=as_probability(values["survival"]),
        shares=as_probability(values["shares"]),
        decayed=as_probability(values["decayed"]),
        mean=unflattened(values["mean"], leaf_shapes(found.task.observe), found.observed),
        error=values["error"],
        _source=found.source,
    )


@public_host
@without_carry
def stationary(
    observe: Callable[[Walker], Any] | None = None,
    *,
    space: Space = Sphere(2),
    potential: Potential | None = None,
    drift: Drift | None = None,
    diffusivity: ScalarField | None = None,
    absorb: Any = None,
    reflect: Any = None,
    decay: Numbers | ScalarField = None,
    tolerance: float = 1e-3,
    resolution: Resolution | None = None,
) -> Stationary:
    """The density that walkers settle into. With a drift that is no gradient, it is not e^(−U).

    Args:
        observe, space, potential, drift, diffusivity, reflect, tolerance, resolution: as for
            `evolve`. The forces must not depend on time.
        absorb, decay: these are refused, since they would leave no walkers.

    >>> import spherejax as sj
    >>> out = sj.solve.stationary(lambda walker: walker.x[2], potential=lambda x: -3 * x[2])
    >>> print(f"{out.mean:.4f}")  # coth 3 − 1/3
    0.6716
    """
    if absorb is not None or decay is not None:
        raise ValueError(
            "with absorb or decay no walkers are left in the end, so there is no stationary state: "
            "use sj.solve.rates for how fast they go, or sj.solve.evolve"
        )
    physics = dict(potential=potential, drift=drift, diffusivity=diffusivity, reflect=reflect)
    found = solved(Equilibrate(), space, physics, tolerance, resolution, observe=observe)
    mean = unflattened(found.values["mean"][0], leaf_shapes(found.task.observe), found.observed)
    return Stationary(mean=mean, error=found.values["error"], _source=found.source)


@public_host
@without_carry
def passage(
    start: Numbers | ScalarField,
    absorb: Any,
    *,
    space: Space = Sphere(2),
    potential: Potential | None = None,
    drift: Drift | None = None,
    diffusivity: ScalarField | None = None,
    reflect: Any = None,
    decay: Numbers | ScalarField = None,
    tolerance: float = 1e-3,
    resolution: Resolution | None = None,
) -> Passage:
    """The mean time and the shares of `first_passage`, however rare the passage is.

    Args:
        start, absorb, space, potential, drift, diffusivity, reflect, decay, tolerance, resolution:
            as for `evolve`. The forces must not depend on time.

    >>> import spherejax as sj
    >>> out = sj.solve.passage([0, 0, 1], lambda x: x[2], potential=lambda x: -40 * x[2] ** 2)
    >>> print(f"{out.mean:.2e}")
    8.46e+14
    """
    if start is None or absorb is None:
        raise TypeError(
            "passage needs a start, and targets such as sj.Cap(center, angle), got None"
        )
    physics = dict(potential=potential, drift=drift, diffusivity=diffusivity)
    physics |= dict(absorb=absorb, reflect=reflect, decay=decay)
    values, source, *_ = solved(Arrive(), space, physics, tolerance, resolution, start)
    left = lax.stop_gradient(1 - values["arrived"] - values["decayed"])
    one = warn_if(left > 1e-5, _NEVER_ARRIVE).astype(source.settings.dtype)
    return Passage(
        mean=one * values["mean"],
        shares=one * as_probability(values["shares"]),
        arrived=as_probability(values["arrived"]),
        error=values["error"],
        _source=source,
    )


@public_host
@without_carry
def rates(
    n: int,
    *,
    space: Space = Sphere(2),
    potential: Potential | None = None,
    drift: Drift | None = None,
    diffusivity: ScalarField | None = None,
    absorb: Any = None,
    reflect: Any = None,
    decay: Numbers | ScalarField = None,
    tolerance: float = 1e-3,
    resolution: Resolution | None = None,
) -> Rates:
    """The slowest rates at which the density relaxes or is lost: it is a sum of exp(−rate·τ).

    Args:
        n: how many, from 1 to 100. Each mode counts, and rates of 0 are left out.
        space, potential, drift, diffusivity, absorb, reflect, decay, tolerance, resolution: as for
            `evolve`. The forces must not depend on time.

    >>> import spherejax as sj
    >>> out = sj.solve.rates(1, potential=lambda x: -20 * x[2] ** 2)
    >>> print(f"{out.rates[0]:.2e}")
    1.97e-07
    """
    count = as_count("n", n, 1, _MOST_RATES)
    physics = dict(potential=potential, drift=drift, diffusivity=diffusivity)
    physics |= dict(absorb=absorb, reflect=reflect, decay=decay)
    values, source, *_ = solved(Relax(count), space, physics, tolerance, resolution)
    found = _warning_if_equal(values["rates"], count)
    real, imaginary = found[:count].T
    fixed = lax.stop_gradient(found[:count])
    is_incomplete = jnp.isnan(fixed[0, 1]) & ~jnp.isnan(fixed[0, 0])
    real *= warn_if(is_incomplete, _TOO_MANY_MODES).astype(real.dtype)
    if drift is not None and (is_traced(fixed) or (abs(fixed[:, 1]) > 1e-6 * fixed[:, 0]).any()):
        real = lax.complex(real, jnp.nan_to_num(imaginary))
    return Rates(rates=real, error=values["error"], _source=source)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _warning_if_equal(found: Array, count: int) -> Array:
    """The same rates, whose derivatives warn if they are used while two rates are equal."""
    return found


@_warning_if_equal.defjvp
def _with_warning(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    fixed = lax.stop_gradient(primals[0])
    gaps = abs(fixed[:count, None] - fixed[None]).max(2)
    flag = (gaps < 1e-5 * fixed[:count, :1]).sum() > count
    return primals[0], warned_when_used(tangents[0], [*tangents], flag, _EQUAL_RATES, True)
