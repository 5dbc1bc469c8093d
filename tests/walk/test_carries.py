"""Walkers with a state of their own, against matrix exponentials and closed forms."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trimesh
from scipy.linalg import expm

import spherejax as sj

from support import OCTAHEDRON, ROOT, UNCHECKED, finished, python, standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
KEY, NORTH, SOUTH, N = jax.random.key(27), [0, 0, 1], [0, 0, -1], 40_000
RATES, FACTORS = np.array([[-2.0, 2], [1, -1]]), np.array([1, 0.1])
CHAIN, HEMISPHERE = sj.carries.switching(RATES), sj.Cap(SOUTH, np.pi / 2)
slow = partial(pytest.param, marks=pytest.mark.slow)


def by_state(values):
    return lambda x, *, carry: jnp.array(values)[carry]


def swimmer(speed=2.0, turning=1.0, start=(1, 0, 0)):
    heading = sj.carries.heading(turning, start)
    return {"carry": heading, "drift": lambda x, elapsed, *, carry: speed * carry}


def swimmers_means(tau, speed=2.0, turning=1.0):
    """⟨z⟩ and ⟨x⟩ of the position, and of the heading, from the pole towards x."""
    return expm(tau * np.array([[-1, speed], [-speed, -(1 + turning) / 2]])).ravel()


def flip(walker):
    chance = jnp.array([2.0, 1.0])[walker.carry] * walker.duration
    return jnp.where(jax.random.uniform(walker.key) < chance, 1 - walker.carry, walker.carry)


SWITCHING = {"carry": CHAIN, "diffusivity": by_state(FACTORS)}
SWITCHED_HEIGHT = expm(RATES - np.diag(FACTORS))[0].sum()


def test_switching_at_the_chosen_steps(dtype):
    run = sj.simulate(KEY, NORTH, 1.0, n_walkers=N, **SWITCHING)
    assert pytest.approx(0.576090, abs=1e-6) == SWITCHED_HEIGHT and run.n_steps < 30
    assert standard_errors(run.positions[:, 2], SWITCHED_HEIGHT) < 3.5
    assert standard_errors(run.carry, expm(RATES)[0, 1]) < 3.5
    with pytest.warns(UserWarning, match="the change of diffusivity with the carry"):
        sj.simulate(KEY, NORTH, 1.0, 2, n_walkers=N, **SWITCHING)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("walk", "exact"), [(SWITCHING, SWITCHED_HEIGHT), (swimmer(), swimmers_means(1.0)[0])]
)
def test_the_weak_order_is_two(walk, exact):
    walk = walk | {"n_walkers": 8_000_000, "observe": lambda w: w.x[2], "keep": "none"} | UNCHECKED
    coarse, fine = (sj.simulate(KEY, NORTH, 1.0, n, **walk).mean[-1] - exact for n in (3, 6))
    assert 3 < coarse / fine < 5.5 and abs(fine) > 1e-3


@pytest.mark.parametrize("count", [3, slow(7)])
def test_a_chain_is_exact_over_any_duration(count):
    rates = np.random.default_rng(count).exponential(size=(count, count)) * (1 - np.eye(count))
    rates[0, 1], start = 3e4, np.arange(count) / np.arange(count).sum()
    generator, chain = rates - np.diag(rates.sum(1)), sj.carries.switching(rates, start)
    times = np.array([1e-5, 0.3, 40])
    run = sj.simulate(
        KEY, NORTH, times, n_walkers=N, carry=chain, observe=lambda w: w.carry == np.arange(count)
    )
    exact = np.array([start @ expm(t * generator) for t in (0, *times)])
    assert run.n_steps == 1
    assert (abs(run.mean - exact) <= 4 * np.sqrt(exact * (1 - exact) / N) + 2 / N).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "diffusivity",
    [
        lambda carry: jnp.array(FACTORS)[carry],
        lambda carry, x: jnp.array(FACTORS)[carry],
        jax.jit(by_state(FACTORS)),
        lambda x, carry: jax.lax.cond(carry == 0, lambda _: 1.0, lambda _: 0.1, x),
    ],
    ids=["alone", "first", "jitted", "in a branch"],
)
def test_a_function_may_take_the_carry_in_any_way(diffusivity):
    def stepped(function):
        stepper = sj.Stepper(carry=CHAIN, diffusivity=function)
        return stepper.step(KEY, stepper.init(np.tile(NORTH, (8, 1))), 0.5).x

    np.testing.assert_allclose(stepped(diffusivity), stepped(by_state(FACTORS)), atol=1e-6)


@pytest.mark.slow
def test_traced_rates_give_the_same_walk_or_nan():
    @jax.jit
    def walk(rates, start):
        chain = sj.carries.switching(rates, start)
        return sj.simulate(
            KEY, NORTH, 1.0, 4, n_walkers=1000, **SWITCHING | {"carry": chain}
        ).positions

    plain = sj.simulate(KEY, NORTH, 1.0, 4, n_walkers=1000, **SWITCHING, **UNCHECKED).positions
    assert np.isclose(walk(RATES, 0), plain, atol=1e-5).mean() > 0.995
    assert np.isnan(walk(-RATES, 0)).all() and np.isnan(walk(RATES, 2)).all()


@pytest.mark.slow
@pytest.mark.parametrize("decay", [by_state([0.0, 3.0]), 1.5], ids=["by state", "constant"])
def test_decay_and_the_state_in_which_walkers_end(decay):
    rates = np.array([0.0, 3.0]) if callable(decay) else np.full(2, decay)
    run = sj.simulate(KEY, NORTH, 1.0, n_walkers=N, carry=CHAIN, decay=decay)
    losing, is_alive = RATES - np.diag(rates), np.isinf(run.hit_times)
    removed = np.linalg.solve(losing.T, expm(losing)[0] - [1, 0]) * rates
    assert standard_errors(is_alive & (run.carry == 1), expm(losing)[0, 1]) < 3.5
    assert standard_errors(~is_alive & (run.carry == 1), removed[1]) < 3.5


def gated_time():
    """From the pole to the equator, which binds only the state 1 and reflects the state 0.

    The mean over the states is 2·log(1 + z) + c. Their difference is P_ν(z), with ν(ν + 1) = −6.
    """
    import mpmath as mp

    def mode(z):
        return mp.legenp(-0.5 + 1j * mp.sqrt(5.75), 0, z).real

    weight = -2 / (2 / 3 * mp.diff(mode, 0))
    return float(2 * mp.log(2) + weight * (mode(0) / 3 + 2 / 3 * mode(1)))


@pytest.mark.slow
@pytest.mark.parametrize("carry", [CHAIN, (0, flip)], ids=["switching", "the user's"])
def test_a_receptor_binds_only_one_form(carry):
    receptors = [sj.Reactive(HEMISPHERE, lambda carry: jnp.where(carry == 1, jnp.inf, 0))]
    hits = sj.first_passage(KEY, NORTH, receptors, n_walkers=20_000, carry=carry, tolerance=0.01)
    assert abs(hits.mean - gated_time()) < 3.5 * hits.stderr + 0.01 < 0.1
    assert (hits.carry == 1).all() and gated_time() > 2 * np.log(2) + 0.4


@pytest.mark.slow
def test_each_receptor_binds_its_own_form():
    poles = sj.Reactive(sj.Cap([NORTH, SOUTH], 0.7), lambda x, carry: 5.0 * (carry == np.arange(2)))
    run = sj.simulate(KEY, [1, 0, 0], 2.0, n_walkers=2000, carry=CHAIN, absorb=poles)
    bound = np.asarray(run.hit_region) >= 0
    assert (run.hit_region == run.carry)[bound].all() and 0.2 < run.carry[bound].mean() < 0.8


@pytest.mark.slow
def test_steps_beside_a_small_target_suit_the_fastest_state():
    """Both states see the same target, so the time spent in each adds up to the free walk's."""

    def update(walker):
        return walker.carry + walker.duration

    target, start = sj.Cap(SOUTH, 0.02), sj.carries.switching([[0, 1], [1, 0]], [0.5, 0.5])
    walk = {"n_walkers": 8000, "tolerance": 0.01}
    hits = sj.first_passage(
        KEY, NORTH, target, carry=start, diffusivity=by_state([0.1, 1.9]), **walk
    )
    assert abs(hits.mean + 4 * np.log(np.sin(0.01)) - 0.45) < 3.5 * hits.stderr + 0.1
    assert standard_errors(hits.carry, 0.95) < 4  # each arrives in proportion to its diffusivity
    clocks = sj.first_passage(KEY, NORTH, HEMISPHERE, carry=(0.0, update), n_walkers=100)
    np.testing.assert_allclose(clocks.carry, clocks.times, rtol=1e-4)


