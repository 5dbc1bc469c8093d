"""A mesh coloured by values at its vertices, at a resolution that suits a figure."""

from typing import TYPE_CHECKING

import numpy as np

from spherejax.plot.canvas import Axes
from spherejax.spaces.mesh.repair import double_areas, face_normals
from spherejax.spaces.mesh.topology import redundant

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable

_FEWEST_FACES, _MOST_FACES = 3000, 50_000
_DARKEST = 0.6  # the share of its colour that a face keeps when it is edge-on to the light
_MISSING = 0.6, 0.6, 0.6, 1.0


def draw_coloured(
    vertices: np.ndarray, faces: np.ndarray, values: np.ndarray, scale: "ScalarMappable", axes: Axes
) -> None:
    """Draw the faces, coloured by their mean values and lit from beside the viewer."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    corners = _resampled(np.c_[vertices, values], faces)
    with np.errstate(invalid="ignore"):
        known = ~np.isnan(corners[..., 3])
        means = np.nansum(corners[..., 3], 1) / np.where(known.sum(1) > 1, known.sum(1), np.nan)
    colours = np.where(np.isnan(means)[:, None], _MISSING, scale.to_rgba(means))
    normals = face_normals(corners[..., :3])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    elevation, azimuth = np.radians([axes.elev + 15, axes.azim + 20])
    light = np.array(
        [
            np.cos(elevation) * np.cos(azimuth),
            np.cos(elevation) * np.sin(azimuth),
            np.sin(elevation),
        ]
    )
    colours[:, :3] *= _DARKEST + (1 - _DARKEST) * abs(normals @ light)[:, None].clip(0, 1)
    axes.add_collection3d(Poly3DCollection(corners[..., :3], facecolors=colours, antialiased=False))


def aim_camera(vertices: np.ndarray, faces: np.ndarray, weights: np.ndarray, axes: Axes) -> None:
    """Turn the view towards the part of the surface whose vertices have the largest weights."""
    normals = face_normals(vertices[faces]) * weights[faces].mean(1)[:, None]
    x, y, z = mean = normals.sum(0)
    if np.linalg.norm(mean) > 0.5 * np.linalg.norm(normals, axis=1).sum():
        elevation = np.degrees(np.arctan2(z, np.hypot(x, y)))
        axes.view_init(np.clip(elevation + 20, -60, 60), np.degrees(np.arctan2(y, x)) - 20)


def _resampled(rows: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Triangle corners (faces, 3, columns), with a number of faces that suits a figure.

    A fine mesh is simplified by vertex clustering, and a coarse one is subdivided at midpoints.
    """
    cell = np.sqrt(double_areas(rows[:, :3], faces).sum() / _MOST_FACES)
    while len(faces) > _MOST_FACES:
        # Keep one vertex from each cell of a grid. Averaging them would hide the noise in the
        # values.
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
