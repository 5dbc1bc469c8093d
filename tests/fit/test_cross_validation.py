from functools import partial

import jax
import numpy as np
import pytest
from scipy import signal, special, stats

import spherejax as sj

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
ANGLES = np.random.default_rng(0).normal(0, 0.2, (150, 2))


def flat_log_kernels(at, tau):
    return stats.norm.logpdf(at[:, None] - ANGLES, scale=tau**0.5).sum(-1)


def test_the_bandwidth_maximises_the_leave_one_out_likelihood():
    taus = np.geomspace(1e-3, 0.1, 400)
    others = 1 - np.eye(150)
    scores = [special.logsumexp(flat_log_kernels(ANGLES, t), 1, b=others).sum() for t in taus]
    found = sj.fit.bandwidth(ANGLES, space=sj.Angles(2))
    assert type(found) is float and found == pytest.approx(taus[np.argmax(scores)], rel=0.02)


def brute_force(points, space):
    """The best τ by `log_prob` of every pair in float64, on a grid and then a finer one."""

    def likelihood(tau):
        kernels = np.asarray(sj.log_prob(points[:, None], points, tau, space=space))
        return special.logsumexp(np.where(np.eye(len(points)), -np.inf, kernels), 1).mean()

    taus = np.geomspace(1e-4, 50, 21)
    with jax.enable_x64(True):
        for _ in range(4):
            best = taus[np.argmax([likelihood(tau) for tau in taus])]
            taus = best * np.geomspace(taus[0] / taus[1], taus[1] / taus[0], 9)
    return best


def scattered(space, variance, count=32):
    noise = np.random.default_rng(1).normal(0, variance**0.5, (count, len(space.origin)))
    if space.curvature < 0:
        radii = np.linalg.norm(noise[:, 1:], axis=1, keepdims=True)
        return np.c_[np.cosh(radii), np.sinh(radii) / radii * noise[:, 1:]]
    noise[:, -1] += 3 if space.curvature == 0 else 1
    return noise if space.curvature == 0 else noise / np.linalg.norm(noise, axis=1, keepdims=True)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    "space",
    [sj.Sphere(2), sj.Sphere(9), sj.Rotations(), sj.Hyperbolic(2), sj.Angles(18)],
    ids=str,
)
def test_the_bandwidth_is_that_of_brute_force(space):
    tight, wide = scattered(space, 1e-5), scattered(space, 0.7)
    outlier = np.r_[tight[1:], -tight[:1] if space == sj.Sphere(2) else wide[:1]]
    for points in wide, outlier, np.r_[wide[:20], wide[:12]]:
        expected = brute_force(points, space)
        assert sj.fit.bandwidth(points, space=space) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("jitter", [1e-3, 1.5e-3])
def test_the_higher_of_two_optima_is_found(jitter):
    """Rounded coordinates have one optimum at the scale of the jitter, and one at the grid's."""
    angles = np.repeat(np.arange(60) * 0.01, 2) + jitter * np.tile([0, 1], 60)
    taus, others = np.geomspace(1e-9, 0.1, 1000), 1 - np.eye(120)
    squares = np.subtract.outer(angles, angles) ** 2
    scores = [np.log((np.exp(-squares / t / 2) * others).sum(1) / t**0.5).sum() for t in taus]
    assert len(signal.argrelmax(np.array(scores))[0]) == 2
    found = sj.fit.bandwidth(angles[:, None], space=sj.Angles(1))
    assert found == pytest.approx(taus[np.argmax(scores)], rel=0.02)


def test_a_few_outliers_count_in_any_order_and_in_a_sample(monkeypatch):
    random, space = np.random.default_rng(0), sj.Angles(2)
    points = random.normal(0, 0.01, (1000, 2))
    points[:4] = [[1, 0], [0, 2], [-1, -1], [-2, 0]]
    (whole,) = {sj.fit.bandwidth(random.permutation(points), space=space) for _ in range(2)}
    # So wide a kernel sees the rest as one point, and its τ is a mean square per coordinate.
    assert whole == pytest.approx((1 + 4 + 2 + 2) / 2000 + 2e-4, rel=0.03)
    monkeypatch.setattr("spherejax.fit.leave_one_out.likelihood.MOST_PAIRS", 1000 * 400)
    assert sj.fit.bandwidth(points, space=space) == pytest.approx(whole, rel=0.02)
    with pytest.warns(UserWarning, match=r"of the 996 points were predicted.*by about \d+%"):
        sj.fit.bandwidth(points[4:], space=space)


def test_a_log_density_is_finite_where_the_density_underflows():
    at, weights = np.array([[0.1, 0], [2, 2]]), np.arange(150.0)
    options = {"at": at, "weights": weights, "space": sj.Angles(2)}
    expected = special.logsumexp(flat_log_kernels(at, 1e-3), 1, b=weights / weights.sum())
    np.testing.assert_allclose(sj.log_kernel_density(ANGLES, 1e-3, **options), expected, 1e-4)
    np.testing.assert_allclose(sj.kernel_density(ANGLES, 1e-3, **options), np.exp(expected), 1e-4)


def test_a_padded_row_of_no_weight_is_left_out():
    padded, used = np.r_[ANGLES[:-1], [[np.nan, 0]]], np.arange(150) < 149
    density = partial(sj.kernel_density, tau=1e-3, at=ANGLES[:2], weights=used, space=sj.Angles(2))
    for found in density(padded), jax.jit(density)(padded):
        np.testing.assert_allclose(found, density(ANGLES), 1e-6)


@pytest.mark.slow
def test_far_hyperbolic_points_want_a_narrower_kernel_than_flat_ones():
    space = sj.Hyperbolic(8)
    points = space.exp(space.origin, np.c_[np.zeros(8), 8 * np.eye(8)])
    taus = np.geomspace(2, 8, 200)
    best = taus[sj.log_prob(points[0], points[1], taus, space=space).argmax()]
    assert sj.fit.bandwidth(points, space=space) == pytest.approx(best, rel=0.02)


def test_points_that_give_no_bandwidth():
    with pytest.raises(ValueError, match="drop repeated points"):
        sj.fit.bandwidth(np.r_[ANGLES[:75], ANGLES[:75]], space=sj.Angles(2))
    with pytest.raises(ValueError, match="two or more rows"):
        sj.fit.bandwidth([[0, 0, 1]])
