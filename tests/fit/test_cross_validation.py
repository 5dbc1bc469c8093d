from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats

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
