"""Meshes with the faults of real ones."""

import jax
import numpy as np
import pytest
import trimesh
from scipy.special import erfc

import spherejax as sj

from mesh_samples import BALL, book
from support import UNCHECKED, standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

PYRAMID = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 1]]
PYRAMID_FACES = [[0, 1, 4], [3, 2, 1, 0], [1, 2, 4], [2, 3, 4], [3, 0, 4]]


@pytest.mark.slow
def test_walkers_and_the_equation_share_alike_at_an_edge_of_many_faces():
    """A third of those that have touched the spine are on each page."""
    mesh, start, tau = book(3, 24), np.float32([0.125, 0, 0.5]), 0.04
    assert mesh.repairs[-1] == "found 24 edges where three or more faces meet"
    expected = erfc(0.125 / np.sqrt(2 * tau)) / 3
    run = sj.simulate(jax.random.key(0), start, tau, 200, space=mesh, n_walkers=20_000, **UNCHECKED)
    y = np.asarray(run.positions[:, 1])
    assert standard_errors(y > 1e-6, expected) < 4 and standard_errors(y < -1e-6, expected) < 4
    kernel = np.asarray(sj.kernel_density(start, tau, space=mesh))[mesh._given.corners].mean(1)
    page = mesh.vertices[mesh.faces].mean(1)[:, 1] > 0
    assert kernel[page] @ mesh.face_areas[page] == pytest.approx(expected, rel=0.01)


def test_the_uniform_law_holds_across_such_an_edge():
    fin = sj.Mesh(
        [*PYRAMID, [0.5, -3, 0], [0.5, -0.2, 0.2]], [*PYRAMID_FACES, [0, 1, 5], [0, 1, 6]]
    )
    run = sj.simulate(
        jax.random.key(0), [0.5, 0.5, 1], 60, 60, space=fin, n_walkers=20_000, **UNCHECKED
    )
    on_each = np.asarray(run.faces)[:, None] == np.arange(len(fin.faces))
    assert standard_errors(on_each, fin.face_areas / fin.face_areas.sum()).max() < 4


@pytest.mark.parametrize("shift", [[1, 1, 0], [1, 0, 0], [1, 1, 1]], ids=["edge", "wall", "corner"])
def test_cells_that_touch_are_not_glued(shift):
    box = trimesh.creation.box().subdivide()
    corners = np.r_[box.vertices, box.vertices * [-1, 1, 1] + shift]
    mesh = sj.Mesh(corners, np.r_[box.faces, box.faces + len(box.vertices)])
    assert mesh.face_areas.sum() == pytest.approx(12) and mesh.n_open_edges == 0
    assert "2 separate pieces" in mesh.repairs[-1] and "three or more" not in str(mesh.repairs)


def test_a_cell_that_is_taken_apart_from_another_keeps_its_own_seams():
    box = trimesh.creation.box()
    soup = (box.vertices + np.array([1, 1, 0]))[box.faces].reshape(-1, 3)
    mesh = sj.Mesh(np.r_[box.vertices, soup], np.r_[box.faces, 8 + np.arange(36).reshape(-1, 3)])
    assert (mesh.n_open_edges, len(mesh.vertices)) == (0, 16)


def shoelace(outline):
    return abs((np.conj(outline) * np.roll(outline, -1)).imag.sum()) / 2


SPIRAL = np.exp(1j * np.linspace(0, 12, 40)) * np.linspace(1, 4, 40)
OUTLINES = {
    "dart": np.array([0, 2 + 1j, 4, 2 + 3j]),
    "ell": np.array([2, 2 + 1j, 1 + 1j, 1 + 2j, 2j, 0]),
    "comb": np.array(
        [0, 1, 5, 5 + 2j, 4 + 2j, 4 + 1j, 3 + 1j, 3 + 2j, 2 + 2j, 2 + 1j, 1 + 1j, 1 + 2j, 2j]
    ),
    "spiral": np.r_[SPIRAL, 0.8 * SPIRAL[::-1]],
    "hole": np.array([0, 3, 3 + 3j, 3j, 0, 1 + 1j, 1 + 2j, 2 + 2j, 2 + 1j, 1 + 1j]),
}


@pytest.mark.parametrize("name", OUTLINES)
def test_a_concave_polygon_is_covered_once_from_any_corner(name):
    outline, count = OUTLINES[name], len(OUTLINES[name])
    corners = np.c_[outline.real, outline.imag] @ [[0.6, 0, 0.8], [0, 1, 0]]
    for first in range(0, count, count // 13 + 1):
        for face in np.roll(range(count), first), np.roll(range(count), first)[::-1]:
            assert sj.Mesh(corners, [face]).face_areas.sum() == pytest.approx(shoelace(outline))


def test_a_polygon_that_crosses_itself_is_named():
    assert "cross themselves" in sj.Mesh(PYRAMID[:4], [[0, 2, 1, 3]]).repairs[1]


def test_the_origin_is_on_the_largest_piece():
    speck = np.r_[BALL.vertices, 0.1 * BALL.vertices + [0, 0, 5]]
    origin = sj.Mesh(speck, np.r_[BALL.faces, BALL.faces + 42]).origin
    assert 0.8 < origin[2] < 1
