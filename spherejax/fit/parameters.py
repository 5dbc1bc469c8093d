"""A user's parameters: checking them, binding them to a formula, and finding the idle ones."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from spherejax._core.checks import Numbers, as_floats, is_traced, require
from spherejax._core.functions import as_function
from spherejax.distribution.quadrature import evaluate
from spherejax.fit.target import Target, jit_briefly
from spherejax.propagators.domain import Propagator

Family = Callable[[Any, Array, Array, Any], Array]

_MOST_PARAMETERS = 4096  # the stopping rule takes their Hessian


def bind(f: Family, params: Any) -> Propagator:
    """`f` with its parameters, as a pytree that computes in the float type of its arguments."""
    return Partial(_call, as_function("f", f), params)


def _call(f: Family, params: Any, theta: Numbers, tau: Numbers, space: Any) -> Array:
    theta, tau = as_floats(theta=theta, tau=tau)
    return f(jax.tree.map(lambda leaf: jnp.asarray(leaf, theta.dtype), params), theta, tau, space)


def as_doubles(name: str, value: Numbers) -> Any:
    """Finite float64 on the host, which keeps its digits whether or not x64 is on."""
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced: a fit is already jitted, so call it directly")
    with jax.enable_x64(True):
        array = np.array(as_floats(**{name: value})[0], np.float64)
    require(name, array, np.isfinite, "finite")
    return array[()]


def as_params(params: Any) -> Any:
    params = jax.tree.map_with_path(lambda path, leaf: as_doubles(_name(path), leaf), params)
    count = sum(leaf.size for leaf in jax.tree.leaves(params))
    if not 1 <= count <= _MOST_PARAMETERS:
        raise ValueError(f"params must hold from 1 to {_MOST_PARAMETERS} numbers, got {count}")
    return params


def active_entries(f: Family, params: Any, target: Target, space: Any, sees_scale: bool) -> Any:
    """Which flat entries the loss depends on. An idle array is an error, idle entries a warning."""
    random = np.random.default_rng(0)
    probe = random.normal(size=target.theta.shape)

    def jitter(leaf: Any) -> Any:
        return leaf + 0.01 * np.where(leaf == 0, 1, leaf) * random.normal(size=leaf.shape)

    # A start such as a = 0 in a·b hides an effect that any point nearby shows.
    points = params, jax.tree.map(jitter, params), jax.tree.map(jitter, params)
    active = np.any([_has_effect(f, at, target, probe, space, sees_scale) for at in points], 0)
    named = jax.tree.leaves_with_path(params)
    pieces = np.split(active, np.cumsum([leaf.size for _, leaf in named])[:-1])
    why = "" if sees_scale else ", or only on a factor of τ alone, which normalising removes"
    for (path, leaf), piece in zip(named, pieces, strict=True):
        if piece.size and not piece.any():
            raise ValueError(
                f"{_name(path)} has no effect on the propagator{why}: remove it, "
                "or make f depend on it differentiably"
            )
        if not piece.all():
            first = np.argwhere(~piece.reshape(leaf.shape))[0].tolist()
            warnings.warn(
                f"{_name(path)}{first} has no effect on the propagator{why} "
                f"({(~piece).sum()} of {piece.size} entries have none)",
                stacklevel=4,
            )
    return active


@partial(jit_briefly, static_argnums=5)
def _has_effect(
    f: Family, params: Any, target: Target, probe: Array, space: Any, sees_scale: bool
) -> Array:
    """Whether a random weighted sum of the log density has a derivative in each entry."""
    flat, unravel = ravel_pytree(params)

    def log_densities(x: Array) -> Array:
        return jax.vmap(lambda p: evaluate(bind(f, unravel(x)), p.theta, p.tau, space))(target)

    masses = jnp.exp(target.log_masses)
    # Weights that sum to zero at each τ are blind to a factor of τ alone, up to rounding.
    centred = probe if sees_scale else probe - (masses * probe).sum(-1, keepdims=True)
    weights = masses * jnp.stack([centred, abs(probe)])
    seen, size = abs(jax.vmap(jax.vjp(log_densities, flat)[1])(weights)[0])
    return ~(seen <= 1e-13 * size)


def _name(path: Any) -> str:
    return "params" + jax.tree_util.keystr(path)


def by_name(params: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(params)
    named = {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}
    if len(named) < len(leaves):
        raise ValueError('two entries of params have one name: use keys without "/"')
    return named
