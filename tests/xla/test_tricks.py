"""Each trick that makes code quick, against the plain code that it stands for."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

import spherejax as sj
from spherejax._xla import numpy_backend
from spherejax._xla.compaction import until_done
from spherejax._xla.evaluate import bind
from spherejax._xla.numpy_backend import in_numpy
from spherejax._xla.platforms import in_batches
from spherejax._xla.scalarise import scalarised, with_structural_zeros
from spherejax._xla.tail_tables import interpolate
from spherejax.propagators import heat, table
from spherejax.walk.steppers.lengths import length_table

from support import UNCHECKED, compilations, tolerance

BATCH = 40
POINTS = np.random.default_rng(0).normal(size=(3, BATCH)).astype(np.float32)
MATRIX, TABLE = np.arange(12.0).reshape(4, 3) / 10, np.linspace(0, 1, BATCH)


def each(function):
    return jax.vmap(function, -1, -1)


BATCH_FUNCTIONS = {
    "hessian": each(
        jax.hessian(lambda x: jnp.linalg.norm(x[:2]) * jnp.sin(x[2]) / (2 + x[0] ** 2))
    ),
    "products": each(lambda x: jnp.outer(MATRIX @ x, jnp.cross(x, x[::-1] ** 2)) @ x),
    "pads": each(lambda x: lax.pad(x, 7.0, [(2, -1, 1)]).reshape(2, 3).T.max(0)),
    "branches": each(lambda x: jnp.where(x > 0, jnp.arctan2(x, x[0]), jnp.clip(0 - x, 0.2, 1))),
    "no rule": each(lambda x: jnp.sort(x).cumsum() + x[jnp.argmax(x)] + jax.nn.relu(x)),
    "a table as long as the batch": each(lambda x: jnp.interp(x[0], TABLE, TABLE**2) + TABLE.sum()),
    "across the batch": lambda x: (
        x[:, ::-1] + jnp.roll(x, 1, 1) * x.sum(1, keepdims=True) + x[:, :1]
    ),
    "the batch mixed with rows": lambda x: x.reshape(BATCH, 3).T + x @ x.T @ x + jnp.arange(BATCH),
    "integers": each(lambda x: (x > 0).sum() * 3 // 2 + (x * 9).astype(int) % 4),
    "booleans": each(lambda x: jnp.dot(x > 0, x[::-1] < 1) ^ (x > 0).max()),
    "a broadcast out of order": lambda x: lax.broadcast_in_dim(
        x[:2, None] * x, (3, 2, BATCH), (1, 0, 2)
    ),
    "products with zero": lambda x: (0 * jnp.log(x), 0 * (1 / (x > 0)), 0 / jnp.floor(x)),
    "casts out of range": lambda x: [
        y.astype(kind)
        for y in (jnp.log(x) * 1e10, jnp.array([np.nan, np.inf, -1e10, -0.5]))
        for kind in ("i1", "i4", "u4", bool)
    ],
    "narrow floats": lambda x: (300 * x).astype(jnp.bfloat16).sum(0).astype(jnp.float32),
    "random keys": lambda x: x + jax.random.normal(jax.random.key(1), (3, 1)),
    "integer quotients": lambda x: lax.div((9 * x).astype(int), (2 * x[::-1]).astype(int)),
    "searches": lambda x: (
        jnp.searchsorted(np.float32([-1, 0, 0, 1, np.inf]), jnp.round(x) / (x < 1), "right"),
        jax.vmap(jnp.searchsorted)(jnp.sort(x), x),
        jax.vmap(jnp.searchsorted, (0, None))(jnp.sort(x), x),
    ),
    "a constant": lambda x: (0 * x + 1, jnp.float32(2)),
}


@pytest.mark.parametrize("name", BATCH_FUNCTIONS)
def test_scalarised_and_interpreted_code_gives_the_same(name):
    plain = jax.jit(BATCH_FUNCTIONS[name])
    for quick in jax.jit(scalarised(plain, BATCH)), in_numpy(plain):
        for found, expected in zip(
            *map(jax.tree.leaves, (quick(POINTS), plain(POINTS))), strict=True
        ):
            np.testing.assert_allclose(found, expected, 2e-5, 2e-5, strict=True)


def test_a_scalarised_cosine_stays_within_one():
    angles = np.r_[np.pi + np.linspace(-1e-3, 1e-3, 999), 1e9].astype(np.float32)
    assert abs(jax.jit(scalarised(jnp.cos, len(angles)))(angles)).max() == 1


def test_this_version_of_jax_leaves_no_common_operation_unscalarised():
    """A rule declines in silence when JAX adds a parameter, and the walk would only get slower."""

    def energy(x):
        pairs = jnp.outer(x, x[::-1]).T.reshape(-1)[:4]
        mixed = jnp.concatenate([jnp.stack(jnp.unstack(x)), *jnp.split(pairs, 2)])
        smooth = jnp.exp(x) * jnp.sqrt(x**2 + 1) / jnp.tanh(x) + jnp.log(x) + jnp.round(x)
        return mixed.sum() + (smooth @ x) ** 2 + lax.stop_gradient(x.max() + x.min() + x.prod())

    def function(*x):
        return tuple(each(jax.grad(energy))(jnp.stack(x)) + each(energy)(jnp.stack(x)))

    text = str(jax.make_jaxpr(scalarised(function, BATCH))(*POINTS))
    assert set(re.findall(r"\w+\[([\d,]+)\]", text)) == {str(BATCH)}


@pytest.mark.slow
@pytest.mark.parametrize("region", ["absorb", "reflect"])
def test_what_a_walker_carries_has_a_gradient_beside_a_region(region):
    def total(weight, function):
        carry = 0.0, lambda walker: walker.carry + function(weight * walker.x[2])
        options = {region: sj.Cap([0, 0, -1], 2.5), "n_walkers": 100, "carry": carry, **UNCHECKED}
        return sj.simulate(jax.random.key(0), [0, 0, 1], 0.4, 4, **options).carry.mean()

    slope = jax.grad(total)(0.0, jax.nn.softplus)
    assert slope == pytest.approx(float(total(1.0, lambda height: height / 2)), rel=1e-4)


def test_entries_that_tie_for_the_maximum_share_its_slope():
    largest = scalarised(lambda x: x.max(0).sum(), BATCH, differentiable=True)
    np.testing.assert_allclose(jax.jit(jax.grad(largest))(np.ones((3, BATCH))), 1 / 3, 1e-6)


def test_scalarised_code_keeps_derivative_rules_and_effects():
    @jax.custom_jvp
    def steep(x):
        return x

    steep.defjvps(lambda dx, *_: 5 * dx)
    seen = []

    def function(x):
        jax.debug.callback(seen.append, x[0, 0])
        return steep(x[1]).sum()

    slope = jax.jit(jax.grad(scalarised(function, BATCH, differentiable=True)))(POINTS)
    assert np.asarray(slope).sum(1).tolist() == [0, 5 * BATCH, 0] and seen == [POINTS[0, 0]]


@pytest.mark.parametrize("count", [0, 3, 10, 11])
def test_batches_give_what_the_whole_does_and_its_gradient(count):
    def cubes(rows):
        return in_batches(lambda batch: batch**3, rows, 4, 9)

    rows = np.arange(count, dtype=np.float32)
    values, slopes = jax.jit(lambda x: (cubes(x), jax.grad(lambda x: cubes(x).sum())(x)))(rows)
    np.testing.assert_array_equal([values, slopes], [rows**3, 3 * rows**2])


def test_a_compacted_loop_ends_as_the_plain_one_does():
    def collatz(state):
        n, count = state
        return jnp.where(n == 1, n, jnp.where(n % 2, 3 * n + 1, n // 2)), count + (n > 1)

    start = jnp.arange(1, 1025), jnp.zeros((2, 1024), int)
    quick = jax.jit(lambda state: until_done(collatz, lambda now: now[0] > 1, state, 150, 4))
    plain = lax.fori_loop(0, 150, lambda _, state: collatz(state), start)
    jax.tree.map(np.testing.assert_array_equal, quick(start), plain)
    assert plain[0].max() > 1 and plain[1][0, 26] == 111


@pytest.mark.parametrize("dim", [2, pytest.param(max(table.DIMENSIONS), marks=pytest.mark.slow)])
def test_the_table_of_the_kernel_is_as_good_as_its_integral(dim, dtype):
    rng = np.random.default_rng(0)
    gap = np.r_[np.pi * rng.random(3000), 10 ** rng.uniform(-10, 0.49, 3000), 0, np.pi].astype(
        dtype
    )
    tau = np.r_[4 * rng.random(2002), 10 ** rng.uniform(-10, 4, 3000), gap[-1002:-2]].astype(dtype)
    found = in_numpy(lambda *a: heat._from_table(dim, *a))(np.pi - gap, gap, tau)
    with jax.enable_x64(True):
        gap, tau = gap.astype(float), tau.astype(float)
        exact = in_numpy(lambda *a: heat._sphere_correction(dim, *a))(np.pi - gap, gap, tau)
    np.testing.assert_allclose(found, exact, rtol=0, atol=tolerance(dtype, 2e-5, 2e-12))


@pytest.mark.parametrize("tau", [1e-6, 0.3, 20.0])
def test_a_few_points_an_octave_give_the_lengths_that_all_do(tau, dtype):
    def table_of(formula):
        return in_numpy(lambda t: length_table(Partial(formula), t, sj.Sphere(2)))(dtype(tau))

    words = (np.geomspace(1, 2**31, 999) * [[1], [-1]]).astype(dtype)
    built_in, own = sj.propagators.semiclassical, lambda *a: sj.propagators.semiclassical(*a)
    few, every = (in_numpy(interpolate)(table_of(f), words) for f in (built_in, own))
    np.testing.assert_allclose(few, every, rtol=tolerance(dtype, 1e-5, 1e-9))


def test_a_free_walk_compiles_no_table(monkeypatch):
    left_to_jax = []  # which another test may have compiled already

    def counted(eqn, inputs):
        left_to_jax.append(eqn.primitive.name)
        return bind(eqn, inputs)

    monkeypatch.setattr(numpy_backend, "bind", counted)

    def walk(space):
        x0 = [0] * space.dim + [1]
        return sj.simulate(jax.random.key(0), x0, 1, n_walkers=77, space=space)

    walk(sj.Sphere(2))
    assert compilations(lambda: walk(sj.Sphere(6))) == 1
    assert not left_to_jax


@pytest.mark.parametrize(
    "space", [sj.Sphere(2), pytest.param(sj.Rotations(), marks=pytest.mark.slow)]
)
def test_many_scores_are_those_of_a_few(space):
    x, y = (sj.sample_uniform(jax.random.key(i), 1200, space=space) for i in range(2))
    x, y, tau = np.asarray(x), np.r_[x[:1], -x[1:2], y[2:]], np.geomspace(1e-3, 5, 1200)
    few = np.concatenate([sj.score(y[i], x[i], tau[i], space=space) for i in np.s_[:600, 600:]])
    np.testing.assert_allclose(sj.score(y, x, tau, space=space), few, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("dim", [2, 5])
@pytest.mark.slow
def test_a_cap_reflects_in_closed_form_as_its_function_does_in_a_loop(dim, x64):
    space, axis = sj.Sphere(dim), np.eye(dim + 1)[0]
    for angle in 0.3, 1.4, 2.8:
        cap, key = sj.Cap(axis, angle), jax.random.key(0)
        x0 = sj.sample_uniform(key, 2048, space=space, outside=cap)
        closed, looped = (
            sj.simulate(key, x0, 0.3, 1, space=space, reflect=wall, **UNCHECKED).positions
            for wall in (cap, lambda x, angle=angle: jnp.arccos(x[0]) - angle)
        )
        # The loop takes a thousandth of a step for contact, and each bounce adds that up.
        assert np.quantile(np.linalg.norm(closed - looped, axis=1), 0.8) < 0.02
        assert closed[:, 0].max() <= np.cos(angle) + 1e-12


def test_a_sum_of_negative_zeros_is_positive():
    def inverses(x):
        return 1 / (np.float32([-1, 0, 0]) @ x), 1 / (-x[:1] * x[1:] ** 2).sum(0)

    on_an_axis = np.float32([[0], [-1], [-1]]) * abs(POINTS)
    assert np.all(np.array(jax.jit(scalarised(inverses, BATCH))(on_an_axis)) == np.inf)


def test_only_zeros_that_are_marked_as_structural_hide_a_nan():
    def products(x):
        weights = np.float32([[0], [2], [0]]) * jnp.ones_like(x)
        return weights * x, with_structural_zeros(weights) * x

    plain, marked = jax.jit(scalarised(products, BATCH))(
        np.float32([[np.nan], [np.nan], [1]]) * POINTS
    )
    assert np.isnan(plain).all(1).tolist() == [True, True, False]
    assert np.isnan(marked).all(1).tolist() == [False, True, False] and not np.any(marked[::2])


def chain(x, y, scale):
    """Several results of several types, which share costly values."""
    for _ in range(4):
        length = jnp.sqrt(x * x + y * y + scale)
        x, y = (x + y) / length, jnp.exp(-length) - x / length
    return x, y, x > y, (100 * y).astype(jnp.int32) >> 1


@pytest.mark.parametrize("transform", ["plain", "vmap", "jvp"])
def test_a_fused_loop_gives_the_same_under_transformations(transform, dtype):
    x, y, z = POINTS.astype(dtype)
    call = {
        "plain": lambda f: f(x, y, dtype(0.5)),
        "vmap": lambda f: jax.vmap(f, (None, 1, 0))(x, np.c_[y, z], np.array([0.5, 2], dtype)),
        "jvp": lambda f: jax.jvp(lambda a: f(x, y, a)[:2], (dtype(0.5),), (dtype(1),)),
    }[transform]
    found, expected = (jax.jit(lambda f=f: call(f))() for f in (scalarised(chain, BATCH), chain))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 0, 1e-5, strict=True), found, expected
    )


def test_this_version_of_xla_compiles_a_fused_loop_as_one():
    def loops(function):
        return jax.jit(function).lower(*POINTS[:2], 0.5).compile().as_text().count(" fusion(")

    assert loops(scalarised(chain, BATCH)) == 1 and loops(chain) > 6


@pytest.mark.parametrize("other", [np.float64, np.float16, jnp.bfloat16])
def test_a_fused_loop_takes_and_returns_several_float_types(other, x64):
    def mixed(x, y):
        x, wide, *_ = chain(x, y.astype(np.float32), np.float32(0.5))
        return x, wide.astype(other) + y

    arguments = POINTS[0], POINTS[1].astype(other)
    found, expected = (jax.jit(f)(*arguments) for f in (scalarised(mixed, BATCH), mixed))
    for a, b in zip(found, expected, strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(
            a.astype(float), b.astype(float), 0, 1e-5 + 4 * float(jnp.finfo(a.dtype).eps)
        )