BALL = trimesh.creation.icosphere(4)
# A face's normal says nothing of the side, since every other one is wound backwards.
UNORIENTED = np.where(np.arange(len(BALL.faces))[:, None] % 2, BALL.faces, BALL.faces[:, ::-1])


@pytest.mark.parametrize(
    "space",
    [
        lambda: sj.Sphere(2),
        slow(lambda: sj.ImplicitSurface(lambda x: x @ x - 1)),
        slow(lambda: sj.Mesh(BALL.vertices, UNORIENTED)),
    ],
    ids=["sphere", "implicit", "mesh"],
)
def test_a_swimmer(space):
    space = space()
    run = sj.simulate(KEY, space.project(NORTH), 1.0, space=space, n_walkers=N, **swimmer())
    found = np.c_[run.positions[:, ::-2], run.carry[:, ::-2]]
    assert (standard_errors(found, swimmers_means(1.0)) < 4).all()
    np.testing.assert_allclose(np.linalg.norm(run.carry, axis=1), 1, atol=1e-5)


@pytest.mark.slow
def test_a_heading_in_the_hyperbolic_plane(x64):
    """⟨x⟩ and ⟨n⟩ evolve as on the sphere, with the sign of the curvature reversed."""
    space, walk = sj.Hyperbolic(2), swimmer(1.0, 2.0, [0, 1, 0])
    run = sj.simulate(KEY, space.origin, 0.5, space=space, n_walkers=N, **walk)
    exact = expm(0.5 * np.array([[1, 1], [1, -0.5]])).ravel()
    assert (standard_errors(np.c_[run.positions[:, :2], run.carry[:, :2]], exact) < 4).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["reflect", "reactive", "edge"])
