"""Points, densities and values on a surface, in three dimensions."""

from functools import partial
from typing import Any

import numpy as np

from spherejax._core.checks import Numbers
from spherejax._core.masked_arrays import masked_as_missing
from spherejax._core.public_api import public_host
from spherejax.fields.smoothing import check_rows
from spherejax.fields.surface_density import SurfaceDensity
from spherejax.fields.vertex_values import VertexValues
from spherejax.plot.canvas import (
    Axes,
    Figure,
    File,
    Names,
    in_three_dimensions,
    plain_text,
    render,
)
from spherejax.plot.shading import aim_camera, draw_coloured
from spherejax.spaces.mesh import Mesh

_MOST_POINTS_DRAWN = 5000


@public_host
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


@public_host
@masked_as_missing("before", "after")
def smoothed(
    before: VertexValues | Numbers,
    after: VertexValues | Numbers,
    mesh: Mesh,
    ax: Axes = None,
    *,
    panels: Names = None,
    path: File = None,
) -> Figure:
    """The panels "before" and "after": the first channel on the mesh, on one colour scale.

    Args:
        before, after: `sj.fields.VertexValues`, or arrays as `sj.smooth` takes and gives them.
        mesh: the mesh, with a vertex for each row of the values.
        ax, panels, path: where to draw, which panels, and a file to save to; see `sj.plot`.

    >>> import numpy as np, spherejax as sj
    >>> corner, heat = sj.Mesh(np.eye(3), [[0, 1, 2]]), [3.0, 0, 0]
    >>> after = sj.smooth(heat, 0.5, space=corner)
    >>> sj.plot.smoothed(heat, after, corner, path="heat.png").axes[0].get_title()
    'before'
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a sj.Mesh, got {type(mesh).__name__}")
    shown = {n: _first_channel(n, v, mesh) for n, v in {"before": before, "after": after}.items()}
    known = shown["after"][~np.isnan(shown["after"])]
    # The colour scale spans the smoothed values. The noise in the input would stretch it too far.
    low, high = (known.min(), known.max()) if known.size else (0, 1)
    scale = ScalarMappable(Normalize(low, high if high > low else low + 1), "viridis")
    name = before.names[0] if isinstance(before, VertexValues) else "1"
    label = "value" if name == "1" else plain_text(name)

    def draw(title: str, axes: Axes) -> None:
        axes = in_three_dimensions(axes)
        _set_limits(mesh.vertices, axes)
        aim_camera(mesh.vertices, mesh.faces, np.nan_to_num(shown["after"] - low) ** 4, axes)
        draw_coloured(mesh.vertices, mesh.faces, shown[title], scale, axes)
        axes.set_title(title)
        extend = "both" if title == "before" else "neither"
        axes.figure.colorbar(scale, ax=axes, shrink=0.6, pad=0.12, label=label, extend=extend)

    return render({title: partial(draw, title) for title in shown}, ax, panels, path)


def _first_channel(name: str, result: VertexValues | Numbers, mesh: Mesh) -> np.ndarray:
    """The first channel of the values, with one entry for each of `mesh.vertices`."""
    values = np.asarray(result.values if isinstance(result, VertexValues) else result, float)
    check_rows(name, values.shape, mesh)
    values = values.reshape(len(values), -1)[:, 0]
    if len(values) == len(mesh.vertices):
        return values
    repaired = np.empty(len(mesh.vertices))
    repaired[mesh.faces] = values[mesh._given.corners]
    return repaired


def draw_density(result: SurfaceDensity, axes: Axes, start: np.ndarray | None = None) -> None:
    vertices, faces, values = result
    axes, scale = in_three_dimensions(axes), result._scale()
    _set_limits(vertices, axes)
    aim_camera(vertices, faces, (values / (values.max() or 1)) ** 2, axes)
    draw_coloured(vertices, faces, values, scale, axes)
    if start is not None:
        axes.computed_zorder = False
        axes.plot(*np.reshape(start, (3, 1)), "k*", ms=11, mfc="white", label="start", zorder=3)
        axes.legend(loc="upper left")
    axes.figure.colorbar(scale, ax=axes, shrink=0.7, pad=0.12, label="density (1/area)")


def draw_points(points: np.ndarray, axes: Axes, **style: Any) -> Any:
    """Scatter an evenly spaced subsample of the points in 3D, and return the artist."""
    axes = in_three_dimensions(axes)
    some = np.asarray(points[:: -(-len(points) // _MOST_POINTS_DRAWN)])
    dots = axes.scatter(*some.T, s=3, linewidths=0, **style)
    _set_limits(some, axes)
    return dots


def draw_globe(axes: Axes, center: Numbers = (0, 0, 0), radius: float = 1) -> None:
    turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, np.pi, 25))
    globe = np.dstack([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)])
    globe = center + radius * globe
    axes.plot_wireframe(*globe.T, rstride=4, cstride=4, color="0.8", linewidth=0.4)
    _set_limits(globe.reshape(-1, 3), axes)


def _set_limits(vertices: np.ndarray, axes: Axes) -> None:
    """Fit the limits to the vertices, with the same scale on all three axes."""
    low, high = vertices.min(0), vertices.max(0)
    size = np.maximum(high - low, 0.1 * (high - low).max() or 1)
    limits = {f"{axis}lim": (low[i], low[i] + size[i]) for i, axis in enumerate("xyz")}
    axes.set(xlabel="x", ylabel="y", zlabel="z", box_aspect=size, **limits)
    for axis, length in zip("xyz", size, strict=True):
        axes.locator_params(axis, nbins=2 if length > 0.3 * size.max() else 1)
