"""The group operations of `Rotations`, against SciPy."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import spherejax as sj

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
P, Q = (Rotation.random(5, seed) for seed in (0, 1))
V = np.random.default_rng(0).normal(size=(5, 3))


@pytest.mark.parametrize("space", [sj.Rotations, sj.Rotations()], ids=["class", "instance"])
def test_they_broadcast_and_agree_with_scipy(space, dtype):
    p, q, v = P.as_quat().astype(dtype), Q.as_quat().astype(dtype), V.astype(dtype)
    for found, expected in [
        (space.compose(p[:, None], q), [(P[i] * Q).as_quat() for i in range(5)]),
        (space.apply(p[:, None], v), [P[i].apply(V) for i in range(5)]),
        (Rotation.from_quat(np.array(space.inverse(p))).as_matrix(), P.inv().as_matrix()),
    ]:
        np.testing.assert_allclose(found, expected, atol=10 * np.finfo(dtype).eps)
    assert space.compose(p[:, None], q).dtype == space.apply(p[:, None], v).dtype == dtype


def test_a_tangent_vector_multiplies_on_the_right_and_apply_moves_it_to_the_left():
    space, q = sj.Rotations(), Q.as_quat()
    right = space.compose(q, space.from_rotation_vector(V))
    left = space.compose(space.from_rotation_vector(space.apply(q, V)), q)
    np.testing.assert_allclose([right, left], [space.exp(q, V)] * 2, atol=1e-6)


def test_the_derivative_of_a_rotated_vector():
    def rotated(turn, q, v):
        return sj.Rotations.apply(
            sj.Rotations.compose(sj.Rotations().from_rotation_vector(turn), q), v
        )

    slopes = jax.jit(jax.vmap(jax.jacrev(rotated)))(0 * V, Q.as_quat(), V)
    np.testing.assert_allclose(slopes.mT, np.cross(np.eye(3), Q.apply(V)[:, None]), atol=1e-5)


def test_a_long_product_stays_a_rotation():
    step = P[0].as_quat().astype(np.float32)
    end = jax.lax.fori_loop(0, 100_000, lambda _, q: sj.Rotations.compose(q, step), step)
    assert np.linalg.norm(end) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("compose", (2 * P.as_quat(), Q.as_quat()), "p holds"),
        ("compose", (P.as_quat(), Q[:2].as_quat()), "do not broadcast"),
        ("inverse", (V,), "q must have 4 coordinates"),
        ("apply", (P.as_quat(), Q.as_quat()), "v must have 3 coordinates"),
    ],
)
def test_bad_arguments_are_named(name, arguments, words):
    with pytest.raises(ValueError, match=words):
        getattr(sj.Rotations, name)(*arguments)