def test_a_wall_mirrors_the_heading(kind):
    """By the method of images, y·n_y beside a mirror at y = 0 is what it is in the open plane."""
    square = np.array([[-30, 0, 0], [30, 0, 0], [30, 30, 0], [-30, 30, 0.0]])
    walls = {
        "reflect": {"reflect": lambda x: x[1]},
        "reactive": {"absorb": sj.Reactive(lambda x: x[1], 0)},
        "edge": {"space": sj.Mesh(square, [[0, 1, 2], [0, 2, 3]])},
    }
    walk = {"space": sj.ImplicitSurface(lambda x: x[2])} | walls[kind] | UNCHECKED
    run = sj.simulate(KEY, [0, 1e-3, 0], 1.0, 32, n_walkers=N, **walk, **swimmer(3.0, 2.0, None))
    y, heading = np.asarray(run.positions[:, 1]), np.asarray(run.carry[:, 1])
    assert standard_errors(y * heading, 1.5 * (1 - np.exp(-1))) < 4
    assert standard_errors(y**2, 1 + 9 * np.exp(-1)) < 4 and y.min() >= 0


@pytest.mark.slow
def test_a_reactive_wall_binds_walkers_with_a_heading_at_its_rate():
    """The drift is too slow to matter, and only makes the step take a swimmer's form."""
    walk = {"n_walkers": N, "tolerance": 3e-3, **swimmer(1e-3)}
    hits = sj.first_passage(KEY, NORTH, sj.Reactive(sj.Cap(SOUTH, 0.5), 3.0), **walk)
    exact = -4 * np.log(np.sin(0.25)) + 2 / 3 / np.tan(0.25)
    assert abs(hits.mean - exact) < 3.5 * hits.stderr < 0.02 * exact


@pytest.mark.slow
def test_a_heading_is_unfolded_across_sharp_edges():
    """On a flat sheet that is folded in a zigzag, its angle to the folds never changes."""
    x, y = np.meshgrid(np.arange(-20, 21), [-9, 9], indexing="ij")
    index = np.arange(x.size).reshape(x.shape)
    quads = np.c_[index[:-1, 0], index[1:, 0], index[1:, 1], index[:-1, 1]]
    sheet = sj.Mesh(np.c_[0.1 * x.ravel(), y.ravel(), 0.3 * (x.ravel() % 2)], quads)
    carry, walk = sj.carries.heading(0, [0.2, 0.5, 0.6]), {"space": sheet, "n_walkers": 1000}
    run = sj.simulate(KEY, [0.05, 0, 0.15], 1.0, 2, carry=carry, **walk, **UNCHECKED)
    unfolded = [0.2, 0.5, 0.6] / np.sqrt(0.65)
    np.testing.assert_allclose(run.carry[:, :2], np.tile(unfolded[:2], (1000, 1)), atol=1e-4)
    assert 0.3 < (run.carry[:, 2] > 0).mean() < 0.7


