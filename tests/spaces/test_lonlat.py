import inspect

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import spherejax as sj

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
LON = [0, 1e-5, 33.3, 45, 90, 135.1, 179.9999, 180, 180.0001, 270, 359.9999, 360, -180, -77, 1e9]
LAT = [-90, -89.9999, -45, -1e-5, 0, 12.3, 60, 89.99999, 90]


def precise_point(lon, lat):
    with mpmath.workdps(50):
        east, north = mpmath.mpf(float(lon)) / 180, mpmath.mpf(float(lat)) / 180
        ring = mpmath.cospi(north)
        return ring * mpmath.cospi(east), ring * mpmath.sinpi(east), mpmath.sinpi(north)


@pytest.mark.optimised
def test_every_coordinate_and_angle_has_all_its_digits(dtype):
    """The bounds are relative, so plain radians fail them at the poles and the date line."""
    lon, lat, eps = np.array(LON, dtype), np.array(LAT, dtype)[:, None], np.finfo(dtype).eps
    expected = np.array([[precise_point(a, b) for a in lon] for b in lat[:, 0]], float)
    points = sj.Sphere.from_lonlat(lon, lat)
    np.testing.assert_allclose(points, expected, rtol=3 * eps)
    east, north = sj.Sphere.to_lonlat(points)
    assert points.dtype == east.dtype == north.dtype == dtype
    wrapped = np.fmod(lon, 360)
    wrapped = np.where(wrapped > 180, wrapped - 360, np.where(wrapped == -180, 180, wrapped))
    np.testing.assert_allclose(east, np.where(abs(lat) == 90, 0, wrapped), rtol=3 * eps)
    np.testing.assert_allclose(north, lat + 0 * lon, rtol=3 * eps)
    assert abs(north).max() == 90 and east.max() == 180


@pytest.mark.parametrize("shape", [(), (2,), (0,), (3, 2)])
def test_a_round_trip_keeps_any_shape(shape):
    x = np.random.default_rng(0).normal(size=(*shape, 3)).astype(np.float32)
    x /= np.linalg.norm(x, axis=-1, keepdims=True)
    lon, lat = sj.Sphere(2).to_lonlat(x)
    assert lon.shape == lat.shape == shape
    np.testing.assert_allclose(sj.Sphere(2).from_lonlat(lon, lat), x, atol=3e-7)


def test_derivatives():
    lon, lat = np.float32([[0, 90, 180, 225, 300, 10], [0, 45, -30, 80, 0, 90]])
    east, north = np.radians([lon, lat])
    by_lon, by_lat = jax.vmap(jax.jacrev(sj.Sphere.from_lonlat, (0, 1)))(lon, lat)
    eastward = np.cos(north) * [-np.sin(east), np.cos(east), 0 * east]
    northward = [-np.sin(north) * np.cos(east), -np.sin(north) * np.sin(east), np.cos(north)]
    np.testing.assert_allclose(np.degrees([by_lon.T, by_lat.T]), [eastward, northward], atol=1e-6)

    def round_trip(angles):
        return jnp.stack(sj.Sphere.to_lonlat(sj.Sphere.from_lonlat(*angles)))

    slopes = np.asarray(jax.jit(jax.vmap(jax.jacrev(round_trip)))(np.c_[lon, lat]))
    np.testing.assert_allclose(slopes[:-1], [np.eye(2)] * 5, atol=1e-5)
    assert np.isnan(slopes[-1]).all()  # the pole


def test_a_bad_traced_angle_gives_nan_in_its_own_entry():
    points = jax.jit(sj.Sphere.from_lonlat)(np.array([0, np.inf, 0]), np.array([91.0, 0, 0]))
    np.testing.assert_array_equal(points, [[np.nan] * 3, [np.nan] * 3, [1, 0, 0]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sj.Sphere.from_lonlat([37.8, 1], [-122.4, 2]), r"lat .* -122\.4\. .* swapped"),
        (lambda: sj.Sphere.from_lonlat(0, 90.00001), r"got 90\.00001"),
        (lambda: sj.Sphere.from_lonlat(np.nan, 0), "lon must be finite"),
        (lambda: sj.Sphere.from_lonlat(0, np.nan), "lat must be finite"),
        (lambda: sj.Sphere.from_lonlat([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: sj.Sphere.to_lonlat([0, 0, 2]), "x holds"),
        (lambda: sj.Sphere.to_lonlat([0, 0, 0, 1]), "3 coordinates"),
        (lambda: sj.Sphere(3).from_lonlat(0, 0), r"from_lonlat is for Sphere\(2\).*dim=3"),
        (lambda: sj.Sphere(1).to_lonlat([0, 0, 1]), r"to_lonlat is for Sphere\(2\).*dim=1"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_another_sphere_can_still_be_inspected():
    assert "to_lonlat" in dict(inspect.getmembers(sj.Sphere(3)))
