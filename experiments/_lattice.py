"""The cotangent Laplacian in plain SciPy, for the schemes that sj.smooth is compared with."""

import numpy as np
from scipy import sparse


def stiffness_and_areas(mesh):
    """The stiffness matrix K and the vertex areas A, such that −Δ = K/A."""
    count, (i, j, k) = len(mesh.vertices), (np.roll(mesh.faces, -n, 1).ravel() for n in range(3))
    a, b = mesh.vertices[j] - mesh.vertices[i], mesh.vertices[k] - mesh.vertices[i]
    cotangents = (a * b).sum(1) / np.repeat(2 * mesh.face_areas, 3)
    weights = sparse.csr_array((cotangents / 2, (j, k)), (count, count))
    weights = weights + weights.T
    areas = np.bincount(i, np.repeat(mesh.face_areas / 3, 3))
    return (sparse.diags_array(weights.sum(1)) - weights).tocsr(), areas


def mean_edge(mesh):
    corners = mesh.vertices[mesh.faces]
    return np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).mean()
