"""Points and densities on a surface, in three dimensions."""

from functools import partial
from typing import Any

import numpy as np

from spherejax.fields.surface_density import SurfaceDensity
from spherejax.plot.canvas import (
    Axes,
    Figure,
    File,
    in_three_dimensions,
    render,
)

_MOST_FACES_DRAWN, _MOST_POINTS_DRAWN = 60_000, 5000


def density(result: SurfaceDensity, ax: Axes = None, *, path: File = None) -> Figure:
    """The surface, coloured by its density and seen from the densest side.

    Args:
        result: from `sj.fields.SurfaceDensity.of`.
        ax, path: where to draw, and a file to save to; see `sj.plot`. Flat axes are replaced.

    >>> import numpy as np, spherejax as sj
    >>> corner = sj.fields.SurfaceDensity(np.eye(3), np.array([[0, 1, 2]]), np.ones(3))
    >>> sj.plot.density(corner, path="density.png").axes[0].name
    '3d'
    """
    if not isinstance(result, SurfaceDensity):
        raise TypeError(f"result must be a sj.fields.SurfaceDensity, got {type(result).__name__}")
    return render({"density": partial(draw_density, result)}, ax, None, path)


def draw_density(result: SurfaceDensity, axes: Axes) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    vertices, faces, values = result
    axes = in_three_dimensions(axes)
    if len(faces) <= _MOST_FACES_DRAWN:
        colours = result._colours(values[faces].mean(1))
        shaded = Poly3DCollection(
            vertices[faces], facecolors=colours, shade=True, antialiased=False
        )
        axes.add_collection3d(shaded)
    else:
        some = slice(None, None, -(-len(vertices) // _MOST_FACES_DRAWN))
        axes.scatter(*vertices[some].T, c=result._colours(values[some]), s=2, depthshade=False)
    low, high = _frame(vertices, axes)
    # Look at the densest part.
    x, y, z = vertices[values.argmax()] - (low + high) / 2
    elevation = np.degrees(np.arctan2(z, np.hypot(x, y)))
    axes.view_init(np.clip(elevation + 25, -60, 60), np.degrees(np.arctan2(y, x)) - 25)
    scale = ScalarMappable(Normalize(0, values.max()), "viridis")
    axes.figure.colorbar(scale, ax=axes, shrink=0.7, pad=0.12, label="density (1/area)")


def draw_points(points: np.ndarray, axes: Axes, **style: Any) -> Any:
    axes = in_three_dimensions(axes)
    some = np.asarray(points[:: -(-len(points) // _MOST_POINTS_DRAWN)])
    dots = axes.scatter(*some.T, s=3, linewidths=0, **style)
    _frame(some, axes)
    return dots


def _frame(vertices: np.ndarray, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
    """Give the axes one scale, and return the corners of the box round the vertices."""
    low, high = vertices.min(0), vertices.max(0)
    size = np.maximum(high - low, 0.1 * (high - low).max() or 1)
    limits = {f"{axis}lim": (low[i], low[i] + size[i]) for i, axis in enumerate("xyz")}
    axes.set(xlabel="x", ylabel="y", zlabel="z", box_aspect=size, **limits)
    axes.locator_params(nbins=3)
    return low, high
