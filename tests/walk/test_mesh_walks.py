import jax
import numpy as np
import pytest
import trimesh
from scipy import spatial, stats

import spherejax as sj

from support import float64_in_the_slow_suite, standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

KEY = jax.random.key(0)


def square(offset=0.0):
    """The unit square in very uneven triangles of mixed winding, one of them with no area."""
    inner = np.random.default_rng(0).uniform(size=(60, 2)) ** 3
    points = np.r_[[[0, 0], [1, 0], [1, 1], [0, 1]], inner]
    faces = spatial.Delaunay(points).simplices
    a, b, c = faces[20]
    points = np.r_[points, [(points[a] + points[b]) / 2]]
    faces = np.r_[np.delete(faces, 20, 0), [[a, b, 64], [a, 64, c], [64, b, c]]]
    faces[::2] = faces[::2, ::-1]
    return sj.Mesh(np.c_[points, np.zeros(len(points))] + offset, faces)


@float64_in_the_slow_suite
def test_reflected_walks_on_a_square_are_exact_even_from_a_vertex(dtype):
    mesh, start = square(100.0), square().vertices[10]
    assert "almost no area" in mesh.repairs[-1]
    run = sj.simulate(KEY, start + 100, 0.1, 2, space=mesh, n_walkers=50_000)
    xy = np.asarray(run.positions, float)[:, :2] - 100
    assert xy.min() > -1e-4 and xy.max() < 1 + 1e-4
    expected = np.cos(np.pi * start[:2]) * np.exp(-(np.pi**2) * 0.05)
    assert standard_errors(np.cos(np.pi * xy), expected).max() < 4
    rebuilt = (mesh.vertices[mesh.faces[run.faces]] * np.asarray(run.barycentric)[..., None]).sum(1)
    np.testing.assert_allclose(rebuilt, run.positions, atol=5e-5)
    assert run.barycentric.min() >= 0


@pytest.mark.slow
def test_the_law_stays_uniform_in_area_on_an_uneven_polyhedron():
    hull = trimesh.convex.convex_hull(np.random.default_rng(1).normal(size=(60, 3)) * [3, 1, 0.3])
    mesh = sj.Mesh(hull.vertices, hull.faces)
    x0 = sj.sample_uniform(KEY, 60_000, space=mesh)
    with pytest.warns(UserWarning, match="large for the curvature"):
        run = sj.simulate(jax.random.key(1), x0, 16, 4, space=mesh)
    counts = np.bincount(run.faces, minlength=len(mesh.faces))
    assert stats.chisquare(counts, 60_000 * mesh.face_areas / mesh.face_areas.sum()).pvalue > 1e-3


@pytest.mark.parametrize(("name", "n_steps"), [("gaussian", 100), ("corrected", 4)])
@pytest.mark.slow
def test_a_fine_icosphere_agrees_with_the_sphere(name, n_steps):
    ball = trimesh.creation.icosphere(4)
    mesh = sj.Mesh(ball.vertices, ball.faces)
    run = sj.simulate(
        KEY,
        [0, 0, 1],
        1,
        n_steps,
        space=mesh,
        n_walkers=40_000,
        propagator=getattr(sj.propagators, name),
    )
    assert standard_errors(run.positions[:, 2], np.exp(-1)) < 4


@pytest.mark.slow
def test_mean_exit_time_from_a_square():
    odd = np.arange(1, 200, 2)
    signs = (-1.0) ** (odd // 2) / odd
    expected = 32 / np.pi**4 * (np.outer(signs, signs) / np.add.outer(odd**2, odd**2)).sum()
    mesh = square()
    run = sj.simulate(
        KEY, [0.5, 0.5, 0], 2, 200, space=mesh, n_walkers=20_000, absorb=mesh.boundary
    )
    assert standard_errors(run.hit_times, expected) < 4
    assert np.quantile(0.5 - abs(np.asarray(run.positions)[:, :2] - 0.5).max(1), 0.99) < 1e-4


@pytest.mark.slow
def test_boltzmann_law_on_a_mesh():
    run = sj.simulate(
        KEY, [0.5, 0.5, 0], 1.5, 150, space=square(), n_walkers=20_000, potential=lambda x: 2 * x[0]
    )
    assert standard_errors(run.positions[:, 0], 0.5 - 1 / np.expm1(2)) < 4


def test_a_start_off_the_mesh_and_a_closed_boundary_are_errors():
    with pytest.raises(ValueError, match="not on the mesh"):
        sj.simulate(KEY, [0.5, 0.5, 0.1], 1, 1, space=square())
    box = trimesh.creation.box()
    with pytest.raises(ValueError, match="closed"):
        _ = sj.Mesh(box.vertices, box.faces).boundary
