"""A user's function is never stale, and its numbers never make it compile again."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import spherejax as sj
from spherejax._core.functions import like, traced

from support import UNCHECKED, compilations

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

KEY, NORTH, X = jax.random.key(0), [0, 0, 1], np.float32([0.3, -0.4, 0.5])
STRENGTH = 0.0


class Config:
    k = 0.0


@dataclasses.dataclass(slots=True)
class Slots:
    k: float = 0.0


class Field:
    def __call__(self, x):
        return STRENGTH * x[0]


MODULE, SLOTS, MATRIX = types.ModuleType("config"), Slots(), np.zeros((300, 300), np.float32)
PARAMS = {"params": {"mlp": {"dense": {"kernel": None}}}}


def set_everywhere(value):
    global STRENGTH
    STRENGTH = Config.k = MODULE.k = SLOTS.k = MATRIX[0, 0] = value
    PARAMS["params"]["mlp"]["dense"]["kernel"] = jnp.asarray(np.float32([value, 0, 0]))


def through_a_list(x):
    layers = []
    layers.append(STRENGTH * x[0])
    return layers[-1]


@jax.custom_jvp
def forward_rule(x):
    return x


@jax.custom_vjp
def backward_rule(x):
    return x


@jax.custom_jvp
def calls_a_rule(x):
    return x**2 / 2


forward_rule.defjvp(lambda primals, tangents: (primals[0], STRENGTH * tangents[0]))
backward_rule.defvjp(lambda x: (x, None), lambda _, cotangent: (STRENGTH * cotangent,))
calls_a_rule.defjvp(lambda x, dx: (calls_a_rule(*x), forward_rule(*x) * dx[0]))


def named_body(total):
    return STRENGTH * total


force = jax.grad(lambda x: STRENGTH * x[0] ** 2 / 2)

# Each has the slope STRENGTH in x[0].
READS_A_NUMBER = {
    "global": lambda x: STRENGTH * x[0],
    "whole number": lambda x: int(STRENGTH) * x[0],
    "jnp.append": lambda x: jnp.append(jnp.array([STRENGTH, 0]), 0.0) @ x,
    "list": through_a_list,
    "jax.grad": lambda x: force(x)[0],
    "class": lambda x: Config.k * x[0],
    "module": lambda x: MODULE.k * x[0],
    "slots": lambda x: SLOTS.k * x[0],
    "__call__": Field(),
    "array in place": lambda x: jnp.asarray(MATRIX)[0, :3] @ x,
    "nested params": lambda x: PARAMS["params"]["mlp"]["dense"]["kernel"] @ x,
    "where": lambda x: jnp.where(x[1] < 0, STRENGTH, 0) * x[0],
    "beside JAX's rules": lambda x: STRENGTH * jax.nn.relu(x[0]) + jax.nn.softplus(x[1]),
}
HIDES_A_NUMBER = {
    "branch": lambda x: lax.cond(x[1] < 0, lambda: STRENGTH * x[0], lambda: x[0]),
    "loop": lambda x: lax.fori_loop(0, 2, lambda _, total: total + STRENGTH / 2 * x[0], 0.0),
    "named branch": lambda x: lax.cond(x[1] < 0, named_body, jnp.sin, x[0]) + jax.nn.softplus(x[1]),
    "piecewise": lambda x: jnp.piecewise(x[0], [x[1] < 0], [named_body, 0]),
    "checkpoint": lambda x: jax.checkpoint(named_body)(x[0]),
    "fresh jit": lambda x: jax.jit(lambda y: np.float32([STRENGTH, 0, 0]) @ y)(x),
    "forward rule": lambda x: forward_rule(x[0]),
    "backward rule": lambda x: backward_rule(x[0]),
    "rule in a branch": lambda x: lax.cond(x[1] < 0, lambda: forward_rule(x[0]), lambda: x[0]),
}


@jax.jit
def slope(function, x):
    return jax.grad(function)(x)[0]


@pytest.mark.parametrize("name", READS_A_NUMBER | HIDES_A_NUMBER)
def test_a_changed_value_is_seen(name):
    function = (READS_A_NUMBER | HIDES_A_NUMBER)[name]

    def check(value):
        set_everywhere(value)
        assert slope(traced("f", function, like("f4", 3)), X) == pytest.approx(value)

    check(2.0)
    assert compilations(lambda: check(2.0)) == 0
    compiled = compilations(lambda: [check(value) for value in (5.0, 0.0, 1.0)])
    assert compiled == (0 if name in READS_A_NUMBER else 3)


def test_a_rule_that_only_a_second_derivative_runs_is_seen():
    bend = jax.jit(lambda function: jax.grad(jax.grad(function))(1.0))
    for value in 2.0, 5.0:
        set_everywhere(value)
        assert bend(traced("f", calls_a_rule, like("f4"))) == value


def test_other_operations_are_another_program():
    functions = [
        lambda x: x[0] + x[1],
        lambda x: x[0] + x[2],
        lambda x: x[0] - x[1],
        lambda x: x[1] - x[0],
        lambda x: x[0] ** 2,
        lambda x: x[0] ** 3,
        lambda x: x[0] ** 2.0,
        lambda x: x[0] ** 0.5,
        lambda x: x[0] ** 1.7,
        lambda x: 4.0,
    ]
    call = jax.jit(lambda function: function(X))
    found = [call(traced("f", function, like("f4", 3))) for function in functions]
    np.testing.assert_allclose(found, [function(X) for function in functions], rtol=1e-6)


def test_every_function_of_a_walk_is_read_afresh_and_a_sweep_compiles_once():
    def walk(drift=0.0, pull=0.0, edge=-2.0, first=0.0, gain=0.0, weight=0.0):
        return sj.simulate(
            KEY,
            NORTH,
            1e-6,
            1,
            drift=lambda x, t: jnp.array([drift, 0, 0]),
            potential=lambda x: -pull * x[1],
            absorb=lambda x: x[2] - edge,
            carry=(lambda walker: first, lambda walker: walker.carry + gain),
            observe=lambda walker: weight * walker.x[2],
            **UNCHECKED,
        )

    def sweep():
        moved = np.asarray(walk(drift=2e4, pull=6e4).positions)
        np.testing.assert_allclose(moved[0, :2], [0.02, 0.03], atol=4e-3)
        assert np.asarray(walk(edge=2.0).hit_times) == 0
        assert np.asarray(walk(first=2.0, gain=3.0).carry) == 5
        assert np.asarray(walk(weight=7.0).mean)[0] == 7

    assert np.isinf(walk().hit_times)
    assert compilations(sweep) == 0


def test_a_propagator_and_a_surface_are_read_afresh():
    @functools.wraps(sj.propagators.exact)  # so that it looks like one of ours
    def flat(theta, tau, space):
        return -STRENGTH * theta**2 / (2 * tau)

    set_everywhere(1.0)
    ball = sj.ImplicitSurface(lambda x: (x**2).sum() - STRENGTH**2)

    def check(value):
        set_everywhere(value)
        peak, side = np.asarray(sj.log_kernel([0, 0.1], 0.01, propagator=flat))
        assert peak - side == pytest.approx(value / 2, rel=1e-5)
        assert np.asarray(ball.gaussian_curvature([0, 0, value])) == pytest.approx(value**-2)

    check(1.0)
    assert compilations(lambda: check(2.0)) == 0


def test_a_propagator_that_looks_at_all_its_distances_gets_them_together():
    def guarded(theta, tau, space):
        value = -STRENGTH * theta**2 / (2 * tau)
        return value - value.max()

    for value in 1.0, 2.0:
        set_everywhere(value)
        median = sj.radial_cdf(np.sqrt(2e-4 * np.log(2) / value), 1e-4, propagator=guarded)
        assert median == pytest.approx(0.5, abs=1e-3)


def test_a_surface_passed_into_jit_is_the_one_that_was_built():
    def ball(x):
        return (x**2).sum() - STRENGTH**2

    value_at = jax.jit(lambda surface: surface.f(X * 0))
    for value in 1.0, 2.0:
        set_everywhere(value)
        assert value_at(sj.ImplicitSurface(ball)) == -(value**2)
    value_at(sj.surfaces.torus(2, 1))
    assert compilations(lambda: value_at(sj.surfaces.torus(3, 1))) == 0


def test_a_callback_written_as_a_lambda_is_the_same_program():
    def function(x):
        return jax.pure_callback(lambda a: np.sin(a), like("f4", 3), x)

    assert traced("f", function, X).program == traced("f", function, X).program


def test_a_carry_that_is_handed_along_keeps_its_fractions():
    carry = (0, 0), lambda walker: (walker.x[2], walker.carry[0])
    run = sj.simulate(KEY, NORTH, 1, 2, carry=carry, observe=lambda walker: walker.carry)
    assert 0 < abs(run.mean[1][2]) == abs(run.mean[0][1]) < 1


def test_a_program_does_not_keep_the_arrays_that_it_read_alive():
    weights = jnp.asarray(X)
    alive = weakref.ref(weights)
    program = traced("f", lambda x, w=weights: w @ x, X).program
    del weights
    gc.collect()
    assert program.reads(0) and alive() is None
