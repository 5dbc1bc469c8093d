"""Tracks simulated without the library, and files made of them."""

import numpy as np
import pandas as pd

import spherejax as sj

EARTH = 6371.0088


def brownian(rng, tau, points):
    """Diffuse for τ, by tangent steps so short that their error is below 0.1% of τ."""
    steps = int(np.max(tau) / 0.05) + 1
    each = np.asarray(tau)[..., None] / steps
    for _ in range(steps):
        # The factor makes ⟨cos θ⟩ right to second order.
        v = rng.normal(size=points.shape) * np.sqrt(each * (1 - each / 6))
        v -= points * (v * points).sum(-1, keepdims=True)
        angle = np.linalg.norm(v, axis=-1, keepdims=True)
        points = np.cos(angle) * points + np.sinc(angle / np.pi) * v
    return points


def walks(seed, n_tracks, length, rate, error=0.0, regular=False, start=None):
    """Unit vectors, times and track numbers. A step has τ = rate·Δt, with Δt near 1."""
    rng = np.random.default_rng(seed)
    gaps = np.ones((length, n_tracks)) if regular else rng.uniform(0.2, 1.8, (length, n_tracks))
    here = rng.normal(size=(n_tracks, 3)) if start is None else np.tile(start, (n_tracks, 1))
    here = here / np.linalg.norm(here, axis=-1, keepdims=True)
    path = np.stack([here := brownian(rng, rate * gap, here) for gap in gaps], 1)
    seen = brownian(rng, error**2, path).reshape(-1, 3)
    return seen, gaps.cumsum(0).T.ravel(), np.repeat(np.arange(n_tracks), length)


def lonlat(points):
    x, y, z = points.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def animal_rows():
    """A header and two tracks over the turn of a month, with whole seconds."""
    points, time, track = walks(1, 2, 30, 1e-6, 2e-4, start=[0.3, -0.5, -0.8])
    seconds = (time * 5 * 3600).astype("timedelta64[s]")
    stamps = (np.datetime64("2024-01-29T00:00:00") + seconds).tolist()
    fixes = zip(track, stamps, *lonlat(points), strict=True)
    rows = [[("Zoë", "Åke")[k], str(t), f"{x:.5f}", f"{y:.5f}"] for k, t, x, y in fixes]
    return [["id", "timestamp", "lon", "lat"], *rows]


def animal_frame():
    """The tracks of `animal_rows` as typed columns, with every digit of a float64 in use."""
    header, *rows = animal_rows()
    frame = pd.DataFrame(rows, columns=header).astype(
        {"timestamp": "M8[ns]", "lon": float, "lat": float}
    )
    return frame.assign(lon=frame["lon"] + 1 / 3, lat=frame["lat"] + 1 / 7)


def assert_same_tracks(found, expected):
    """The same fixes, to the last digit, in whatever order the tracks are numbered."""

    def fixes(tracks):
        names = map(str, tracks.names[tracks.track])
        return sorted(zip(names, tracks.time.tolist(), tracks.points.tolist(), strict=True))

    assert fixes(found) == fixes(expected) and found.dropped == expected.dropped


def vesicle_rows():
    """A header and three tracks on a sphere of radius 800 about (1200, −300, 50)."""
    points, _, track = walks(2, 3, 30, 0.1, 0.02, regular=True)
    fixes = enumerate(zip(track, 800 * points + [1200, -300, 50], strict=True))
    rows = [[str(k), str(i % 30), *(f"{v:.2f}" for v in p)] for i, (k, p) in fixes]
    return [["particle", "frame", "x", "y", "z"], *rows]


def as_text(rows, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def with_columns(rows, **columns):
    """The rows with more columns. A single value, or a short list of them, is repeated."""
    more = [[name, *np.resize(cells, len(rows) - 1)] for name, cells in columns.items()]
    return [[*row, *map(str, cells)] for row, *cells in zip(rows, *more, strict=True)]


def read_rows(folder, rows, **options):
    (folder / "a.csv").write_text(as_text(rows), encoding="utf-8")
    return sj.tracks.read(folder / "a.csv", **options)


def displaced(points, offsets):
    """Move each point along the geodesic whose east and north components are given."""
    east = np.cross([0, 0, 1], points)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    tangent = offsets[:, :1] * east + offsets[:, 1:] * np.cross(points, east)
    angle = np.linalg.norm(tangent, axis=1, keepdims=True)
    return np.cos(angle) * points + np.sinc(angle / np.pi) * tangent


def ellipse_matrices(error):
    """The matrices that turn standard normals into errors, along east and north."""
    major, minor, bearing = error[:, 0], error[:, 1], np.radians(error[:, 2])
    sin, cos = np.sin(bearing), np.cos(bearing)
    return np.moveaxis([[major * sin, minor * cos], [major * cos, -minor * sin]], -1, 0)


def random_ellipses(rng, count, size):
    major = size * rng.lognormal(0, 0.6, count)
    return np.c_[major, major * rng.uniform(0.05, 0.6, count), rng.uniform(0, 180, count)]


def on_unit_sphere(points, time, track=None, **errors):
    return sj.tracks.from_xyz(points, time, track, center=(0, 0, 0), radius=1, **errors)
