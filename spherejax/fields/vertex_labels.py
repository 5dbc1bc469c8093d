"""Recognising the codes of regions by how they lie on a mesh, where no name gives them away."""

import numpy as np

from spherejax.io.vertex_columns import are_whole


def looks_like_labels(column: np.ndarray, faces: np.ndarray) -> bool:
    """Whether these are whole numbers in patches, with borders at which they skip levels.

    Counts differ from one vertex to the next, and a rounded smooth field passes through each level.
    """
    if not are_whole(column):
        return False
    ends = column[np.stack([faces.ravel(), np.roll(faces, 1, 1).ravel()])]
    ends = ends[:, ~np.isnan(ends).any(0)]
    levels, ranks = np.unique(ends, return_inverse=True)
    if len(levels) < 3:
        return False
    ranks = ranks.reshape(ends.shape)
    steps = abs(ranks[0] - ranks[1])
    inside = np.bincount(ranks.ravel(), np.tile(steps == 0, 2)) / np.bincount(ranks.ravel())
    return bool(np.median(inside) > 0.5 and (steps > 1).sum() > 0.2 * (steps > 0).sum())
