"""Cotangent weights that are never negative, from the intrinsic Delaunay triangulation.

An intrinsic edge flip changes neither the surface nor its vertices. Flips need two faces at every
edge, so any other mesh is first doubled into a front and a back, glued at each edge from one face
to the next (Sharp and Crane's tufted cover). That also makes boundaries reflect.

A "side" is a half-edge, numbered as in `spaces/mesh/topology.py`.
"""

import numpy as np
from scipy import sparse

from spherejax._core.user_warnings import warn
from spherejax.spaces.mesh.charts import side_lengths
from spherejax.spaces.mesh.fans import fans
from spherejax.spaces.mesh.topology import edge_ends, rings, rotate_in_face

_ANGLE_TOLERANCE = 1e-7  # radians; stops four points on a circle from flipping for ever
_MOST_ROUNDS = 20_000


def nodes_and_weights(
    vertices: np.ndarray, faces: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """The node at each corner, (faces, 3), and the symmetric weights between nodes."""
    following, n_faces = rings(faces)
    start, end = edge_ends(faces)
    nodes = fans(faces, following)
    lengths = side_lengths(vertices, faces)[0]
    if (n_faces == 2).all() and (start != start[following]).all():
        corners, lengths, twin, share = nodes.flatten(), lengths.ravel(), following, 1 / 2
    else:
        corners, lengths = (np.r_[a, a[:, ::-1]].ravel() for a in (nodes, lengths))
        twin, share = _tufted_twins(following, start < end), 1 / 4
    angles = _flip_to_delaunay(corners, lengths, twin)
    cotangents = 1 / np.tan(angles.clip(1e-12, np.pi - 1e-12))
    weights = share * (cotangents + cotangents[twin])
    start, end = edge_ends(corners.reshape(-1, 3))
    # A rectangle's diagonal has zero weight, and is left out.
    joined = (weights > _ANGLE_TOLERANCE) & (start != end)
    count = nodes.max() + 1
    return nodes, sparse.csr_array((weights[joined], (start[joined], end[joined])), (count, count))


def _tufted_twins(following: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """The twin of each side, when the backs of all faces are listed after the fronts."""
    front = np.arange(following.size)
    back = following.size + front + 2 - 2 * (front % 3)
    up, down = np.where(rising, front, back), np.where(rising, back, front)[following]
    twin = np.empty(2 * following.size, np.int64)
    twin[up], twin[down] = down, up
    return twin


def _angles(lengths: np.ndarray) -> np.ndarray:
    """The angle opposite each side, by the half-angle formula, which is accurate on thin faces."""
    semi = lengths.sum(1, keepdims=True) / 2
    excess = np.maximum(semi - lengths, 0)
    others = np.roll(excess, 1, 1) * np.roll(excess, 2, 1)
    return 2 * np.arctan2(np.sqrt(others), np.sqrt(semi * excess))


def _flip_to_delaunay(corners: np.ndarray, lengths: np.ndarray, twin: np.ndarray) -> np.ndarray:
    """Flip edges in place until the angles opposite each sum to at most π. Return all angles."""
    angles = _angles(lengths.reshape(-1, 3)).ravel()
    candidates, moved = np.arange(twin.size), np.arange(twin.size)
    claim, rng = np.empty(twin.size // 3, np.int64), np.random.default_rng(0)
    for _ in range(_MOST_ROUNDS):
        bad = candidates[angles[candidates] + angles[twin[candidates]] > np.pi + _ANGLE_TOLERANCE]
        bad = rng.permutation(np.unique(np.minimum(bad, twin[bad])))
        bad = bad[bad // 3 != twin[bad] // 3]
        if not bad.size:
            return angles
        # Flips that share a face conflict, so each face goes to the first edge that claims it.
        pairs, rank = np.stack([bad, twin[bad]], 1) // 3, np.arange(bad.size)[:, None]
        claim[pairs] = bad.size
        np.minimum.at(claim, pairs.ravel(), rank.repeat(2))
        wins = (claim[pairs] == rank).all(1)
        sides = np.r_[bad[wins], twin[bad[wins]]]
        after, before = rotate_in_face(sides, 1), rotate_in_face(sides, 2)
        across = np.roll(after, wins.sum())

        a, b = lengths[before], lengths[across]
        opposite_angle = angles[after] + angles[np.roll(before, wins.sum())]
        diagonal = np.sqrt((a - b) ** 2 + 4 * a * b * np.sin(opposite_angle / 2) ** 2)
        lengths[sides], lengths[after], lengths[before] = np.tile(diagonal[: wins.sum()], 2), a, b
        near, start, far = corners[sides], corners[after], corners[twin[sides]]
        corners[sides], corners[after], corners[before] = start, far, near
        # The four outer sides of each flipped pair have moved, so their twins are relinked.
        old, new = np.r_[before, across], np.r_[after, before]
        moved[old] = new
        partners = moved[twin[old]]
        twin[new], twin[partners], moved[old] = partners, new, old
        changed = np.stack([sides, after, before], 1)
        angles[changed] = _angles(lengths[changed])
        candidates = np.r_[bad[~wins], new]
    warn("some triangles are too thin to mend, so the result is rough there")
    return angles