def test_each_walker_and_step_has_its_own_key():
    def add(walker):
        return walker.carry + jax.random.normal(walker.key)

    walk = partial(sj.simulate, KEY, NORTH, 1.0, 3, n_walkers=N)
    run = walk(carry=(lambda walker: jax.random.normal(walker.key), add))
    assert standard_errors(run.carry**2, 4) < 4
    assert (standard_errors(run.carry[:, None] * run.positions, 0) < 4).all()
    np.testing.assert_allclose(run.positions, walk().positions, atol=1e-6)


@pytest.mark.slow
def test_a_users_own_chain_acts_on_the_motion():
    run = sj.simulate(KEY, NORTH, 1.0, n_walkers=N, **SWITCHING | {"carry": (0, flip)})
    assert standard_errors(run.positions[:, 2], SWITCHED_HEIGHT) < 3.5
    clock = {"carry": (0.0, lambda w: w.carry + 250 * w.duration), "space": sj.Angles(1)}
    with pytest.warns(UserWarning, match="the change of the force with the carry"):
        sj.simulate(KEY, [0], 0.05, 10, drift=lambda x, carry: 300 * jnp.cos(carry)[None], **clock)


BOTH = {
    "carry": {"state": CHAIN, "heading": sj.carries.heading(1.0)},
    "drift": lambda x, carry: 2.0 * carry["state"] * carry["heading"],
    "potential": lambda x, elapsed, carry: elapsed * carry["state"] * x[0],
}
USERS = SWITCHING | {"carry": (0, flip)}


@pytest.mark.parametrize(
    ("walk", "exact"),
    [
        (SWITCHING, SWITCHED_HEIGHT),
        slow(USERS, SWITCHED_HEIGHT),
        slow(swimmer(), swimmers_means(1)[0]),
    ],
    ids=["switching", "the user's", "heading"],
)
def test_the_stepper(walk, exact):
    @jax.jit
    def walked(stepper, state):
        keys = jax.random.split(KEY, 40)
        return jax.lax.scan(lambda now, key: (stepper.step(key, now, 1 / 40), None), state, keys)[0]

    stepper = sj.Stepper(**walk)
    state = walked(stepper, stepper.init(np.tile(NORTH, (100, 100, 1))))
    assert state.carry.shape[:2] == (100, 100)
    assert standard_errors(state.x[..., 2].ravel(), exact) < 3.5


class Killed(BaseException):
    pass


def kill(done):
    raise Killed


@pytest.mark.slow
@pytest.mark.parametrize("walk", [BOTH, USERS], ids=["both kinds", "the user's"])
def test_one_key_gives_one_walk_through_checkpoints(walk, tmp_path, small_chunks):
    walk = walk | {"absorb": sj.Cap([1, 0, 0], 1.2), "n_walkers": 32} | UNCHECKED
    call = partial(sj.simulate, KEY, NORTH, 1.0, 4, **walk)
    checkpoint = sj.Checkpoint(tmp_path / "walk.npz", 0)
    for _ in range(3):
        with pytest.raises(Killed):
            call(checkpoint=checkpoint, progress=kill)
    other = sj.carries.switching(2 * RATES)
    changed = (
        {"carry": BOTH["carry"] | {"state": other}}
        if "drift" in walk
        else {"diffusivity": by_state([1, 0.2])}
    )
    with pytest.raises(ValueError, match=next(iter(changed))):
        call(checkpoint=checkpoint, **changed)
    run, whole = call(checkpoint=checkpoint), call(block_size=8)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), run, whole)


@pytest.mark.slow
def test_a_passage_with_a_carry_is_saved_and_resumed(tmp_path):
    walk = {"n_walkers": 300, "tolerance": 0.03, **BOTH | {"potential": None}}
    call = partial(sj.first_passage, KEY, NORTH, HEMISPHERE, **walk)
    hits = call(checkpoint=tmp_path / "state.npz")
    hits.save(tmp_path / "hits.npz")
    for again in call(checkpoint=tmp_path / "state.npz"), sj.Hits.load(tmp_path / "hits.npz"):
        jax.tree.map(np.testing.assert_array_equal, hits.carry, again.carry)
    np.testing.assert_allclose((hits.carry["heading"] * hits.positions).sum(1), 0, atol=1e-5)
    assert hits.carry["heading"][:, 0].std() > 0.3


