import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special

from spherejax import applications as app

from support import standard_errors, tolerance

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
KEY = jax.random.key(0)
VESICLE = {"diffusivity": 2e-12, "radius": 2e-6}  # in SI units; τ is the time in seconds


def assert_follows(curve, expected, power=0.02):
    curve, expected = jax.tree.map(np.asarray, (curve, expected))
    assert (abs(curve.mean - expected) <= 4 * curve.stderr + 2e-6 * abs(expected)).all()
    assert curve.stderr.max() < power * abs(expected).max() / 4


@pytest.mark.parametrize("tilt", [0, 0.9, np.pi / 2])
def test_anisotropy(tilt):
    curve = app.simulate_anisotropy(KEY, 1.0, **VESICLE, tilt=tilt, n_walkers=30_000, n_steps=200)
    assert_follows(curve, app.anisotropy(curve.times, **VESICLE, tilt=tilt))
    assert app.anisotropy(1.0, **VESICLE) == pytest.approx(0.4 * np.exp(-3), rel=1e-5)


def test_bleach_recovery():
    curve = app.simulate_bleach_recovery(KEY, 1.0, **VESICLE, angle=0.5, n_steps=10)
    assert_follows(curve, app.bleach_recovery(curve.times, **VESICLE, angle=0.5))
    found = app.bleach_recovery([0, 1e-8, 1, 99], **VESICLE, angle=np.pi / 2)
    np.testing.assert_allclose(found, [0, np.sqrt(1e-8 / (2 * np.pi)), 0.361910, 0.5], rtol=5e-3)
    assert found[2] == pytest.approx(0.361910, abs=1e-6)


@pytest.mark.slow
def test_receptor_search():
    geometry = VESICLE | {"angle": 0.4, "start_angle": 2.0}
    hit_times, survival = app.simulate_search(KEY, 80.0, **geometry, n_walkers=20_000, n_steps=1600)
    assert standard_errors(hit_times, app.mean_search_time(**geometry)) < 4
    some = jax.tree.map(lambda a: np.asarray(a)[:600:20], survival)
    assert_follows(some, app.search_survival(some.times, **geometry))


@pytest.mark.parametrize("angle", [1e-3, 0.3, 2.5])
def test_the_survival_curve_integrates_to_the_mean_time(angle, x64):
    times = np.geomspace(1e-6, 1e3, 4001)
    survival = app.search_survival(times, **VESICLE, angle=angle)
    mean = integrate.simpson(np.asarray(survival) * times, x=np.log(times)) + 1e-6
    assert mean == pytest.approx(-4 * np.log(np.sin(angle / 2)), rel=1e-7)


@pytest.mark.optimised
def test_chain_size_against_mpmath(dtype):
    for persistence in 1e-3, 0.3, 1e3, 1e6:
        with mp.workdps(50):
            c = mp.exp(-1 / mp.mpf(persistence) / 100)
            expected = (100 * (1 + c) / (1 - c) - 2 * c * (1 - c**100) / (1 - c) ** 2) / 100**2
        found = app.chain_mean_square_size(1, persistence_length=persistence, n_bonds=100)
        assert found == pytest.approx(float(expected), rel=tolerance(dtype, 1e-6, 1e-14))
    stiff = float(app.chain_mean_square_size(1, persistence_length=1e6))
    assert stiff == pytest.approx(1 - 1e-6 / 3, abs=tolerance(dtype, 3e-8, 1e-13))


def test_chains_at_long_bonds():
    chains = app.simulate_chains(KEY, 10.0, persistence_length=3, n_bonds=5, conformations=True)
    correlation = chains.tangent_correlation
    assert_follows(
        correlation, app.chain_tangent_correlation(correlation.times, persistence_length=3)
    )
    sizes = [
        app.chain_mean_square_size(2 * n, persistence_length=3, n_bonds=n) for n in range(1, 6)
    ]
    assert_follows(chains.mean_square_size, np.array([0, *sizes]))
    beads = np.asarray(chains.conformations)
    np.testing.assert_allclose(np.linalg.norm(np.diff(beads, axis=1), axis=2), 2, rtol=1e-5)
    np.testing.assert_allclose(beads[:, -1], chains.end_to_end, atol=1e-5)

    # The whole end-to-end distribution, by its Fourier transform from a transfer matrix.
    z, weights = np.polynomial.legendre.leggauss(40)
    l = np.arange(20)[:, None]
    legendre = special.eval_legendre(l, z)
    turn = (legendre * (l + 0.5) * np.exp(-l * (l + 1) / 3)).T @ legendre * weights
    for k in 0.2, 0.5, 1.0:
        transform = (
            weights @ np.linalg.matrix_power(np.exp(2j * k * z)[:, None] * turn, 5).sum(1) / 2
        )
        assert (
            standard_errors(
                np.sinc(k * np.linalg.norm(beads[:, -1], axis=1) / np.pi), transform.real
            )
            < 4
        )


