import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trimesh
from numpy.polynomial.legendre import legval
from scipy import linalg
from scipy.special import eval_legendre

import spherejax as sj
from spherejax.fields.lattice.lattice import Lattice

from mesh_samples import BALL, grid, uneven_sphere, vertex_areas
from support import UNCHECKED, compilations, standard_errors, tolerance

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
POINTS, FACES = uneven_sphere(500)
MESH, AREAS = sj.Mesh(POINTS, FACES), vertex_areas(POINTS, FACES)
NOISE = np.random.default_rng(1).random((500, 2))
FINE = trimesh.creation.icosphere(2)
EVEN = sj.Mesh(FINE.vertices, FINE.faces)


def smooth(values, tau, mesh):
    """In NumPy, since each operation on a JAX array would compile a program."""
    return np.asarray(sj.smooth(values, tau, space=mesh))


def dense_generator(vertices, faces):
    """Δ/2 by the textbook's cotangent formula, which holds as it is on acute triangles."""
    weights = np.zeros((len(vertices),) * 2)
    for i, j, k in np.concatenate([np.roll(faces, n, 1) for n in range(3)]):
        a, b = vertices[j] - vertices[i], vertices[k] - vertices[i]
        weights[[j, k], [k, j]] += a @ b / np.linalg.norm(np.cross(a, b)) / 2
    return (weights - np.diag(weights.sum(1))) / vertex_areas(vertices, faces)[:, None] / 2


GENERATOR = dense_generator(np.array(FINE.vertices), FINE.faces)


@pytest.mark.optimised
def test_it_is_the_matrix_exponential_at_every_time(dtype):
    values = NOISE[:162].astype(dtype)
    assert (smooth(values, 0, EVEN) == values).all()
    for tau in 1e-6, 0.01, 0.3, 5, 100:
        error = smooth(values, tau, EVEN) - linalg.expm(tau * GENERATOR) @ values
        assert abs(error).max() < tolerance(dtype, 3e-6, 1e-11), tau
    assert not compilations(lambda: sj.smooth(values, 0.7, space=EVEN))


@pytest.mark.optimised
def test_long_times_are_solved_implicitly(dtype):
    """A strip 4,000 cells long needs more wave steps than are allowed, before it is level."""
    x, y, quads = grid(4000, 1)
    strip, wave = sj.Mesh(np.c_[x, y / 4000, 0 * x], quads), np.cos(np.pi * x).astype(dtype)
    assert Lattice.of(strip).bound * 0.1 / 4 > 2048**2 / 29
    found = smooth(wave + 2, 0.1, strip) - 2
    np.testing.assert_allclose(found, wave * np.exp(-0.05 * np.pi**2), atol=1e-6)
    np.testing.assert_allclose(sj.smooth(wave + 2, 1e30, space=strip), 2, atol=1e-6)


def test_an_uneven_sphere_converges_to_the_exact_kernel_at_second_order():
    errors = []
    for count in 500, 8000:
        points, faces = uneven_sphere(count)
        mesh, harmonic = sj.Mesh(points, faces), eval_legendre(3, points[:, 2])
        l = np.arange(30)
        exact = legval(points @ POINTS[0], (2 * l + 1) * np.exp(-0.1 * l * (l + 1))) / (4 * np.pi)
        kernel = np.asarray(sj.kernel_density(POINTS[0], 0.2, space=mesh)) - exact
        decayed = smooth(harmonic, 0.2, mesh) - harmonic * np.exp(-1.2)
        errors.append(np.sqrt(np.square([kernel, decayed]) @ vertex_areas(points, faces)))
    # Edges are 4 times shorter: first order would gain 4.
    assert (errors[0] / errors[1] > 12).all() and errors[1].max() < 3e-3


@pytest.mark.optimised
def test_the_mean_and_the_sign_are_kept_on_obtuse_triangles(dtype):
    """Clipping a negative dip would add to the mean, so both together show positive weights."""
    x, y, quads = grid(15, 15)
    corners = np.c_[x + 3 * y, y, np.sin(5 * x) / 5]
    mesh, sources = sj.Mesh(corners, quads), np.eye(256, dtype=dtype)[:, ::17]
    areas = vertex_areas(mesh.vertices, mesh.faces)
    for tau in 1e-5, 1e-3, 0.1:
        spread = smooth(sources, tau, mesh)
        assert spread.min() >= 0
        np.testing.assert_allclose(areas @ spread, areas @ sources, tolerance(dtype, 1e-5, 1e-11))


