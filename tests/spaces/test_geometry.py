"""One suite of laws for every space of constant curvature."""

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import spherejax as sj

from support import near_points, tolerance

SPACES = [
    sj.Sphere(1),
    sj.Sphere(2),
    sj.Sphere(127),
    sj.Hyperbolic(2),
    sj.Hyperbolic(9),
    sj.Rotations(),
]
each_space = pytest.mark.parametrize("space", SPACES, ids=str)


def length(space, v):
    v = np.asarray(v, float)
    return np.sqrt((v**2).sum(-1) - 2 * v[..., 0] ** 2 * (space.curvature < 0))


@each_space
def test_laws_of_geodesics(space, dtype):
    x, y, z = (near_points(space, 200, dtype, seed) for seed in range(3))
    close = {"atol": tolerance(dtype, 2e-4, 1e-12), "rtol": 0}
    d, v = np.asarray(space.distance(x, y)), np.asarray(space.log(x, y))
    assert d.dtype == v.dtype == dtype
    assert d.max() <= space.max_distance + 1e-6
    np.testing.assert_allclose(space.distance(y, x), d, **close)
    assert (d <= np.asarray(space.distance(x, z)) + np.asarray(space.distance(z, y)) + 1e-5).all()
    assert not np.asarray(space.distance(x, x)).any() and not np.asarray(space.log(x, x)).any()
    np.testing.assert_allclose(length(space, v), d, **close)
    np.testing.assert_allclose(space.distance(space.exp(x, v), y), 0, atol=30 * close["atol"])
    third = space.exp(x, v / 3)
    np.testing.assert_allclose(space.distance(x, third), d / 3, **close)
    np.testing.assert_allclose(space.distance(third, y), 2 * d / 3, **close)


@pytest.mark.parametrize("space", [sj.Sphere(2), sj.Hyperbolic(2), sj.Rotations()], ids=str)
def test_right_triangles_show_the_stated_curvature(space, x64, unoptimised):
    first, second = np.eye(3)[[0, 1] if space.curvature > 0 else [1, 2]] * 0.7
    ends = np.asarray(space.exp(space.origin, np.array([first, second])))
    scale = np.sqrt(space.curvature + 0j)
    hypotenuse = float(space.distance(ends[0], ends[1]))
    assert np.cos(scale * hypotenuse) == pytest.approx(np.cos(scale * 0.7) ** 2, abs=1e-14)


@given(st.floats(0, 30), st.floats(0, 30), st.floats(-12, 0.49))
def test_hyperbolic_distance_keeps_its_digits_far_out(first, second, log_angle):
    angle = 10**log_angle
    x = np.array([np.cosh(first), np.sinh(first), 0])
    y = np.array(
        [np.cosh(second), np.sinh(second) * np.cos(angle), np.sinh(second) * np.sin(angle)]
    )
    with mp.workdps(80):
        a, b = (mp.matrix(point[1:].tolist()) for point in (x, y))
        times = mp.sqrt((1 + mp.norm(a) ** 2) * (1 + mp.norm(b) ** 2))
        expected = float(mp.acosh(times - (a.T * b)[0]).real)
    with jax.enable_x64(True):
        found = float(sj.Hyperbolic(2).distance(x, y))
    assert found == pytest.approx(expected, rel=1e-12, abs=1e-15 * np.cosh(min(first, second)))


def test_jitted_geometry_matches_numpy_at_an_awkward_size(x64):
    x, y = (near_points(sj.Rotations(), 32_769, np.float64, seed) for seed in (0, 1))
    expected = (Rotation.from_quat(x).inv() * Rotation.from_quat(y)).magnitude()
    np.testing.assert_allclose(sj.Rotations().distance(x, y), expected, atol=1e-13)
    matrices = Rotation.from_quat(x).as_matrix()
    np.testing.assert_allclose(sj.Rotations().to_matrix(x), matrices, atol=1e-14)
    x, y = (near_points(sj.Sphere(7), 32_769, np.float64, seed) for seed in (0, 1))
    np.testing.assert_allclose(sj.Sphere(7).distance(x, y), np.arccos((x * y).sum(1)), atol=1e-13)


def test_log_at_the_antipode_is_some_half_turn():
    space, x = sj.Sphere(2), near_points(sj.Sphere(2), 200, np.float32)
    np.testing.assert_allclose(space.exp(x, space.log(x, -x)), -x, atol=2e-6)


def test_rotation_conversions_near_0_and_pi(dtype):
    space, axes = sj.Rotations(), near_points(sj.Sphere(2), 6, float)
    angles = np.array([0, 1e-9, 1e-4, 1, np.pi - 1e-3, np.pi - 1e-5])[:, None]
    vectors, eps = axes * angles, np.finfo(dtype).eps
    matrices = Rotation.from_rotvec(vectors).as_matrix().astype(dtype)
    for q in space.from_matrix(matrices), space.from_rotation_vector(vectors.astype(dtype)):
        assert (abs(np.asarray(space.to_rotation_vector(q)) - vectors) <= 6 * eps * angles).all()
        np.testing.assert_allclose(space.to_matrix(q), matrices, atol=6 * eps)


def test_rotation_tangents_are_in_the_body_frame(x64):
    x, v = near_points(sj.Rotations(), 200, float), near_points(sj.Sphere(2), 200, float)
    expected = (Rotation.from_quat(x) * Rotation.from_rotvec(v)).as_quat()
    np.testing.assert_allclose(sj.Rotations().exp(x, v), expected, atol=1e-14)


def test_nearby_points_are_projected_and_traced_bad_ones_are_nan(unoptimised):
    space = sj.Sphere(2)
    assert space.distance([0, 0, 1.0009], [1, 0, 0]) == pytest.approx(np.pi / 2)
    found = jax.jit(space.distance)(np.array([[0, 0, 1.01], [0, 1, 0]]), space.origin)
    np.testing.assert_allclose(found, [np.nan, np.pi / 2])
    np.testing.assert_allclose(space.project([0, 3e30, 4e30]), [0, 0.6, 0.8], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.Sphere(0), "from 1 to 2047"),
        (lambda: sj.Sphere(2048), "from 1 to 2047"),
        (lambda: sj.Hyperbolic(65), "from 2 to 64"),
        (lambda: sj.Sphere().project([0, 0, 0]), "no nearest point"),
        (lambda: sj.Sphere().distance([0, 0, 2], [0, 0, 1]), "space.project"),
        (lambda: sj.Sphere().distance([0, 1], [0, 0, 1]), "3 coordinates"),
        (lambda: sj.Hyperbolic().distance([np.cosh(16), np.sinh(16), 0], [1, 0, 0]), "than 15"),
        (lambda: sj.Hyperbolic().distance([-1, 0, 0], [1, 0, 0]), "not on"),
        (lambda: sj.Rotations().from_matrix(-np.eye(3)), "determinant -1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
