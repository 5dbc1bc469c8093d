"""`sj.Stepper` in loops of the user's own, against closed forms."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import spherejax as sj

import pickled_functions
from support import compilations, near_points, standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

KEY, N = jax.random.key(0), 20_000
POLE = np.tile(np.float32([0, 0, 1]), (N, 1))
FEW = near_points(sj.Sphere(), 6, np.float32)
SOUTH = sj.Cap([0, 0, -1], np.pi / 2)
slow = partial(pytest.param, marks=pytest.mark.slow)


def walked(stepper, x0, tau, n_steps, velocity=lambda x: None):
    def step(state, key):
        return stepper.step(key, state, tau, velocity(state.x)), None

    return jax.lax.scan(step, stepper.init(x0), jax.random.split(KEY, n_steps))[0]


def test_a_free_step_is_exact_for_any_time_and_each_walker_may_have_its_own(dtype):
    stepper, times = sj.Stepper(), dtype([0, 0.01, 0.7, 3.0])
    start = stepper.init(POLE.astype(dtype).reshape(4, -1, 3))
    each = stepper.step(KEY, start, times[:, None])
    assert each.x.dtype == each.time.dtype == dtype and np.asarray(each.alive).all()
    x, time = np.asarray(each.x), np.asarray(each.time)
    assert (x[0] == [0, 0, 1]).all() and (time == times[:, None]).all()
    assert standard_errors(x[1:, :, 2].T, np.exp(-times[1:])).max() < 4
    # A τ that is known reads another table, and has to give the same draws.
    np.testing.assert_allclose(np.asarray(stepper.step(KEY, start, 0.7).x)[2], x[2], atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("space", [sj.Sphere(5), sj.Hyperbolic(2), sj.Rotations(), sj.Angles(2)])
def test_other_spaces_have_their_exact_moment(space):
    x0 = np.tile(space.origin, (N, 1))
    x = np.asarray(jax.jit(lambda tau: walked(sj.Stepper(space), x0, tau, 2).x)(0.3))
    found, expected = {
        sj.Sphere: (x[:, -1], np.exp(-1.5)),
        sj.Hyperbolic: (x[:, 0], np.exp(0.6)),
        sj.Rotations: (4 * x[:, -1] ** 2 - 1, 3 * np.exp(-0.6)),
        sj.Angles: (np.cos(x).prod(1), np.exp(-0.6)),
    }[type(space)]
    assert standard_errors(found, expected) < 4 < standard_errors(found, 1.1 * expected)


@pytest.mark.optimised
def test_walkers_that_align_reach_the_mean_field_solution():
    """Each feels the potential −J·x·⟨x⟩, so the order solves m = coth(Jm) − 1/(Jm)."""
    state = walked(sj.Stepper(), POLE, 0.02, 300, lambda x: 6 / 2 * x.mean(0))
    order = optimize.brentq(lambda m: 1 / np.tanh(6 * m) - 1 / (6 * m) - m, 0.1, 1)
    assert np.linalg.norm(np.asarray(state.x).mean(0)) == pytest.approx(order, abs=0.012)
    np.testing.assert_allclose(state.time, 6, rtol=1e-5)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("absorb", "expected"),
    [(SOUTH, 2 * np.log(2)), slow(sj.Reactive(SOUTH, 4.0), 2 * np.log(2) + 0.5)],
    ids=["trap", "reactive"],
)
def test_an_absorbed_walker_keeps_the_time_and_place_of_its_hit(absorb, expected):
    state = jax.device_get(walked(sj.Stepper(absorb=absorb), POLE, 0.1, 300))
    assert not state.alive.any() and abs(state.x[:, 2]).max() < 1e-3
    # Times that were rounded to the end of a step would be 0.05 too long.
    assert standard_errors(state.time, expected) < 3 < standard_errors(state.time + 0.05, expected)


@pytest.mark.slow
def test_forces_a_wall_and_a_varying_diffusivity_keep_the_boltzmann_law():
    forces = {"potential": lambda x: -2 * x[2], "diffusivity": lambda x: 1 + x[0] / 2}
    x = np.asarray(walked(sj.Stepper(reflect=SOUTH, **forces), POLE, 0.02, 200).x)
    assert x[:, 2].min() > -1e-6
    assert standard_errors(x[:, ::2], [0, 1 / -np.expm1(-2) - 0.5]).max() < 4


@pytest.mark.slow
def test_a_drift_is_told_the_time_and_adds_to_the_velocity():
    stepper = sj.Stepper(sj.Angles(1), drift=lambda x, t: t[None])
    x = np.asarray(walked(stepper, np.zeros((N, 1)), 0.25, 4, lambda x: [0.25]).x)[:, 0]
    assert standard_errors(np.sin(x), np.exp(-0.5) * np.sin(0.75)) < 4


@pytest.mark.slow
def test_a_velocity_of_rotations_is_in_the_body_frame():
    space, v = sj.Rotations(), np.float32([0.3, -0.2, 0.1])
    x0, stepper = near_points(space, 6, np.float32), sj.Stepper(space)
    state = stepper.step(KEY, stepper.init(x0), 1e-8, 1e8 * v)
    np.testing.assert_allclose(state.x, space.exp(x0, v), atol=2e-3)


@pytest.mark.slow
def test_surfaces_and_meshes():
    torus = sj.surfaces.torus(2, 1)
    x = np.asarray(walked(sj.Stepper(torus), np.tile(torus.origin, (N, 1)), 0.125, 8).x)
    run = sj.simulate(KEY, torus.origin, 1, 8, space=torus, n_walkers=N)
    assert standard_errors(x - np.asarray(run.positions), 0).max() < 4

    square = sj.Mesh([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [[0, 1, 2, 3]])
    stepper = sj.Stepper(square)
    state = walked(stepper, 0 * POLE, 0.05, 4)
    assert (
        standard_errors(np.cos(np.pi * np.asarray(state.x)[:, :2]), np.exp(-0.1 * np.pi**2)).max()
        < 4
    )
    with pytest.raises(ValueError, match="take all three from init"):
        stepper.step(KEY, state._replace(x=state.x / 2), 0.05)


def test_gradients_in_a_parameter_and_in_tau():
    def height(strength, tau):
        stepper = sj.Stepper(sj.Angles(1), potential=lambda x: -strength * jnp.cos(x[0]))
        return jnp.cos(walked(stepper, np.zeros((N, 1), np.float32), tau, 60).x).mean()

    slopes = jax.jit(jax.grad(height, (0, 1)))
    ratio = special.i1(3) / special.i0(3)
    assert slopes(3.0, 0.1)[0] == pytest.approx(1 - ratio / 3 - ratio**2, rel=0.1)
    assert slopes(0.0, 0.01)[1] == pytest.approx(-30 * np.exp(-0.3), rel=0.04)


@pytest.mark.parametrize("region", ["absorb", "reflect"])
def test_a_gradient_that_would_be_biased_is_refused(region):
    stepper = sj.Stepper(**{region: SOUTH})

    def height(speed):
        return stepper.step(KEY, stepper.init(POLE[:6]), 0.1, speed * FEW).x.sum()

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(height), 1.0)


def test_it_is_a_pytree_and_maps_over_keys_and_numbers():
    @jax.jit
    def end(stepper, key):
        return stepper.step(key, stepper.init(FEW), 0.1).x

    def field(strength):
        return sj.Stepper(potential=jax.tree_util.Partial(jnp.dot, strength * FEW[0]))

    keys, strengths = jax.random.split(KEY, 2), np.float32([1, 5])
    first, later = end(field(strengths[0]), keys[0]), []
    assert compilations(lambda: later.append(end(field(strengths[1]), keys[1]))) == 0
    mapped = jax.jit(jax.vmap(lambda s, key: end(field(s), key)))(strengths, keys)
    np.testing.assert_allclose(mapped, [first, *later], atol=1e-6)
    again = pickle.loads(pickle.dumps(sj.Stepper(potential=pickled_functions.below, absorb=SOUTH)))
    assert again.potential(FEW[0]) == FEW[0, 2] and again.absorb.angle == np.pi / 2


@pytest.mark.parametrize("absorb", [None, slow(sj.Cap([0, 0, -1], 0.01))])
def test_a_bad_traced_value_affects_only_its_own_walker(absorb):
    stepper = sj.Stepper(absorb=absorb)
    x0, tau = (
        FEW * np.float32([[2], [1], [1], [1], [1], [1]]),
        np.float32([1, -1, np.nan, 1e9, 0, 1]),
    )
    x, time, *_ = jax.jit(lambda x0, tau: stepper.step(KEY, stepper.init(x0), tau))(x0, tau)
    assert np.isnan(time).tolist() == [True] * 4 + [False] * 2
    assert np.isnan(x).all(1).tolist() == [True] * 4 + [False] * 2 and np.isfinite(x[4:]).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"tau": -1.0}, "tau must be"),
        ({"tau": np.ones(5)}, r"tau has the shape \(5,\)"),
        ({"velocity": np.ones((6, 2))}, "velocity must have 3 coordinates"),
        ({"velocity": np.ones((2, 6, 3))}, "velocity has the shape"),
        ({"velocity": [0, np.nan, 0]}, "velocity must be finite"),
        ({"state": FEW}, "state must come from init"),
        ({"key": 0}, "key must be"),
    ],
)
def test_bad_arguments_are_named(changes, words):
    stepper = sj.Stepper()
    with pytest.raises((TypeError, ValueError), match=words):
        stepper.step(**{"key": KEY, "state": stepper.init(FEW), "tau": 0.1} | changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"alive": np.ones(6, int)}, "state.alive must hold booleans"),
        ({"alive": np.ones(5, bool)}, "state.alive has the shape"),
        ({"time": np.nan}, "state.time must be finite"),
        ({"x": 2 * FEW}, "state.x holds .* not on Sphere"),
        ({"faces": np.zeros(6, int), "barycentric": FEW}, "state is not one of Sphere"),
    ],
)
def test_a_bad_state_is_named(changes, words):
    stepper = sj.Stepper()
    with pytest.raises((TypeError, ValueError), match=words):
        stepper.step(KEY, stepper.init(FEW)._replace(**changes), 0.1)


@pytest.mark.slow
def test_a_walker_that_is_moved_into_a_region():
    def moved_and_stepped(**region):
        stepper = sj.Stepper(**region)
        return stepper.step(KEY, stepper.init([0, 0, 1])._replace(x=[0.6, 0, -0.8]), 0.01)

    state = moved_and_stepped(absorb=SOUTH)
    assert not state.alive and state.time == 0 and state.x[0] == pytest.approx(0.6)
    for wall in {"reflect": SOUTH}, {"absorb": sj.Reactive(SOUTH, 1.0)}:
        with pytest.raises(ValueError, match=r"state\.x holds .* inside"):
            moved_and_stepped(**wall)


def test_steps_that_are_below_the_rounding_of_the_time_add_up():
    stepper = sj.Stepper()
    state = stepper.init(FEW)._replace(time=np.full(6, 40, np.float32))
    for key in jax.random.split(KEY, 100):
        state = stepper.step(key, state, 1e-6)
    np.testing.assert_allclose(np.asarray(state.time, float) - 40, 1e-4, atol=2e-6)


def test_the_gradient_in_a_velocity_of_zero(x64):
    stepper = sj.Stepper(sj.Angles(1))

    def end(velocity, tau):
        state = stepper.step(KEY, stepper.init([1.0]), tau, velocity)
        return state.x[0] + state.time

    slopes = jax.jit(jax.grad(end, (0, 1)))
    assert slopes(np.zeros(1), 0.1)[0] == pytest.approx(0.1) and slopes(np.zeros(1), 0.0)[1] == 1


def test_bad_problems_and_starts_are_refused():
    with pytest.raises(ValueError, match="potential must return shape"):
        sj.Stepper(potential=lambda x: x)
    with pytest.raises(ValueError, match="not on Sphere"):
        sj.Stepper().init([0, 0, 2])
    with pytest.raises(ValueError, match="inside reflect"):
        sj.Stepper(reflect=SOUTH).init([0, 0, -1])
