"""Checks a user's parameters, binds them to a formula, and finds those that have no effect."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import KeyPath, Partial

from spherejax._core.checks import Numbers, as_floats, is_traced, require
from spherejax._core.functions import as_function
from spherejax._core.user_warnings import warn
from spherejax._xla.compiling import jit_unoptimised
from spherejax.distribution.quadrature import evaluate
from spherejax.fit.target import Target
from spherejax.propagators.domain import Propagator
from spherejax.spaces.isotropic import ConstantCurvature

Params = Any  # any pytree of numbers
Family = Callable[[Params, Array, Array, Any], Array]  # of the parameters, θ, τ and the space

_MOST_PARAMETERS = 4096  # the stopping rule takes their Hessian


def bind(f: Family, params: Params) -> Propagator:
    """`f` with its parameters, as a pytree that computes in the float type of its arguments."""
    return Partial(_call, as_function("f", f), params)


def _call(
    f: Family, params: Params, theta: Numbers, tau: Numbers, space: ConstantCurvature
) -> Array:
    theta, tau = as_floats(theta=theta, tau=tau)
    return f(jax.tree.map(lambda leaf: jnp.asarray(leaf, theta.dtype), params), theta, tau, space)


def as_doubles(name: str, value: Numbers) -> Any:
    """Convert to finite NumPy float64, which keeps its precision whether or not x64 is on."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced: a fit is already jitted, so call it directly")
    with jax.enable_x64(True):
        array = np.array(as_floats(**{name: value})[0], np.float64)
    require(name, array, np.isfinite, "finite")
    return array[()]


def as_params(params: Params) -> Params:
    """Convert each leaf to float64, and check the total number of parameters."""
    params = jax.tree.map_with_path(lambda path, leaf: as_doubles(_name(path), leaf), params)
    count = sum(leaf.size for leaf in jax.tree.leaves(params))
    if not 1 <= count <= _MOST_PARAMETERS:
        raise ValueError(f"params must hold from 1 to {_MOST_PARAMETERS} numbers, got {count}")
    return params


def active_entries(
    f: Family, params: Params, target: Target, space: ConstantCurvature, sees_scale: bool
) -> np.ndarray:
    """A mask of the flattened parameters on which the loss depends.

    An array with no effect at all is an error, and single entries with none are a warning.
    `sees_scale` says whether the loss depends on the propagator's normalisation.
    """
    rng = np.random.default_rng(0)
    probe = rng.normal(size=target.theta.shape)

    def jitter(leaf: np.ndarray) -> np.ndarray:
        return leaf + 0.01 * np.where(leaf == 0, 1, leaf) * rng.normal(size=leaf.shape)

    # At a start such as a = 0 in a·b, the derivative in b is 0, so test two nearby points too.
    points = params, jax.tree.map(jitter, params), jax.tree.map(jitter, params)
    active = np.any([_has_effect(f, at, target, probe, space, sees_scale) for at in points], 0)
    named = jax.tree.leaves_with_path(params)
    masks = np.split(active, np.cumsum([leaf.size for _, leaf in named])[:-1])
    why = "" if sees_scale else ", or only on a factor of τ alone, which normalising removes"
    for (path, leaf), mask in zip(named, masks, strict=True):
        if mask.size and not mask.any():
            raise ValueError(
                f"{_name(path)} has no effect on the propagator{why}: remove it, "
                "or make f depend on it differentiably"
            )
        if not mask.all():
            first = np.argwhere(~mask.reshape(leaf.shape))[0].tolist()
            warn(
                f"{_name(path)}{first} has no effect on the propagator{why} "
                f"({(~mask).sum()} of {mask.size} entries have none)"
            )
    return active


@partial(jit_unoptimised, static_argnums=5)
def _has_effect(
    f: Family,
    params: Params,
    target: Target,
    probe: Array,
    space: ConstantCurvature,
    sees_scale: bool,
) -> Array:
    """Whether a random weighted sum of the log density has a derivative in each entry."""
    flat, unravel = ravel_pytree(params)

    def log_densities(x: Array) -> Array:
        return jax.vmap(lambda p: evaluate(bind(f, unravel(x)), p.theta, p.tau, space))(target)

    masses = jnp.exp(target.log_masses)
    # Weights that sum to zero at each τ cancel a factor of τ alone, up to rounding.
    centred = probe if sees_scale else probe - (masses * probe).sum(-1, keepdims=True)
    weights = masses * jnp.stack([centred, abs(probe)])
    derivative, typical_size = abs(jax.vmap(jax.vjp(log_densities, flat)[1])(weights)[0])
    return ~(derivative <= 1e-13 * typical_size)


def _name(path: KeyPath) -> str:
    return "params" + jax.tree_util.keystr(path)


def by_name(params: Params) -> dict[str, np.ndarray]:
    """The leaves of `params`, keyed by their paths, such as "layer/weights"."""
    leaves = jax.tree.leaves_with_path(params)
    named = {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}
    if len(named) < len(leaves):
        raise ValueError('two entries of params have one name: use keys without "/"')
    return named
