"""Only the sign of a function defines its region. experiments/studies/ has many more cases."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj
from spherejax._xla.compaction import where_needed
from spherejax.spaces.regions import checked_region, distance_bound, signed_distance
from spherejax.walk.definition import Walk
from spherejax.walk.step_size.boundary_survey import surveyed
from spherejax.walk.steppers.walls import follow_reflected

from support import standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

KEY, NORTH, SOUTH = jax.random.key(0), [0, 0, 1], [0, 0, -1]
BESIDE = np.r_[-np.geomspace(1e-3, 0.3, 20), np.geomspace(1e-3, 0.3, 20)]


def distances(function, space, points):
    points = jnp.asarray(points)
    geometry = space._geometry(jnp.asarray(0.05, points.dtype))
    region = checked_region("absorb", function, space, points.dtype)
    distance, normal = signed_distance(region, geometry, geometry.position_of(points.T))
    return np.asarray(distance), np.asarray(normal)


def at_latitudes(function, latitudes):
    points = np.c_[np.cos(latitudes), 0 * latitudes, np.sin(latitudes)]
    return distances(lambda x: function(x[2]), sj.Sphere(), points)


@pytest.mark.parametrize(
    "function",
    [
        lambda z: jnp.tanh(20 * z),
        lambda z: 1e-18 * z**3,
        pytest.param(lambda z: 1 / z, marks=pytest.mark.slow),
        pytest.param(lambda z: z + jnp.sign(z), marks=pytest.mark.slow),
    ],
    ids=["steep", "tiny cubic", "pole", "jump"],
)
def test_every_function_with_the_same_sign_gives_the_same_distance(function):
    distance, normal = at_latitudes(function, BESIDE)
    np.testing.assert_allclose(distance, BESIDE, rtol=0.02)
    np.testing.assert_allclose(normal[2], np.cos(BESIDE), rtol=1e-4)


def test_a_thin_band_is_found_and_a_near_miss_is_no_boundary():
    def band(width):
        return at_latitudes(lambda z: jnp.tanh(20 * (abs(z) - width)), BESIDE)[0]

    np.testing.assert_allclose(band(1e-5), abs(BESIDE) - 1e-5, rtol=0.02)
    assert band(-1e-4).min() > 0.39


def test_a_thin_band_is_found_from_a_summit():
    points = np.tile([0.0, 0.0, 1.0], (len(BESIDE), 1))
    distance, _ = distances(lambda x: abs(x[2] - 0.98) - 0.002, sj.Sphere(), points)
    np.testing.assert_allclose(distance, np.arccos(0.982), rtol=0.02)


def test_a_function_that_curves_up_towards_a_near_miss_has_no_boundary_there():
    """Newton's probe stops short of the kink, where the function still seems to head for 0."""
    near = BESIDE[abs(BESIDE) < 0.14]
    distance, _ = at_latitudes(lambda z: abs(z) + 2 * z**2 + 1e-4, near)
    assert distance.min() > 0.39


def test_the_seam_of_an_angle_is_a_boundary(dtype):
    x = np.array([[-3.1], [-2.9], [2.9], [3.02], [3.13]], dtype)
    distance, normal = distances(lambda x: 3 - x[0], sj.Angles(1), x)
    exact = [np.pi - 3.1, np.pi - 2.9, 0.1, -0.02, 3.13 - np.pi]
    np.testing.assert_allclose(distance, exact, rtol=0.01)
    assert normal[0].tolist() == [1, 1, -1, -1, 1]


def test_a_costly_function_reaches_every_member_that_needs_it():
    rng = np.random.default_rng(0)
    inputs = rng.random(300, "f4"), rng.random((5, 300), "f4")
    apply = jax.jit(lambda mask: where_needed(lambda a: a[0] * a[1][4], mask, inputs, -inputs[0]))
    for share in 0, 0.01, 0.5, 1:
        mask = rng.random(300) < share
        np.testing.assert_array_equal(apply(mask), inputs[0] * np.where(mask, inputs[1][4], -1))


@pytest.mark.slow
def test_a_stepper_absorbs_at_a_seam():
    """The other end of the arc is far away, so the reflection principle gives the survival."""
    stepper = sj.Stepper(sj.Angles(1), absorb=lambda x: 3 - x[0])
    state, keys = stepper.init(np.full((20_000, 1), -3.0)), jax.random.split(KEY, 10)
    state, _ = jax.lax.scan(lambda now, key: (stepper.step(key, now, 0.005), None), state, keys)
    assert standard_errors(state.alive, math.erf((np.pi - 3) / np.sqrt(0.1))) < 3.5