def check_two_devices():
    """Run in a process that has two devices."""
    walk = partial(sj.simulate, KEY, NORTH, 1.0, 4, n_walkers=101, **UNCHECKED)
    for options in BOTH, USERS:
        runs = (walk(**options, devices=jax.devices()[:count]) for count in (1, 2))
        jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), *runs)
    stepper, mesh = sj.Stepper(**BOTH), jax.make_mesh((2,), ("batch",))
    x0, rows = np.tile(np.float32(NORTH), (64, 1)), jax.sharding.PartitionSpec("batch")
    expected = stepper.step(KEY, stepper.init(x0), 0.1)
    with jax.set_mesh(mesh):
        found = jax.jit(lambda x: stepper.step(KEY, stepper.init(x), 0.1))(jax.device_put(x0, rows))
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), found, expected)


@pytest.mark.slow
def test_one_key_gives_one_walk_on_two_devices():
    code = "from walk.test_carries import *; check_two_devices()"
    finished(python("-c", code, devices=2, cwd=ROOT / "tests"))


def test_carries_can_be_pickled():
    again = pickle.loads(pickle.dumps(BOTH["carry"]))
    jax.tree.map(np.testing.assert_array_equal, again, BOTH["carry"])


def walk_with(**options):
    return lambda: sj.simulate(KEY, options.pop("x0", NORTH), 0.1, 2, **options, **UNCHECKED)


def stepped_from(carry):
    stepper = sj.Stepper(carry=CHAIN)
    return stepper.step(KEY, stepper.init(NORTH)._replace(carry=carry), 0.1)


THREE = sj.carries.switching(1 - np.eye(3))
REFUSED = {
    "not negative, got -1": lambda: sj.carries.switching([[0, -1], [1, 0]]),
    "diagonal of rates": lambda: sj.carries.switching([[0.9, 0.1], [0.2, 0.8]]),
    "square matrix": lambda: sj.carries.switching([1, 2]),
    "start must be from 0 to 1": lambda: sj.carries.switching(RATES, 2),
    "sum of start": lambda: sj.carries.switching(RATES, [0.5, 0.6]),
    "turning must be": lambda: sj.carries.heading(-1),
    "two dimensions": walk_with(x0=[0, 0, 0, 1], space=sj.Sphere(3), **swimmer()),
    "must have a tangent part": lambda: sj.simulate(KEY, NORTH, 0.1, **swimmer(start=NORTH)),
    r"where carry is \(1, 2\)": walk_with(
        carry=(CHAIN, THREE), diffusivity=lambda carry: jnp.ones(5)[3 * carry[0] + carry[1]]
    ),
    r"jnp.array\(values\)": walk_with(carry=CHAIN, diffusivity=lambda carry: FACTORS[carry]),
    "past the end of an array where carry is 2": walk_with(
        carry=THREE, diffusivity=by_state(FACTORS)
    ),
    "diffusivity must be positive": walk_with(carry=CHAIN, diffusivity=by_state([1, 0.0])),
    "rate must be 0 or more": walk_with(
        carry=CHAIN, absorb=sj.Reactive(HEMISPHERE, by_state([1, -1]))
    ),
    "not on the point": walk_with(
        carry=CHAIN, absorb=sj.Reactive(HEMISPHERE, lambda x, carry: x[0])
    ),
    "no carry to give it": walk_with(diffusivity=by_state(FACTORS)),
    "not both": walk_with(carry=(CHAIN, flip)),
    "index from 0 to 1": lambda: stepped_from(2),
    "not the carry of this stepper": lambda: stepped_from(None),
    "takes no carry": lambda: sj.solve.rates(1, space=sj.Mesh(*OCTAHEDRON), carry=CHAIN),
    "sj.solve takes none": lambda: sj.solve.rates(1, diffusivity=by_state(FACTORS)),
    "cannot be differentiated with sj.carries": lambda: jax.grad(
        lambda tau: sj.simulate(KEY, NORTH, tau, 2, **SWITCHING).positions.sum()
    )(0.1),
    "no derivative in the rates": lambda: jax.grad(lambda r: sj.carries.switching(r).rate)(RATES),
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_input_gets_one_clear_line(words):
    with pytest.raises((ValueError, TypeError), match=words) as caught:
        REFUSED[words]()
    assert "\n" not in str(caught.value)


def test_a_parameter_that_is_meant_for_the_carry_but_has_another_name_gets_a_warning():
    chain = sj.carries.switching([[0, 1], [1, 0]])
    with pytest.warns(UserWarning, match="named state.*name it carry"):
        sj.Stepper(carry=chain, potential=lambda x, state: state * x[2]).init([0, 0, 1.0])
