"""Where an image's cells lie on the sphere: from its coordinates, or else its shape and values."""

import numpy as np

from spherejax.fields.equirectangular import Grid
from spherejax.fields.latitudes import gaussian_rule
from spherejax.fields.on_grid import LONGEST_SIDE
from spherejax.io.coordinates import MapAxes, lacks_a_cap, rounding_of


def even_grid(shape: tuple[int, ...], poles: bool, cyclic: bool) -> Grid:
    rows, columns = shape[:2]
    if (poles and rows < 2) or (cyclic and columns < 2):
        raise ValueError(f"poles needs two rows, and cyclic two columns, but image is {shape}")
    return Grid(rows, columns - cyclic, poles)


def grid_of_coordinates(
    name: str, axes: MapAxes, poles: bool | None = None, cyclic: bool | None = None
) -> Grid:
    """The grid at these latitudes, which are taken to be a usual set if they round to it."""
    latitudes, absent = _with_caps(axes.latitudes)
    rows, columns = len(latitudes), len(axes.columns) - axes.cyclic
    theta, slack = np.radians(90 - latitudes), np.radians(rounding_of(180 / rows))
    on_poles = bool(max(theta[0], np.pi - theta[-1]) <= slack)
    for flag, given, found in ("poles", poles, on_poles), ("cyclic", cyclic, axes.cyclic):
        if given not in (None, found):
            raise ValueError(f"the coordinates of {name} contradict {flag}={given}: leave it out")
    grid = Grid(rows, columns, on_poles, absent=absent)
    if abs(theta - grid.colatitudes).max() <= slack:
        return grid
    nodes = gaussian_rule(rows)[0]
    return grid._replace(uneven=tuple(nodes if abs(theta - nodes).max() <= slack else theta))


def _with_caps(latitudes: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """The latitudes continued to the poles, and how many were added in the north and the south."""
    if not lacks_a_cap(latitudes):
        return latitudes, (0, 0)
    north, south, steps = latitudes[0], latitudes[-1], -np.diff(latitudes)
    is_even = np.ptp(steps) <= 2 * rounding_of(steps.mean())
    added = []
    for gap, outermost in (90 - north, steps[0]), (90 + south, steps[-1]):
        step = steps.mean() if is_even else max(outermost, np.median(steps))
        step = max(step, 180 / LONGEST_SIDE)
        added.append(step * np.arange(1, int(gap / step + 0.05) + 1))
    continued = np.concatenate([north + added[0][::-1], latitudes, south - added[1]])
    return continued.clip(-90, 90), (len(added[0]), len(added[1]))


def guessed_layout(values: np.ndarray) -> tuple[bool, bool]:
    """Whether the outer rows lie on the poles, and whether the last column repeats the first.

    `values` is (rows, columns, channels), from a file that has no coordinates.
    """
    rows, columns = values.shape[:2]
    if columns == 2 * rows or min(rows, columns) < 5:
        return False, False
    tolerance = 1e-6 * np.ptp(np.nan_to_num(values), axis=(0, 1))

    def equal(a: np.ndarray, b: np.ndarray) -> bool:
        return bool(((abs(a - b) <= tolerance) | (np.isnan(a) & np.isnan(b))).all())

    def is_constant(row: int) -> bool:
        return equal(values[row], values[row, :1])

    # A spacing such as 2.5°, 1.25° or 0.1° gives an odd number of rows, which photos rarely have.
    round_spacing = rows % 2 == 1 and rows > 18 and 14400 % (rows - 1) == 0
    square_cells = rows % 2 == 1 and columns - 2 * (rows - 1) in (0, 1)
    # A row on a pole is constant. That is no evidence if it is masked, or the next row is too.
    beside_poles = [inner for end, inner in ((0, 1), (-1, -2)) if not np.isnan(values[end]).all()]
    one_value = (
        is_constant(0)
        and is_constant(-1)
        and bool(beside_poles)
        and not any(map(is_constant, beside_poles))
    )
    repeats = equal(values[:, 0], values[:, -1]) and not equal(values[:, 0], values[:, 1])
    poles = square_cells or one_value or (round_spacing and rows < columns < 2 * rows)
    return poles, repeats or (square_cells and columns % 2 == 1)