@pytest.mark.slow
def test_a_target_that_is_too_small_for_its_function_is_refused():
    def search(angle):
        return sj.first_passage(KEY, NORTH, lambda x: x[2] + np.cos(angle))

    for angle in 1e-3, 4e-4:
        with pytest.raises(ValueError, match=r"function of absorb.*resolves there in float32"):
            search(angle)


def band_or_saddle(is_band):
    """Two walls that differ only in a number, so that they are compiled once."""
    is_band = np.float32(is_band)

    def function(x):
        depth = abs(x[2] + 1 / 64) - 1 / 64
        return jnp.where(is_band > 0, jnp.sign(depth) * abs(depth), x[0] * x[1])

    return checked_region("reflect", function, sj.Sphere(), "f4")


@pytest.mark.slow
def test_a_ray_from_where_a_thin_wall_has_no_slope_does_not_pass_through():
    """The gradient of sign(f)·|f| is 0 at its zeros, and a bounce may land right on one."""
    space, size = sj.Sphere(), 4096
    geometry, wall = space._geometry(jnp.float32(0.1)), band_or_saddle(True)
    start = geometry.position_of(jnp.tile(jnp.float32([[1], [0], [0]]), size))
    angle = jnp.linspace(0, 2 * np.pi, size, dtype="f4")
    heading = geometry.from_frame(start, (jnp.cos(angle), jnp.sin(angle)))
    end = follow_reflected(wall, geometry, start, heading, jnp.full(size, 0.4, "f4"))
    height = geometry.points(end)[2]
    assert height.min() >= -1e-6
    assert (height > 0).mean() > 0.99  # a ray that is stuck stays at its start


@pytest.mark.slow
def test_the_survey_spares_only_an_ordinary_function_the_bisection():
    def is_thorough(steepness):
        def function(x):
            return jnp.tanh(steepness * (x[2] + 0.3 + 0.2 * x[0] * x[1]))

        return surveyed(Walk.of(NORTH, 1, sj.Sphere(), absorb=function)).problem.absorb.is_thorough

    assert not is_thorough(0.1)
    assert is_thorough(20.0)


@pytest.mark.slow
def test_a_pole_at_the_boundary_does_not_pass_for_a_flat_function():
    for height in np.linspace(0.1, 0.8, 30, dtype="f4"):
        walk = Walk.of(NORTH, 1, sj.Sphere(), reflect=lambda x, z=height: 1 / (x[2] - z))
        assert surveyed(walk, is_adaptive=True).problem.reflect.survey.flat > 0.01


@pytest.mark.slow
def test_a_hole_that_the_gradient_hides_limits_the_steps_at_every_distance():
    """Just where the hole drops out of sight, the rim is further off than at any surveyed point."""
    angles = np.linspace(0.04, 0.99, 4096, dtype="f4")
    geometry = sj.Sphere()._geometry(jnp.float32(1 / 8))
    position = geometry.position_of(jnp.stack([np.sin(angles), 0 * angles, np.cos(angles)]))
    for slope in np.float32([1, 2.5, 5, 12, 40]):

        def function(x, slope=slope):
            return jnp.minimum(x[2] - np.cos(1), slope * (jnp.hypot(x[0], x[1]) - 0.03))

        walk = Walk.of([np.sin(0.3), 0, np.cos(0.3)], 1, sj.Sphere(), absorb=function)
        bound = distance_bound(surveyed(walk, is_adaptive=True).problem.absorb, geometry, position)
        assert (bound / np.minimum(angles - 0.03, 1 - angles)).max() < 1.5


@pytest.mark.slow
def test_no_ray_slips_through_the_point_where_two_walls_meet():
    space, size, rng = sj.Sphere(), 4096, np.random.default_rng(0)
    wall = band_or_saddle(False)
    geometry, angle = space._geometry(jnp.float32(0.1)), rng.uniform(0, np.pi / 2, size)
    points = np.float32([np.sin(0.1) * np.cos(angle), np.sin(0.1) * np.sin(angle), 0 * angle])
    points[2] = np.cos(0.1)
    beside = rng.normal(size=(3, size)) * np.geomspace(1e-5, 1e-2, size)
    start, aim = (
        geometry.position_of(jnp.array(points)),
        np.float32(beside - points * [[1], [1], [0]]),
    )
    heading, _ = geometry.polar(start, geometry.to_tangent(start, geometry.split(jnp.array(aim))))
    end = follow_reflected(wall, geometry, start, heading, jnp.full(size, 0.4, "f4"))
    end = np.asarray(geometry.points(end))
    assert (end[:2].min(0) < -1e-6).sum() == 0
    assert (end[2] < np.cos(0.25)).mean() > 0.95  # a ray that is stuck stays at its start