def test_boundaries_reflect_whatever_the_triangles():
    x, y, quads = grid(10, 60)
    x = x + 0.03 * np.sin(np.pi * x) * np.random.default_rng(0).uniform(-1, 1, x.size)
    mode = np.cos(np.pi * x) * np.cos(np.pi * y)
    found = sj.smooth(mode, 0.05, space=sj.Mesh(np.c_[x, y, 0 * x], quads))
    np.testing.assert_allclose(found, mode * np.exp(-0.05 * np.pi**2), atol=0.01)


def test_tiny_triangles_do_not_set_the_pace():
    ball = trimesh.creation.icosphere(3)
    vertices, faces = np.array(ball.vertices), np.array(ball.faces)
    picked = np.arange(0, len(faces), 61)
    (a, b, c), new = faces[picked].T, len(vertices) + np.arange(len(picked))
    nearly = 1 - np.geomspace(1e-9, 1e-2, len(picked))[:, None]
    vertices = np.r_[
        vertices, nearly * vertices[a] + (1 - nearly) * (vertices[b] + vertices[c]) / 2
    ]
    faces = np.r_[np.delete(faces, picked, 0), np.c_[a, b, new], np.c_[b, c, new], np.c_[c, a, new]]
    needled = sj.Mesh(vertices, faces)
    assert Lattice.of(needled).bound < 2 * Lattice.of(sj.Mesh(ball.vertices, ball.faces)).bound
    found = sj.smooth(vertices[:, 2], 0.3, space=needled)
    np.testing.assert_allclose(found, vertices[:, 2] * np.exp(-0.3), atol=2e-3)


def test_rows_follow_the_vertices_as_they_were_given():
    clean = smooth(NOISE[:42], 0.1, sj.Mesh(BALL.vertices, BALL.faces))
    origin = np.random.default_rng(0).permutation(np.r_[BALL.faces.ravel(), 0, 5])
    rows = np.argsort(origin, kind="stable")
    copies = [list(rows[origin[rows] == vertex]) for vertex in range(42)]
    faces = [[1 + copies[vertex].pop() for vertex in face[::-1]] for face in BALL.faces]
    # An unused vertex comes first, and two more are only in a face that has no area.
    faces.append([1 + copies[0][0], 1 + copies[5][0], 1 + copies[5][0]])
    soup = sj.Mesh(np.r_[[[9, 9, 9]], BALL.vertices[origin]], faces)
    found = sj.smooth(np.r_[[[7, 7]], NOISE[origin]], 0.1, space=soup)
    np.testing.assert_allclose(found, np.r_[[[7, 7]], clean[origin]], atol=1e-6)
    repaired = sj.smooth(soup.vertices, 0.1, space=soup)
    np.testing.assert_allclose(repaired, soup.vertices * np.exp(-0.1), atol=0.01)
    assert sj.kernel_density(BALL.vertices[0], 0.1, space=soup)[0] == 0


def test_nothing_passes_where_two_pieces_meet_at_a_point():
    bow = sj.Mesh(
        [[0, 0, 0], [1, 0, 0], [1, 1, 0], [-2, 0, 0], [-2, -1, 0]], [[0, 1, 2], [0, 3, 4]]
    )
    found = sj.kernel_density([0.5, 0.25, 0], 100, space=bow)
    np.testing.assert_allclose(found, [2 / 3, 2, 2, 0, 0], atol=1e-5)


def test_missing_values_stay_so_and_are_left_out():
    values = NOISE[:162].copy()
    values[::3, 0] = np.nan
    kernel, known = linalg.expm(0.1 * GENERATOR), ~np.isnan(values)
    expected = np.where(known, kernel @ np.nan_to_num(values) / (kernel @ known), np.nan)
    jitted = jax.jit(lambda v: sj.smooth(v, 0.1, space=EVEN))
    for found in sj.smooth(values, 0.1, space=EVEN), jitted(values):
        np.testing.assert_allclose(found, expected, atol=2e-6)
    assert np.isfinite(jax.jit(jax.grad(lambda v: jnp.nansum(jitted(v))))(values)).all()


