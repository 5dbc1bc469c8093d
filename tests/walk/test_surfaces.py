import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import spherejax as sj
from spherejax._core.random_words import WORD

import oracles
from internals import job_of
from support import UNCHECKED, standard_errors, tolerance

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

KEY = jax.random.key(0)


@pytest.mark.slow
def test_curvature_of_the_torus_from_any_function(dtype):
    def quartic(x):
        return (jnp.sum(x**2) + 3) ** 2 - 16 * (x[0] ** 2 + x[1] ** 2)

    surface, v = sj.ImplicitSurface(quartic), np.linspace(0, 6, 7)
    x = np.c_[2 + np.cos(v), 0 * v, np.sin(v)].astype(dtype)
    close = {"atol": tolerance(dtype, 3e-5, 1e-12)}
    np.testing.assert_allclose(surface.normal(x), x - [2, 0, 0], **close)
    np.testing.assert_allclose(surface.gaussian_curvature(x), np.cos(v) / (2 + np.cos(v)), **close)
    round_tube, slope = np.c_[-np.sin(v), 0 * v, np.cos(v)], -2 * np.sin(v) / (2 + np.cos(v)) ** 2
    np.testing.assert_allclose(surface.curvature_gradient(x), slope[:, None] * round_tube, **close)
    opposite = surface.exp(x, (np.pi * round_tube).astype(dtype))
    np.testing.assert_allclose(opposite, [4, 0, 0] - x, atol=tolerance(dtype, 3e-5, 1e-7))


def test_ready_made_surfaces():
    catenoid, cell = sj.surfaces.catenoid(2), sj.surfaces.red_blood_cell()
    assert catenoid.gaussian_curvature(catenoid.origin) == pytest.approx(-0.25, rel=1e-5)
    np.testing.assert_allclose(cell.project([0, 0, 1]), [0, 0, 0.405], atol=1e-6)
    for surface in (
        cell,
        sj.surfaces.gyroid(3),
        sj.surfaces.torus(2, 1),
        sj.surfaces.ellipsoid(1, 2, 3),
    ):
        assert abs(surface.f(surface.origin)) < 1e-6


@pytest.mark.slow
def test_an_implicit_sphere_agrees_with_the_sphere(dtype):
    """From the pole both use one frame, so the same key gives the same step."""
    ball = sj.surfaces.ellipsoid(3, 3, 3)
    options = {"n_walkers": 2000, "propagator": sj.propagators.semiclassical, **UNCHECKED}
    expected = sj.simulate(KEY, [0, 0, 1], 0.04, 1, **options).positions
    found = np.asarray(sj.simulate(KEY, ball.origin, 0.36, 1, space=ball, **options).positions)
    np.testing.assert_allclose(found / 3, expected, atol=1e-4)
    assert abs(np.linalg.norm(found / 3, axis=1) - 1).max() < 4 * np.finfo(dtype).eps


def ring(walker):
    return jnp.hypot(walker.x[0], walker.x[1]) - 2


@pytest.mark.optimised
def test_eight_steps_on_the_torus_and_the_uniform_law():
    torus = sj.surfaces.torus(2, 1)
    run = sj.simulate(
        KEY, torus.origin, 16, 128, space=torus, n_walkers=8192, observe=ring, every=8
    )
    assert abs(run.mean[1] - 0.65238055) < 4 * run.stderr[1]
    x, y, z = np.asarray(run.positions).T
    assert abs(np.hypot(np.hypot(x, y) - 2, z) - 1).max() < 1e-6
    v = np.arctan2(z, np.hypot(x, y) - 2)
    assert stats.kstest(v, lambda v: 0.5 + (2 * v + np.sin(v)) / (4 * np.pi)).pvalue > 1e-3


class Nodes:
    """Quadrature nodes in place of random numbers: the library's own step, with no noise."""

    step = 0

    def __init__(self, points):
        radii, weights = np.polynomial.legendre.leggauss(20)
        radii, turns = 3.25 * (radii + 1), (np.arange(12) + 0.5) / 6 - 1
        above = np.exp(-(radii**2) / 2)
        words = 2 * WORD * np.where(above < 0.5, -np.maximum(above, 2**-32), 1 - above)
        self.weights = np.repeat(weights * radii * above / (weights * radii * above).sum() / 12, 12)
        self.words = np.tile(np.repeat(words, 12), points), np.tile(WORD * turns, 20 * points)

    def pair(self, stream):
        return self.words

    def turn(self, word):
        return jnp.sin(word * np.pi / WORD), jnp.cos(word * np.pi / WORD)


@jax.jit
def one_step(stepper, points):
    tau = stepper.clock.taus[0]
    geometry = stepper.scheme.geometry
    start = geometry.position_of(jnp.repeat(points, 240, axis=0).T)
    end = stepper.scheme.random_move.take(geometry, start, Nodes(len(points)), tau)
    return geometry.points(end).reshape(3, -1, 240)


