"""A mesh coloured by values at its vertices, at a resolution that suits a figure."""

from typing import Any

import numpy as np

from spherejax.plot.canvas import Axes
from spherejax.spaces.mesh.topology import redundant

_FEWEST_FACES, _MOST_FACES = 3000, 50_000
_DARKEST = 0.6  # the share of its colour that a face keeps when it is edge-on to the light
_MISSING = 0.6, 0.6, 0.6, 1.0


def draw_coloured(
    vertices: np.ndarray, faces: np.ndarray, values: np.ndarray, scale: Any, axes: Axes
) -> None:
    """`scale` is a ScalarMappable. The light comes from beside the viewer."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    corners = _resampled(np.c_[vertices, values], faces)
    with np.errstate(invalid="ignore"):
        known = ~np.isnan(corners[..., 3])
        means = np.nansum(corners[..., 3], 1) / np.where(known.sum(1) > 1, known.sum(1), np.nan)
    colours = np.where(np.isnan(means)[:, None], _MISSING, scale.to_rgba(means))
    normals = _normals(corners[..., :3])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    up, round_ = np.radians([axes.elev + 15, axes.azim + 20])
    light = np.array([np.cos(up) * np.cos(round_), np.cos(up) * np.sin(round_), np.sin(up)])
    colours[:, :3] *= _DARKEST + (1 - _DARKEST) * abs(normals @ light)[:, None].clip(0, 1)
    axes.add_collection3d(Poly3DCollection(corners[..., :3], facecolors=colours, antialiased=False))


def face_most(vertices: np.ndarray, faces: np.ndarray, weights: np.ndarray, axes: Axes) -> None:
    """Turn the view towards the part of the surface whose vertices have the largest weights."""
    normals = _normals(vertices[faces]) * weights[faces].mean(1)[:, None]
    x, y, z = mean = normals.sum(0)
    if np.linalg.norm(mean) > 0.5 * np.linalg.norm(normals, axis=1).sum():
        elevation = np.degrees(np.arctan2(z, np.hypot(x, y)))
        axes.view_init(np.clip(elevation + 20, -60, 60), np.degrees(np.arctan2(y, x)) - 20)


def _normals(corners: np.ndarray) -> np.ndarray:
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def _resampled(rows: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The corners of triangles, (faces, 3, columns): large ones split, and tiny ones merged."""
    cell = np.sqrt(np.linalg.norm(_normals(rows[faces, :3]), axis=1).sum() / _MOST_FACES)
    while len(faces) > _MOST_FACES:
        # One vertex stands for each cell of a grid. A mean would hide the noise.
        boxes = ((rows[:, :3] - rows[:, :3].min(0)) / cell).astype(np.int64) % 2**20
        _, first, box = np.unique(boxes @ 2 ** np.array([40, 20, 0]), True, True)
        rows, faces, cell = rows[first], box[faces], 1.3 * cell
        faces = faces[~np.logical_or(*redundant(faces))]
    corners = rows[faces]
    while 0 < len(corners) < _FEWEST_FACES:
        middles = (corners + np.roll(corners, -1, 1)) / 2
        outer = np.stack([corners, middles, np.roll(middles, 1, 1)], 2)
        corners = np.concatenate([middles, *outer.swapaxes(0, 1)])
    return corners
