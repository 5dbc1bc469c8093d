"""Recognising the codes of regions by how they lie on a mesh, where no name gives them away."""

import numpy as np

from spherejax.io.vertex_columns import are_whole


def lies_in_patches(column: np.ndarray, faces: np.ndarray) -> bool:
    """Whether these are whole numbers in patches, with borders at which they skip levels.

    Counts differ from one vertex to the next, and a rounded smooth field passes through each level.
    No code is below −1, so a map of signed values has no labels.
    """
    if not are_whole(column) or (column < -1).any():
        return False
    ends = column[np.stack([faces.ravel(), np.roll(faces, 1, 1).ravel()])]
    ends = ends[:, ~np.isnan(ends).any(0)]
    levels, ranks = np.unique(ends, return_inverse=True)
    if (levels > 0).sum() < 2:  # The mean of a mask is the share that it covers.
        return False
    ranks = ranks.reshape(ends.shape)
    steps = abs(ranks[0] - ranks[1])
    inside, beside = (
        np.bincount(ranks.ravel(), np.tile(steps == k, 2)) / np.bincount(ranks.ravel())
        for k in (0, 1)
    )
    # Most edges of a small patch leave it, but few of those lead to the next level.
    are_patches = np.median(inside) > 0.5 or np.median(inside - beside) > 0.15
    return bool(are_patches and (len(levels) == 2 or (steps > 1).sum() > 0.2 * (steps > 0).sum()))


def is_numbered(column: np.ndarray) -> bool:
    """Whether most levels count up as codes do, by ones or such as 10, 20, 30, 40, 50."""
    gaps = np.diff(np.unique(column[~np.isnan(column)]))
    return bool((gaps == gaps.min()).mean() >= 0.5 and len(gaps) > (1 if gaps.min() == 1 else 3))
