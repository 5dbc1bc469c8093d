import jax
import numpy as np
import pytest

import spherejax as sj

from oracles import sphere_series
from support import OCTAHEDRON

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
ROWS, COLUMNS = SHAPE = 24, 48
POINTS = np.array([[0, 0, 1], [-1, 0, 0], [0.36, 0.48, -0.8], [0, 0.6, 0.8]], np.float32)
WEIGHTS, TAUS = np.array([1, 2, 3, 4]), np.float32([0.1, 0.8, 0.3, 2])


def cell_centres():
    theta = (np.arange(ROWS)[:, None] + 0.5) * np.pi / ROWS
    phi = (np.arange(COLUMNS) + 0.5) * 2 * np.pi / COLUMNS - np.pi
    parts = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta) + 0 * phi
    return np.stack(parts, -1)


def legendre_density(at, tau):
    l = np.arange(60)
    terms = (2 * l + 1) / (4 * np.pi) * np.exp(-l * (l + 1) * tau / 2)
    return np.polynomial.legendre.legval(at @ POINTS.T, terms) @ WEIGHTS / WEIGHTS.sum()


@pytest.mark.optimised
def test_the_sum_is_exact(dtype):
    at = cell_centres()
    density = sj.kernel_density(POINTS.astype(dtype), 0.3, at=at.astype(dtype), weights=WEIGHTS)
    assert density.dtype == dtype
    np.testing.assert_allclose(density, legendre_density(at, 0.3), atol=1e-6)


def density_with_own_times(at, taus):
    l = np.arange(60)[:, None]
    terms = (2 * l + 1) / (4 * np.pi) * np.exp(-l * (l + 1) * np.float64(taus) / 2)
    return np.polynomial.legendre.legval(at @ POINTS.T, terms, False) @ WEIGHTS / WEIGHTS.sum()


def test_each_point_may_have_its_own_time(dtype):
    """There are as many places as points, so times on the wrong axis would broadcast too."""
    at = cell_centres()[::6, 5]
    given = {"tau": TAUS.astype(dtype), "at": at.astype(dtype), "weights": WEIGHTS}
    expected = density_with_own_times(at, TAUS)
    np.testing.assert_allclose(sj.kernel_density(POINTS, **given), expected, rtol=1e-5)
    np.testing.assert_allclose(np.exp(sj.log_kernel_density(POINTS, **given)), expected, rtol=1e-5)


def test_the_time_of_a_padded_or_masked_row_leaves_no_trace():
    at = cell_centres()[::6, 5].astype(np.float32)
    points = np.float32([[0, 0, 0], [1, 0, 0], [0, 1, 0], *POINTS])
    taus, weights = np.float32([0, np.nan, -1, *TAUS]), np.float32([0, 0, 0, *WEIGHTS])
    expected, hidden = density_with_own_times(at, TAUS), weights == 0
    for given in [
        (points, taus, weights),
        (points, np.ma.array(taus, mask=hidden), weights + hidden),
        (np.ma.array(points, mask=np.tile(hidden, (3, 1)).T), list(taus), weights + hidden),
    ]:
        found = sj.kernel_density(*given[:2], at=at, weights=given[2])
        np.testing.assert_allclose(found, expected, rtol=1e-5)

    @jax.jit
    @jax.value_and_grad
    def likelihood(taus, weights):
        return sj.log_kernel_density(points, taus, at=at, weights=weights).sum()

    value, slopes = likelihood(taus, weights)
    moved = [np.log(density_with_own_times(at, TAUS + step)).sum() for step in 1e-6 * np.eye(4)]
    assert value == pytest.approx(np.log(expected).sum(), 1e-5)
    differences = (moved - np.log(expected).sum()) / 1e-6
    np.testing.assert_allclose(slopes, [0, 0, 0, *differences], rtol=1e-3)
    assert np.isnan(likelihood(taus, weights + np.float32(taus < 0))[0])


@pytest.mark.parametrize("width", [2, 4, 8])
def test_a_map_is_within_its_stated_error(width, dtype):
    tau = (width * np.pi / ROWS) ** 2
    density = np.asarray(sj.kernel_density(POINTS.astype(dtype), tau, shape=SHAPE, weights=WEIGHTS))
    expected = legendre_density(cell_centres(), tau)
    assert density.min() >= 0
    assert abs(density - expected).max() < expected.max() / (4 * width**2)


def test_a_map_has_unit_mass_at_any_width():
    for tau in (0, 1e-3, 0.1):
        uniform = sj.smooth(sj.kernel_density(POINTS, tau, shape=SHAPE), 100)
        np.testing.assert_allclose(uniform, 1 / (4 * np.pi), rtol=1e-5)


@pytest.mark.slow
def test_many_points_in_another_space_with_a_gradient(x64):
    """Enough points for several batches, the last of them partly filled."""
    space, angles = sj.Sphere(3), np.linspace(0.1, 2, 7)
    at = np.stack([np.sin(angles), 0 * angles, 0 * angles, np.cos(angles)], -1)
    points = np.tile(space.origin, (80_000, 1))
    density, rate = jax.jvp(
        lambda t: sj.kernel_density(points, t, at=at, space=space), [0.4], [1.0]
    )
    now, later = (np.exp([sphere_series(3, a, tau) for a in angles]) for tau in (0.4, 0.4 + 1e-7))
    np.testing.assert_allclose(density, now, rtol=1e-9)
    np.testing.assert_allclose(rate, (later - now) / 1e-7, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"shape": None}, "either at"),
        ({"at": POINTS}, "either at"),
        ({"shape": 24}, "a pair"),
        ({"shape": (0, 4)}, "each side of shape"),
        ({"points": 2 * POINTS}, "points holds"),
        ({"points": POINTS[:0]}, "one row a point"),
        ({"weights": [1, 2]}, "each of the 4 points"),
        ({"weights": -WEIGHTS}, "not negative"),
        ({"weights": 0 * WEIGHTS}, "above 0"),
        ({"points": [[1, 0, 0]], "space": sj.Hyperbolic(2)}, "give at"),
        ({"shape": None, "at": POINTS, "tau": 0}, "tau must be"),
        ({"shape": None, "at": POINTS, "tau": [1, 1, 0, 1]}, "tau must be from"),
        ({"shape": None, "at": POINTS, "tau": TAUS[:3]}, "one for each of the 4 points"),
        ({"shape": None, "at": POINTS, "tau": TAUS[:, None]}, "one for each of the 4 points"),
        ({"tau": TAUS}, "one number with shape.*give at="),
        ({"shape": None, "tau": TAUS, "space": sj.Mesh(*OCTAHEDRON)}, "one number on a mesh"),
    ],
)
def test_bad_arguments_are_named(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sj.kernel_density(**{"points": POINTS, "tau": 0.1, "shape": SHAPE, **changes})
