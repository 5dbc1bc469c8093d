"""A function with a `custom_vjp` works where the library differentiates in forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import spherejax as sj
from spherejax._core.functions import like, traced_array

from support import UNCHECKED

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY, NORTH, X = jax.random.key(0), [0, 0, 1.0], np.float32([0.3, -0.4, 0.5])


def exp_with(backward):
    """As is usual, the forward rule calls the function itself, and saves its result."""
    function = jax.custom_vjp(lambda x: jnp.exp(x))
    function.defvjp(lambda x: (function(x),) * 2, lambda y, g: (backward(y) * g,))
    return function


EXP = exp_with(lambda y: y)


def ball(exp, radius=1.0):
    return sj.ImplicitSurface(lambda x: exp((x**2).sum() / radius**2 - 1) - 1)


def test_the_curvature_of_a_ball():
    assert ball(EXP, 2.0).gaussian_curvature([0, 0, 2.0]) == pytest.approx(1 / 4, 1e-5)


def test_a_rule_may_close_over_an_array():
    axes = np.float32([1, 1, 2])
    form = jax.custom_vjp(lambda x: ((x / axes) ** 2).sum())
    form.defvjp(lambda x: (form(x), x), lambda x, g: (2 * g * x / axes**2,))
    surface = sj.ImplicitSurface(lambda x: form(x) - 1)
    assert surface.gaussian_curvature([0, 0, 2.0]) == pytest.approx(4, 1e-5)  # c²/(a²·b²)


def test_derivatives_follow_the_rule_in_small_and_large_arguments():
    weights = np.linspace(0, 1, 300, dtype=np.float32).reshape(100, 3) / 50

    def slopes(exp, weights):
        f = traced_array("f", lambda x: exp((weights @ x).sum()), like("f4", 3))
        return jax.jvp(f, (X,), (X,))[1]

    doubled, twice = exp_with(lambda y: 2 * y), jax.custom_jvp(jnp.exp)
    twice.defjvps(lambda dx, y, _: 2 * y * dx)
    found, expected = (
        jax.jit(jax.value_and_grad(slopes, 1), static_argnums=0)(f, weights)
        for f in (doubled, twice)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5), found, expected)


def walk(**options):
    return sj.simulate(KEY, NORTH, 0.3, 3, n_walkers=16, **options, **UNCHECKED).positions


def formula(exp, k=1.0):
    return lambda theta, tau, space: k * (1 - exp(theta**2 / 8)) * 4 / tau


USES = {
    "surface": lambda exp: walk(space=ball(exp)),
    "radius": lambda exp: jax.grad(lambda r: ball(exp, r).gaussian_curvature(r * np.eye(3)[2]))(
        2.0
    ),
    "forces": lambda exp: jax.grad(
        lambda k: walk(potential=lambda x: exp(k * x[0]), diffusivity=lambda x: exp(x[1])).sum()
    )(1.0),
    "regions": lambda exp: walk(
        absorb=lambda x: exp(x[0]) - 0.6, reflect=lambda x: exp(x[1]) - 0.7
    ),
    "passage": lambda exp: (
        sj.first_passage(KEY, NORTH, lambda x: exp(x[2]) - 2, n_walkers=16).times
    ),
    "score": lambda exp: sj.score([1, 0, 0], NORTH, 0.5, propagator=formula(exp)),
    "fit": lambda exp: (
        sj.fit.propagator(lambda k, *rest: formula(exp, k)(*rest), 0.5, 0.1, loss="score").params
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", USES)
def test_results_are_those_of_the_plain_function(name):
    np.testing.assert_allclose(USES[name](EXP), USES[name](jnp.exp), rtol=1e-3, atol=1e-4)


def test_a_rule_with_a_loop_keeps_forward_mode():
    def thrice(y):
        return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] + y), (0, 0 * y))[1]

    function = jax.custom_vjp(lambda x: x**2)
    function.defvjp(lambda x: (x**2, x), lambda x, g: (thrice(x) * g,))
    assert jax.jit(jax.hessian(traced_array("f", function, like("f4"))))(1.0) == 3


def test_a_rule_that_cannot_be_differentiated_is_explained():
    opaque = exp_with(lambda y: jax.pure_callback(np.copy, y, y, vmap_method="sequential"))
    with pytest.raises(TypeError, match="derivatives of order 2 of f, but JAX cannot"):
        ball(opaque).gaussian_curvature(NORTH)


@pytest.mark.slow
def test_a_formula_of_whole_arrays_is_told_to_use_a_custom_jvp():
    def shifted(k, theta, tau, space):
        values = formula(EXP, k)(theta, tau, space)
        return values - values.max()

    with pytest.raises(TypeError, match=r"write that rule as a jax\.custom_jvp"):
        sj.fit.propagator(shifted, 0.5, 0.1, loss="score")