def weak_errors(space, profile, angle_of, propagator, step_counts):
    """The largest error of ⟨cos v⟩ at τ = 1, on a surface of revolution with the angle v."""
    v, degrees = (np.arange(20) + 0.5) * np.pi / 20, np.arange(20)
    radius, height = profile(v)
    to_series = np.linalg.inv(np.cos(v[:, None] * degrees))
    exact = oracles.heat_on_surface_of_revolution(profile, v, np.cos(v), 1.0)
    errors = []
    for n_steps in step_counts:
        stepper = job_of(KEY, space.origin, 1, n_steps, space, propagator).stepper
        ends = angle_of(*np.asarray(one_step(stepper, np.c_[radius, 0 * v, height])))
        transition = Nodes(1).weights @ np.cos(ends[..., None] * degrees) @ to_series
        errors.append(abs(np.linalg.matrix_power(transition, n_steps) @ np.cos(v) - exact).max())
    return errors


TORUS = lambda v: (2 + np.cos(v), np.sin(v)), lambda x, y, z: np.arctan2(z, np.hypot(x, y) - 2)
SPHEROID = (
    lambda v: (np.sin(v), 1.5 * np.cos(v)),
    lambda x, y, z: np.arctan2(np.hypot(x, y), z / 1.5),
)


def test_the_oracle_gives_the_published_torus_value():
    v = (np.arange(20) + 0.5) * np.pi / 20
    values = oracles.heat_on_surface_of_revolution(TORUS[0], v, np.cos(v), 1.0)
    series = np.linalg.solve(np.cos(v[:, None] * np.arange(20)), values)
    assert series.sum() == pytest.approx(0.65238055, abs=1e-8)


def test_default_has_weak_order_two_on_a_torus(x64):
    coarse, fine = weak_errors(sj.surfaces.torus(2, 1), *TORUS, None, (8, 16))
    assert coarse < 5e-4 and 1.8 < np.log2(coarse / fine) < 2.3


@pytest.mark.slow
def test_default_has_weak_order_two_on_a_spheroid(x64):
    coarse, fine = weak_errors(sj.surfaces.ellipsoid(1, 1, 1.5), *SPHEROID, None, (8, 16))
    assert 1.8 < np.log2(coarse / fine) < 2.3


@pytest.mark.parametrize("name", ["gaussian", "semiclassical"])
@pytest.mark.slow
def test_the_other_steps_have_order_one(name, x64):
    errors = weak_errors(sj.surfaces.torus(2, 1), *TORUS, getattr(sj.propagators, name), (8, 16))
    np.testing.assert_allclose(errors, [3.7e-3, 1.85e-3], rtol=0.1)


def test_long_steps_warn_and_stay_on_the_surface():
    torus = sj.surfaces.torus(2, 1)
    with pytest.warns(UserWarning, match="curvature.*n_steps of at least"):
        run = sj.simulate(
            KEY, torus.origin, 512, 128, space=torus, n_walkers=8192, observe=ring, every=8
        )
    assert abs(jax.vmap(torus.f)(run.positions)).max() < 1e-4
    assert standard_errors(run.positions[:, 2], 0) < 4


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        ([0, 0, 1.1], {}, "space.project"),
        ([0, 0, 0], {}, "gradient of f vanishes"),
        ([0, 0, 1], {"propagator": sj.propagators.exact}, "no closed-form kernel"),
        ([0, 0, 1], {"propagator": sj.propagators.bessel}, "alone"),
    ],
)
def test_bad_input(x0, options, message):
    with pytest.raises(ValueError, match=message):
        sj.simulate(KEY, x0, 1, 8, space=sj.surfaces.ellipsoid(1, 1, 1), **options)


@pytest.mark.slow
def test_short_steps_are_taken_where_f_rounds_coarsely():
    resting = sj.ImplicitSurface(lambda x: x[0] ** 2 + x[1] ** 2 + (x[2] - 5.3) ** 2 - 5.3**2)
    options = {"space": resting, "n_walkers": 4000, "propagator": sj.propagators.gaussian}
    ends = np.asarray(sj.simulate(KEY, [0, 0, 0], 1e-4, 20, **options).positions)
    assert standard_errors((ends**2).sum(1), 2e-4) < 4


def test_a_tiny_surface_refuses_a_start_that_is_far_for_its_size():
    with pytest.raises(ValueError, match="not on the surface"):
        sj.simulate(KEY, [3e-4, 0, 0], 1e-14, 8, space=sj.surfaces.torus(2e-6, 1e-6))


def test_project_finds_the_nearest_point():
    v = np.linspace(0, np.pi, 100_001)
    outline = np.c_[np.sin(v), 0 * v, 3 * np.cos(v)]
    nearest = outline[np.linalg.norm(outline - [2, 0, 4], axis=1).argmin()]
    np.testing.assert_allclose(
        sj.surfaces.ellipsoid(1, 1, 3).project([2, 0, 4]), nearest, atol=1e-3
    )
