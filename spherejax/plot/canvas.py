"""Lays named panels out on the user's axes or on a new figure, and saves the figure."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from spherejax.io.files import atomic_write

# matplotlib is imported only when something is drawn, so its types cannot be named.
Axes: TypeAlias = Any
Figure: TypeAlias = Any
Draw = Callable[[Axes], object]
Names = str | Sequence[str] | None
File = str | os.PathLike[str] | None

_MOST_COLUMNS = 3


def render(
    offered: dict[str, Draw],
    ax: Axes,
    panels: Names,
    path: File,
    title: str = "",
    heights: Sequence[float] | None = None,
) -> Figure:
    """Draw the `panels` among those `offered`, and save the figure if there is a `path`.

    `heights` gives the height of each row, and applies only when all the panels are drawn.
    """
    names = (
        list(offered) if panels is None else [panels] if isinstance(panels, str) else list(panels)
    )
    if not names or any(name not in offered for name in names):
        raise ValueError(f"panels must be among {list(offered)}, got {panels!r}")
    if ax is None:
        places = _new_axes(len(names), heights if panels is None else None, on_screen=path is None)
        places[0].figure.suptitle(title)
    else:
        places = list(np.ravel(ax))
        if not places or not all(hasattr(place, "plot") for place in places):
            raise TypeError(f"ax must be matplotlib Axes, or a list of them, got {ax!r}")
        if len(places) > len(names) or (panels is not None and len(places) < len(names)):
            raise ValueError(f"ax holds {len(places)} axes, for the panels {names}")
    figure = places[0].figure.figure  # the root figure, if the axes are in a subfigure
    for name, place in zip(names, places, strict=False):
        offered[name](place)
    if path is not None:
        with atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=130)
    return figure


def in_three_dimensions(axes: Axes) -> Axes:
    """Return 3D axes. 2D axes are removed, and replaced by 3D ones in the same place."""
    if axes.name == "3d":
        return axes
    figure, place = axes.figure, axes.get_subplotspec() or axes.get_position().bounds
    axes.remove()
    add = figure.add_axes if isinstance(place, tuple) else figure.add_subplot
    return add(place, projection="3d")


def plain_text(text: str, longest: int = 30) -> str:
    """Shorten a user's text for a label, and escape $ and any letters that the font lacks."""
    from matplotlib import font_manager

    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if len(text) > longest:
        text = f"{text[: longest // 2 - 1]}…{text[-(longest // 2) :]}"
    letters = (c if c.isprintable() else "?" for c in text)
    shown = "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in letters)
    return shown.replace("$", r"\$")


def _new_axes(count: int, heights: Sequence[float] | None, on_screen: bool) -> list[Axes]:
    """The axes of a new figure. Only a figure for the screen is registered with pyplot."""
    if on_screen:
        from matplotlib.pyplot import figure as new_figure
    else:
        from matplotlib.figure import Figure as new_figure  # type: ignore[assignment]

    heights = heights or [4.2] * -(-count // _MOST_COLUMNS)
    columns = -(-count // len(heights))
    figure = new_figure(figsize=(0.6 + 4.8 * columns, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    return [figure.add_subplot(grid[i]) for i in range(count)]