@pytest.mark.slow
@pytest.mark.parametrize("angle", [2.0, np.pi])
def test_chains_with_both_end_tangents_fixed(angle):
    end = np.array([np.sin(angle), 0, np.cos(angle)])
    chain = {"persistence_length": 6, "n_bonds": 4, "n_walkers": 40_000, "end_tangent": end}
    chains = app.simulate_chains(KEY, 8.0, **chain, conformations=True)
    # The chain of kernels, as matrices between the nodes of a quadrature of the sphere.
    z, weights = np.polynomial.legendre.leggauss(20)
    z, turn = np.repeat(z, 40), np.tile(np.arange(40) * np.pi / 20, 20)
    nodes = np.c_[np.sqrt(1 - z**2)[:, None] * np.c_[np.cos(turn), np.sin(turn)], z]
    l = np.arange(16)
    series = (2 * l + 1) / (4 * np.pi) * np.exp(-l * (l + 1) / 6)
    kernel, first, last = (
        np.polynomial.legendre.legval(nodes @ other, series) for other in (nodes.T, [0, 0, 1], end)
    )
    w = np.repeat(weights, 40) * np.pi / 20

    def mean(a=1, b=1, c=1):  # of the product of functions of the three free tangents
        def total(a, b, c):
            return (first * w * a) @ kernel * (w * b) @ kernel @ (w * c * last)

        return total(a, b, c) / total(1, 1, 1)

    tangents = np.array([[mean(**{name: axis}) for axis in nodes.T] for name in "abc"])
    assert_follows(chains.tangent_correlation, np.r_[1, tangents[:, 2], end[2]])
    assert (standard_errors(chains.end_to_end, 2 * (tangents.sum(0) + np.eye(3)[2])) < 4).all()
    pairs = sum(mean(**dict.fromkeys(two, axis)) for two in ("ab", "ac", "bc") for axis in nodes.T)
    size = 4 * (4 + 2 * tangents[:, 2].sum() + 2 * pairs)
    assert abs(chains.mean_square_size.mean[-1] - size) < 4 * chains.mean_square_size.stderr[-1]
    free = app.chain_mean_square_size(8, persistence_length=6, n_bonds=4)
    assert abs(free - size) > 20 * chains.mean_square_size.stderr[-1]
    np.testing.assert_allclose(chains.conformations[:, -1], chains.end_to_end, atol=1e-5)


@pytest.mark.slow
def test_a_stiff_chain_keeps_its_shortening(dtype):
    chains = app.simulate_chains(
        KEY, 1, persistence_length=1e6, n_bonds=1000, n_walkers=4000, every=1000
    )
    assert 1 - chains.mean_square_size.mean[-1] == pytest.approx(
        1e-6 / 3, abs=tolerance(dtype, 1.3e-7, 2e-8)
    )


def test_swimmer_from_ballistic_to_diffusive():
    swimmer = {"speed": 20.0, "rotational_diffusivity": 0.06}
    curve = app.simulate_swimmer_msd(KEY, 50.0, **swimmer, n_walkers=20_000, n_steps=500)
    late = jax.tree.map(lambda a: np.asarray(a)[20::20], curve)
    assert_follows(late, app.swimmer_msd(late.times, **swimmer))
    assert curve.mean[1] == pytest.approx(2.0**2, rel=0.01)
    limits = app.swimmer_msd([1e-4, 1e6], **swimmer)
    np.testing.assert_allclose(limits, [(20 * 1e-4) ** 2, 400 * 1e6 / 0.06], rtol=1e-4)


def test_degrees_for_radians_are_refused():
    with pytest.raises(ValueError, match="radians"):
        app.bleach_recovery(1, **VESICLE, angle=30)
    with pytest.raises(ValueError, match="radians"):
        app.simulate_anisotropy(KEY, 1, **VESICLE, tilt=54.7)


def test_a_small_cap_recovers_like_a_flat_disc():
    lags = np.array([0.1, 1, 10])
    for angle in 1e-4, 0.021:
        found = app.bleach_recovery(angle**2 / lags, **VESICLE, angle=angle)
        np.testing.assert_allclose(found, special.i0e(lags) + special.i1e(lags), atol=3e-4)


def test_bad_traced_values_give_nan():
    def all_four(bad):
        return (
            app.mean_search_time(**VESICLE, angle=-bad),
            app.anisotropy(1, **VESICLE, tilt=bad),
            app.chain_tangent_correlation(1, persistence_length=bad),
            app.swimmer_msd(1, speed=bad, rotational_diffusivity=1),
        )

    assert np.isnan(jax.jit(all_four)(-30.0)).all()


@pytest.mark.slow
def test_a_swimmer_that_turns_often_gets_enough_steps_or_a_warning():
    swimmer = {"speed": 20.0, "rotational_diffusivity": 1.0}
    curve = app.simulate_swimmer_msd(KEY, 3600, **swimmer, n_walkers=4000)
    assert len(curve.times) == 1001 and abs(curve.mean[-1] - 1.44e6) < 4 * curve.stderr[-1] < 1e5

    def walk(**options):
        return app.simulate_swimmer_msd(KEY, 3600, **swimmer, n_walkers=4000, **options)

    with pytest.warns(UserWarning, match="n_steps of at least"):
        walk(n_steps=1000)
    assert np.isnan(jax.jit(walk)().mean[-1])


def test_a_search_for_a_small_patch_takes_more_steps_than_records():
    cell = VESICLE | {"angle": 0.01, "start_angle": 0.03}
    hit_times, survival = app.simulate_search(KEY, 2.0, **cell, n_walkers=4000)
    assert len(survival.times) == 1001
    assert standard_errors(np.isinf(hit_times), app.search_survival(2.0, **cell)) < 4
