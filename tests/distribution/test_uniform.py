import jax
import numpy as np
import pytest
from scipy import stats

import spherejax as sj

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
KEY, NORTH = jax.random.key(0), [0, 0, 1]


def test_points_outside_a_region_are_uniform_however_little_is_left():
    for angle in 2.0, 0.1:
        points = np.asarray(sj.sample_uniform(KEY, 5000, outside=~sj.Cap(NORTH, angle)), float)
        law = stats.uniform(np.cos(angle), 1 - np.cos(angle))
        assert stats.kstest(points[:, 2], law.cdf).pvalue > 1e-3
        assert points[:, 2].min() > np.cos(angle) - 1e-6 and len(np.unique(points, axis=0)) == 5000
    with pytest.raises(ValueError, match="outside leaves less than"):
        sj.sample_uniform(KEY, 5000, outside=~sj.Cap(NORTH, 1e-4))


def test_points_of_a_mesh_outside_a_region():
    square = sj.Mesh([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [[0, 1, 2, 3]])
    points = np.asarray(sj.sample_uniform(KEY, 5000, space=square, outside=lambda x: x[0] - 0.6))
    assert stats.kstest((points[:, :2] - [0.6, 0]) / [0.4, 1], "uniform").pvalue.min() > 1e-3


@pytest.mark.parametrize("shape", [(), (6,), (2, 3), [3, 1, 2], (2, 0)])
@pytest.mark.parametrize("more", [{"space": sj.Rotations()}, {"outside": sj.Cap(NORTH, 2.0)}])
def test_a_shape_holds_the_draws_of_its_count(shape, more):
    rows = np.asarray(sj.sample_uniform(KEY, n_points=int(np.prod(shape)), **more))
    points = sj.sample_uniform(KEY, shape, **more)
    assert points.shape == (*shape, rows.shape[1])
    np.testing.assert_array_equal(np.reshape(points, rows.shape), rows)


@pytest.mark.parametrize("shape", [(-2, -3), (2, 1.5), ((2, 3),), None])
def test_a_bad_shape_is_named(shape):
    with pytest.raises((ValueError, TypeError), match="n_points must be"):
        sj.sample_uniform(KEY, shape)
