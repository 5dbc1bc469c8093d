import pickle

import jax
import numpy as np
import pytest
import trimesh

import spherejax as sj

from axial import fates
from support import OCTAHEDRON, UNCHECKED, standard_errors

pytestmark = pytest.mark.usefixtures("unoptimised")
RANDOM, BALL = np.random.default_rng(0), trimesh.creation.icosphere(2)
BUMPY = BALL.vertices * RANDOM.uniform(0.9, 1.1, (len(BALL.vertices), 1))
VALUES, MESH = RANDOM.normal(size=len(BUMPY)), sj.Mesh(BUMPY, BALL.faces)
FACES, WEIGHTS = BALL.faces[RANDOM.integers(320, size=500)], RANDOM.dirichlet([3] * 3, 500)
POINTS, EXACT = np.einsum("nk,nkd->nd", WEIGHTS, BUMPY[FACES]), (WEIGHTS * VALUES[FACES]).sum(1)


@jax.jit
def values_and_slopes(function, points):
    return jax.vmap(jax.value_and_grad(function))(points)


def slopes_of(faces):
    """The gradient in each face's plane, by least squares."""
    sides, rises = (a[faces[:, 1:]] - a[faces[:, :1]] for a in (BUMPY, VALUES))
    return np.einsum("ndk,nk->nd", np.linalg.pinv(sides), rises)


FUNCTION = MESH.interpolate(VALUES)  # made while x64 is off


def test_values_and_slopes_on_faces_beside_them_and_at_vertices(dtype):
    atol, normals = 200 * np.finfo(dtype).eps, trimesh.triangles.normals(BUMPY[FACES])[0]
    for points in POINTS, POINTS + 1e-3 * normals:
        values, slopes = values_and_slopes(FUNCTION, points.astype(dtype))
        assert values.dtype == dtype
        np.testing.assert_allclose(values, EXACT, atol=atol)
        np.testing.assert_allclose(slopes, slopes_of(FACES), atol=10 * atol)
    # On a vertex or an edge, the slope is that of a face which meets there.
    for ends in FACES[:, [0, 0]], FACES[:, :2]:
        values, slopes = values_and_slopes(FUNCTION, BUMPY[ends].mean(1).astype(dtype))
        np.testing.assert_allclose(values, VALUES[ends].mean(1), atol=atol)
        meets = (BALL.faces[:, :, None, None] == ends).any(1).all(-1)
        misses = abs(slopes_of(BALL.faces)[:, None] - np.asarray(slopes)).max(-1)
        assert np.where(meets, misses, np.inf).min(0).max() < 10 * atol


def test_far_from_a_convex_mesh_it_has_the_value_of_the_nearest_point():
    function = sj.Mesh(BALL.vertices, BALL.faces).interpolate(BALL.vertices[:, 2])
    pairs = np.tile(BALL.triangles, (500, 1, 1)), np.repeat(1.7 * POINTS, 320, 0)
    nearest = trimesh.triangles.closest_point(*pairs)
    best = np.linalg.norm(nearest - pairs[1], axis=1).reshape(500, 320).argmin(1)
    exact = nearest.reshape(500, 320, 3)[np.arange(500), best, 2]
    found = values_and_slopes(function, np.float32(1.7 * POINTS))[0]
    np.testing.assert_allclose(found, exact, atol=2e-3)


def test_leading_axes_and_the_gradient_in_the_values():
    def total(values):
        return pickle.loads(pickle.dumps(MESH)).interpolate(values)(POINTS.reshape(5, 100, 3)).sum()

    exact = np.bincount(FACES.ravel(), WEIGHTS.ravel(), len(VALUES))
    np.testing.assert_allclose(jax.jit(jax.grad(total))(VALUES), exact, atol=1e-4)


def test_rows_are_the_vertices_as_given_or_as_repaired():
    vertices, faces = OCTAHEDRON
    soup = np.r_[[[9.0, 9, 9]], vertices[faces].reshape(-1, 3)]
    mesh, x = sj.Mesh(soup, np.arange(1, 25).reshape(8, 3)), [0.2, -0.3, 0.5]
    for points in soup, mesh.vertices:
        assert mesh.interpolate(points @ [1, 2, 4])(x) == pytest.approx(1.6, abs=1e-6)
    assert np.isnan(mesh.interpolate(soup[:, 0])([np.nan, 0, 0]))
    for bad, words in (
        (np.ones(7), "25 vertices .* 6 in mesh.vertices"),
        (soup, "one number for each"),
        (np.r_[np.nan, np.ones(5)], "values must be finite"),
        (np.ma.masked_less(soup[:, 0], 0), "values has masked entries"),
    ):
        with pytest.raises(ValueError, match=words):
            mesh.interpolate(bad)


@pytest.mark.slow
def test_it_serves_as_a_potential_and_a_decay():
    ball = trimesh.creation.icosphere(3)
    mesh, z = sj.Mesh(ball.vertices, ball.faces), ball.vertices[:, 2]
    options = {"potential": mesh.interpolate(-2 * z), "decay": mesh.interpolate(2 + 2 * z)}
    start, key = mesh.project([1.0, 0, 0]), jax.random.key(0)
    run = sj.simulate(key, start, 0.5, 5, space=mesh, n_walkers=2048, **options, **UNCHECKED)
    exact, alive = fates(np.pi / 2, 0.5, lambda z: 2 + 2 * z, 2.0), np.isinf(run.hit_times)
    assert standard_errors(alive, exact["alive"]) < 4
    assert standard_errors(alive * run.positions[:, 2], exact["z_alive"]) < 4