def test_derivatives_in_the_values_and_in_tau(x64):
    values, probe = NOISE[:162].T
    kernel = linalg.expm(0.2 * GENERATOR)

    def loss(values, tau):
        return sj.smooth(values, tau, space=EVEN) @ probe

    @jax.jit
    def derivatives(values, tau):
        return jax.jvp(lambda t: jax.grad(loss, (0, 1))(values, t), (tau,), (1.0,))

    (by_values, by_tau), (mixed, second) = derivatives(values, 0.2)
    np.testing.assert_allclose(by_values, probe @ kernel, atol=1e-10)
    assert by_tau == pytest.approx(probe @ GENERATOR @ kernel @ values, rel=1e-8)
    np.testing.assert_allclose(mixed, probe @ GENERATOR @ kernel, atol=1e-9)
    assert second == pytest.approx(probe @ GENERATOR @ GENERATOR @ kernel @ values, rel=1e-8)


def test_traced_times_choose_their_method_and_bad_ones_give_nan():
    blur = jax.jit(jax.vmap(lambda tau: sj.smooth(NOISE[:, 0], tau, space=MESH)))
    short, long, *bad = blur(jnp.array([0.1, 1e9, -1, np.inf, np.nan]))
    np.testing.assert_allclose(short, sj.smooth(NOISE[:, 0], 0.1, space=MESH), atol=1e-6)
    np.testing.assert_allclose(long, np.average(NOISE[:, 0], weights=AREAS), atol=1e-6)
    assert np.isnan(bad).all()


@pytest.mark.slow
def test_a_density_is_weighted_and_can_be_read_and_differentiated_anywhere():
    points, at = MESH.project(POINTS[:3] + 0.05), POINTS[10:14]

    def density(tau, weights):
        return sj.kernel_density(points, tau, weights=weights, at=at, space=MESH)

    whole = sj.kernel_density(points, 0.3, weights=[1, 0, 3], space=MESH)
    assert whole @ AREAS == pytest.approx(1, abs=1e-5)
    value, rate = jax.jvp(lambda tau: density(tau, np.float32([1, 0, 3])), (0.3,), (1.0,))
    np.testing.assert_allclose(value, whole[10:14], atol=1e-6)
    later, earlier = (density(0.3 + step, [1, 0, 3]) for step in (0.005, -0.005))
    np.testing.assert_allclose(rate, (later - earlier) / 0.01, atol=1e-3)


@pytest.mark.slow
def test_the_lattice_and_the_walkers_agree_on_a_torus():
    u, v, quads = grid(160, 80)
    u, v = 2 * np.pi * u, 2 * np.pi * v
    ring = 2 + np.cos(v)
    points, start = np.c_[ring * np.cos(u), ring * np.sin(u), np.sin(v)], [1, 0, 0]
    torus = sj.Mesh(points, quads)

    def probes(x):
        return np.c_[np.hypot(x[:, 0], x[:, 1]), x[:, 0], x[:, 2] ** 2]

    expected = sj.smooth(probes(points), 1.0, space=torus)[40]
    for space in torus, sj.surfaces.torus(2, 1):
        run = sj.simulate(
            jax.random.key(0), start, 1.0, 64, space=space, n_walkers=40_000, **UNCHECKED
        )
        assert standard_errors(probes(np.asarray(run.positions)), expected).max() < 4


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sj.smooth(NOISE[1:], 1, space=MESH), "499 rows, but the mesh has 500 vertices"),
        (lambda: sj.smooth(NOISE.T, 1, space=MESH), "transpose it"),
        (lambda: sj.smooth(NOISE * np.inf, 1, space=MESH), "values must be finite"),
        (lambda: sj.smooth(NOISE, 1, space=MESH, poles=True), "describe a grid"),
        (lambda: sj.smooth(NOISE, 1, space=sj.Hyperbolic(2)), "or a Mesh"),
        (lambda: jax.jit(lambda mesh: sj.smooth(NOISE, 1, space=mesh))(MESH), "close over"),
        (lambda: sj.kernel_density([0, 0, 2], 1, space=MESH), "not on the mesh"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
