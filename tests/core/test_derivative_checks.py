"""The two tools with which a derivative rule finds jumps and says so."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from spherejax._core.dependence import Dependence, dependence
from spherejax._core.tangents import refused_when_used, warned_when_used

SLOPE, JUMP, NONE = Dependence.SLOPE, Dependence.JUMP, Dependence.NONE


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, a: a**2, NONE),
        (lambda x, a: jnp.where(a > 0, x, -x), SLOPE),
        (lambda x, a: jax.nn.relu(abs(x) - a) + jax.nn.softplus(x), SLOPE),
        (lambda x, a: a * (x > 0), JUMP),
        (lambda x, a: jnp.floor(x), JUMP),
        (lambda x, a: jnp.arange(3.0)[x.astype(int)], JUMP),
        (lambda x, a: jnp.where(x > a, x, 0), SLOPE | JUMP),
        (lambda x, a: x % 1, SLOPE | JUMP),
        (lambda x, a: jnp.arctan2(x, a), SLOPE | JUMP),
        (lambda x, a: lax.fori_loop(0, 3, lambda i, y: y * (y > a), x), SLOPE | JUMP),
        (lambda x, a: lax.fori_loop(0, 3, lambda i, y: y * a, x), SLOPE),
        (lambda x, a: lax.cond(x > 0, lambda: a, lambda: -a), JUMP),
    ],
)
def test_dependence_on_the_first_argument(function, expected):
    assert dependence(function, (1.0, 2.0), (True, False)) == expected


@jax.custom_jvp
def three_results(x):
    return 2 * x, 3 * x, 4 * x


@three_results.defjvp
def _rule(primals, tangents):
    (x,), (t,) = primals, tangents
    warned = warned_when_used(3 * t, [t], x > 0, "doubtful", eager=False)
    return three_results(x), (2 * t, warned, refused_when_used(t, [t], "impossible", eager=False))


TRANSFORMS = {
    "grad": lambda f, x: jax.grad(f)(x),
    "jit of grad": lambda f, x: jax.jit(jax.grad(f))(x),
    "grad of jit": lambda f, x: jax.grad(jax.jit(f))(x),
    "jit of jacfwd": lambda f, x: jax.jit(jax.jacfwd(f))(x),
    "vmap of grad": lambda f, x: jax.vmap(jax.grad(f))(jnp.array([-1.0, x]))[1],
    "grad of vmap": lambda f, x: jax.grad(lambda y: jax.vmap(f)(y)[1])(jnp.array([-1.0, x]))[1],
    "grad of scan": lambda f, x: jax.grad(lambda y: lax.map(f, y)[1])(jnp.array([-1.0, x]))[1],
}


@pytest.mark.parametrize("slope", TRANSFORMS.values(), ids=TRANSFORMS)
def test_only_a_tangent_that_is_used_warns_or_refuses(slope):
    assert slope(lambda x: three_results(x)[0], 1.0) == 2
    assert slope(lambda x: three_results(x)[1], -1.0) == 3
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert slope(lambda x: three_results(x)[1], 1.0) == 3
    assert {str(warning.message) for warning in caught} == {"doubtful"}
    with pytest.raises(TypeError, match="impossible"):
        slope(lambda x: three_results(x)[2], 1.0)


def test_plain_forward_mode_gives_nan_for_what_it_cannot_refuse():
    np.testing.assert_array_equal(jax.jacfwd(three_results)(-1.0), [2, 3, np.nan])
