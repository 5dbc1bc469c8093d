"""The picture that `spherejax simulate` draws."""

from typing import Any

import numpy as np

from spherejax.cli.output import new_figure, plain_text
from spherejax.cli.surface_density import Density
from spherejax.cli.walk_settings import Setting
from spherejax.distribution.radial import radial_cdf
from spherejax.walk.simulate import Run

LABELS = {
    "cos_theta": "cos θ",
    "cosh_theta": "cosh θ",
    "squared_displacement": "|x − x₀|²",
    "alive": "fraction not absorbed",
}
_MOST_FACES_DRAWN = 60_000


def draw(setting: Setting, run: Run, density: Density | None) -> Any:
    """Where the walkers ended, and each mean against time."""
    curves = [name for name in LABELS if name in run.mean]
    columns = len(curves) + (setting.edges is not None or density is not None)
    figure = new_figure(5.2 * columns, 4.2)
    record = setting.record
    title = f"{record['walkers']:,} walkers on {record['space']}, τ = {record['tau']:.4g}"
    figure.suptitle(plain_text(title))
    if density is not None:
        _draw_density(figure.add_subplot(1, columns, 1, projection="3d"), density)
    elif setting.edges is not None:
        _draw_distances(figure.add_subplot(1, columns, 1), setting, setting.edges, run)
    times = np.asarray(run.times)
    for column, name in enumerate(curves, columns - len(curves) + 1):
        axes = figure.add_subplot(1, columns, column)
        axes.errorbar(times, run.mean[name], run.stderr[name], fmt=".", label="walk")
        smooth = np.linspace(0, times[-1], 200)
        if name in (exact := setting.exact_means(smooth)):
            axes.plot(smooth, exact[name], "k", lw=1, label="exact")
        axes.set(xlabel="τ", ylabel=LABELS[name] if name == "alive" else f"⟨{LABELS[name]}⟩")
        axes.legend()
    return figure


def _draw_distances(axes: Any, setting: Setting, edges: np.ndarray, run: Run) -> None:
    widths, tau = np.diff(edges), setting.record["tau"]
    axes.stairs(run.mean["histogram"][-1] / widths, edges, fill=True, alpha=0.5, label="walk")
    longest = 1e4 if setting.space.curvature > 0 else 100
    if setting.is_free and tau > 0:
        exact = np.diff(radial_cdf(edges, min(tau, longest), space=setting.space)) / widths
        axes.plot(edges[:-1] + widths / 2, exact, "k", lw=1, label="exact")
    axes.set(xlabel="distance from the start, θ (rad)", ylabel="radial pdf (1/rad)")
    axes.legend()


def _draw_density(axes: Any, density: Density) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    vertices, faces, values = density
    if len(faces) <= _MOST_FACES_DRAWN:
        colours = density.colours(values[faces].mean(1))
        shaded = Poly3DCollection(
            vertices[faces], facecolors=colours, shade=True, antialiased=False
        )
        axes.add_collection3d(shaded)
    else:
        some = slice(None, None, -(-len(vertices) // _MOST_FACES_DRAWN))
        axes.scatter(*vertices[some].T, c=density.colours(values[some]), s=2, depthshade=False)
    low, high = vertices.min(0), vertices.max(0)
    size = np.maximum(high - low, 0.1 * (high - low).max())
    limits = {f"{axis}lim": (low[i], low[i] + size[i]) for i, axis in enumerate("xyz")}
    axes.set(xlabel="x", ylabel="y", zlabel="z", box_aspect=size, **limits)
    axes.locator_params(nbins=3)
    # Look at the densest part.
    x, y, z = vertices[values.argmax()] - (low + high) / 2
    elevation = np.degrees(np.arctan2(z, np.hypot(x, y)))
    axes.view_init(np.clip(elevation + 25, -60, 60), np.degrees(np.arctan2(y, x)) - 25)
    scale = ScalarMappable(Normalize(0, values.max()), "viridis")
    axes.figure.colorbar(scale, ax=axes, shrink=0.7, pad=0.12, label="density (1/area)")
