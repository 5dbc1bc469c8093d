import jax
import numpy as np
import pytest

import spherejax as sj

from oracles import sphere_series

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
ROWS, COLUMNS = SHAPE = 24, 48
POINTS = np.array([[0, 0, 1], [-1, 0, 0], [0.36, 0.48, -0.8], [0, 0.6, 0.8]], np.float32)
WEIGHTS = np.array([1, 2, 3, 4])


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
    ],
)
def test_bad_arguments_are_named(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sj.kernel_density(**{"points": POINTS, "tau": 0.1, "shape": SHAPE, **changes})
