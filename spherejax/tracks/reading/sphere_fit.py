"""Fitting a sphere to measured points, and refusing points that lie on none."""

import numpy as np

from spherejax.tracks.reading.axis_scale import best_stretch

_MIN_POINTS = 6
_MAX_SCATTER = 0.2  # of the radius; points that fill a ball have 0.26
_MAX_SCATTER_RATIO = 0.6  # the scatter about the sphere, over that about the best plane
_OVAL, _TOO_OVAL = 0.02, 0.08  # of the radius
_BETTER = 0.9  # the scatter about a spheroid, over that about the sphere
_NOT_QUITE = "The surface is not quite a sphere"


def fit_sphere(
    points: np.ndarray, center: np.ndarray | None, radius: float | None, z_scale: float
) -> tuple[np.ndarray, float, list[str]]:
    """The centre and the radius, each fitted unless it is given, and notes on a poor fit.

    `z_scale` is the factor by which z has already been multiplied.
    """
    try:
        center, radius, notes = _fit_and_check(points, center, radius)
    except ValueError as error:
        advice = _scale_advice(points, np.inf, z_scale)
        raise ValueError(f"the points lie on no sphere. {advice}" if advice else error) from None
    is_oval = any(note.startswith(_NOT_QUITE) for note in notes)
    distance = np.linalg.norm(points - center, axis=1)
    scatter = float(np.median(abs(distance - distance.mean())))
    if advice := _scale_advice(points, scatter * (1 if is_oval else _BETTER), z_scale):
        notes.append(f"{advice}. Until then, D may be far off.")
    return center, radius, notes


def _scale_advice(points: np.ndarray, scatter: float, z_scale: float) -> str:
    """Name an axis that, in another unit, would put the points on a sphere with less scatter."""
    stretch = best_stretch(points)
    if stretch is None or not stretch.scatter < scatter:
        return ""
    try:
        scale = np.where(np.arange(3) == stretch.axis, stretch.factor, 1)
        notes = _fit_and_check(points * scale, None, None)[2]
    except ValueError:
        return ""
    if any(note.startswith(_NOT_QUITE) for note in notes):
        return ""
    name = "xyz"[stretch.axis]
    factor = float(f"{stretch.factor * (z_scale if name == 'z' else 1):.3g}")
    cure = f"Give its true factor, as in --z-scale {factor:g}" if name == "z" else "Convert it"
    return (
        f"The axis {name} seems to have another scale than the others: multiplied by {factor:g}, "
        f"it puts the points on a sphere of radius {stretch.radius:.3g}. {cure}"
    )


def _fit_and_check(
    points: np.ndarray, center: np.ndarray | None, radius: float | None
) -> tuple[np.ndarray, float, list[str]]:
    given = center is not None or radius is not None
    refusal = "the points lie on no sphere" + (" of the given centre or radius" if given else "")
    thickness = np.inf
    if center is None:
        center, thickness = _fit_center(points, radius)
    distance = np.linalg.norm(points - center, axis=1)
    mean, scatter = distance.mean(), distance.std()
    if not (scatter < _MAX_SCATTER * mean and distance.min() > 0):
        raise ValueError(
            f"{refusal}: their distance from the centre is {mean:.4g} ± {scatter:.2g}. "
            "Give one vesicle at a time, with x, y and z in one unit"
        )
    if scatter > _MAX_SCATTER_RATIO * thickness:
        raise ValueError(
            f"{refusal}: they scatter by {scatter:.2g} about the best one, and by {thickness:.2g} "
            "about a plane. For a small patch of a known sphere, give its --center"
        )
    if radius is not None and abs(mean / radius - 1) > _MAX_SCATTER / 2:
        raise ValueError(f"{refusal}: they are {mean:.4g} from the centre, not {radius:.4g}")
    ovality = _ovality((points - center) / distance[:, None], distance / mean - 1)
    oval = (
        f"the radius varies with direction by {ovality:.0%} (root mean square). "
        "Check that z has the unit of x and y"
    )
    if ovality > _TOO_OVAL:
        raise ValueError(f"{refusal}: {oval}")
    notes = [f"{_NOT_QUITE}: {oval}."] if ovality > _OVAL else []
    typical = np.median(distance)
    off = abs(distance - typical)
    if outliers := np.count_nonzero(off > max(10 * np.median(off), 0.1 * typical)):
        notes.append(f"Points far off the sphere were projected onto it: {outliers:,}.")
    # An error of σ along each axis raises the mean distance by σ²/R.
    return center, float(mean - scatter**2 / mean) if radius is None else radius, notes


def _fit_center(points: np.ndarray, radius: float | None) -> tuple[np.ndarray, float]:
    """The centre, and the scatter of the points about their best plane."""
    if len(points) < _MIN_POINTS:
        raise ValueError(f"{len(points)} points are too few to fit a sphere: give its --center")
    middle = points.mean(0)
    thickness, _, size = np.linalg.svd(points - middle, compute_uv=False)[::-1] / len(points) ** 0.5
    if thickness <= 1e-9 * size:
        fixed = [axis for axis, v in zip("xyz", points.T, strict=True) if np.ptp(v) == 0]
        detail = f" (every {fixed[0]} is the same)" if fixed else ""
        raise ValueError(
            f"the points lie on no sphere: they are all in one plane{detail}. "
            "Tracks on a sphere need three measured coordinates"
        )
    x, ones = (points - middle) / size, np.ones((len(points), 1))
    # |x|² = 2 c·x + constant is linear in c. Gauss-Newton steps then remove its bias.
    center = _least_squares(np.hstack([2 * x, ones]), (x**2).sum(1))[:3]
    for _ in range(30):
        distance = np.linalg.norm(x - center, axis=1)
        outward = (x - center) / distance.clip(1e-12)[:, None]
        if radius is None:
            step = _least_squares(np.hstack([outward, ones]), distance)[:3]
        else:
            step = _least_squares(outward, distance - radius / size)
        center += step
        if abs(step).max() < 1e-9:
            break
    return middle + size * center, thickness


def _ovality(directions: np.ndarray, excess: np.ndarray) -> float:
    """The part of the radial excess that a quadratic form explains, beyond what noise would."""
    i, j = np.triu_indices(3)
    design = directions[:, i] * directions[:, j]
    explained = design @ _least_squares(design, excess)
    by_chance = 25 * (excess - explained).var() / max(len(excess) - 9, 1)
    return max(explained.var() - by_chance, 0) ** 0.5


def _least_squares(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(design.T @ design, design.T @ target)[0]
