"""Walks that depend on one length s along a meridian, solved to 1e-4 by finite volumes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import trimesh
from scipy import linalg

import spherejax as sj

NORTH, SOUTH, PI = [0, 0, 1], [0, 0, -1], np.pi


@dataclass
class Line:
    """A space seen along s: the point there, the girth, and s of any point."""

    space: object
    point: Callable
    girth: Callable
    coordinate: Callable
    end: float


@dataclass
class Case:
    """`options` go to `simulate`. `measure(run)` and `exact` are lists of the same quantities."""

    x0: object
    tau: object
    options: dict
    measure: Callable
    exact: list
    walkers: float = field(default=1.0)  # relative to the usual number


def sphere(dim=2):
    def point(s):
        return np.stack([np.sin(s), *[0 * s] * (dim - 1), np.cos(s)], -1)

    def angle(x):
        return np.arctan2(np.linalg.norm(x[:, :-1], axis=1), x[:, -1])

    return Line(sj.Sphere(dim), point, lambda s: np.sin(s) ** (dim - 1), angle, PI)


def grid_mesh(points):
    index = np.arange(points[..., 0].size).reshape(points.shape[:2])
    quads = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], -1)
    return sj.Mesh(points.reshape(-1, 3), quads.reshape(-1, 4))


def flat(x, y):
    return np.stack(np.broadcast_arrays(x, y, 0.0), -1)


S2 = sphere()
_BALL = trimesh.creation.icosphere(4)
_RINGS, _TURNS = np.meshgrid(np.linspace(0, 1, 9), np.linspace(0, 2 * PI, 129))
ICOSPHERE = Line(sj.Mesh(_BALL.vertices, _BALL.faces), S2.point, np.sin, S2.coordinate, PI)
HYPERBOLIC = Line(
    sj.Hyperbolic(2),
    lambda s: np.stack([np.cosh(s), np.sinh(s), 0 * s], -1),
    np.sinh,
    lambda x: np.arcsinh(np.hypot(x[:, 1], x[:, 2])),
    7.0,
)
ROTATIONS = Line(
    sj.Rotations(),
    lambda s: np.stack([np.sin(s / 2), 0 * s, 0 * s, np.cos(s / 2)], -1),
    lambda s: np.sin(s / 2) ** 2,
    lambda x: 2 * np.arccos(abs(x[:, 3]).clip(0, 1)),
    PI,
)
TORUS = Line(
    sj.surfaces.torus(2, 1),
    lambda s: np.stack([2 + np.cos(s), 0 * s, np.sin(s)], -1),
    lambda s: 2 + np.cos(s),
    lambda x: abs(np.arctan2(x[:, 2], np.hypot(x[:, 0], x[:, 1]) - 2)),
    PI,
)
CATENOID = Line(
    sj.surfaces.catenoid(1),
    lambda s: np.stack([np.hypot(1, s), 0 * s, np.arcsinh(s)], -1),
    lambda s: np.hypot(1, s),
    lambda x: np.sinh(abs(x[:, 2])),
    12.0,
)
STRIP = Line(
    grid_mesh(flat(*np.meshgrid(np.linspace(0, 0.2, 3), np.linspace(-3, 3, 61)))),
    lambda s: flat(s, 0),
    np.ones_like,
    lambda x: x[:, 0],
    0.2,
)
DISC = Line(
    grid_mesh(flat(_RINGS * np.cos(_TURNS), _RINGS * np.sin(_TURNS))),
    lambda s: flat(s, 0),
    lambda s: s,
    lambda x: np.hypot(x[:, 0], x[:, 1]),
    1.0,
)


def solved(
    line, start, tau, *functions, within=None, traps=(), rate=np.inf, walkers=1.0, **options
):
    """The mean of each function of s over the survivors, times their share. With a trap, also the
    mean time walked. `within` bounds s, and `traps` says which of those ends, 0 or 1, absorb.
    They are reactive if there is a `rate`."""
    edges = np.linspace(*(within or (0, line.end)), 3001)
    cells, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]

    def at(name, s, default):
        function = options.get(name)
        return default + 0 * s if function is None else np.asarray(function(line.point(s).T), float)

    def weight(s):
        return line.girth(s) * np.exp(-np.minimum(at("potential", s, 0) - lowest, 300))

    lowest = at("potential", cells, 0).min()
    mass, flow = weight(cells), weight(edges) * at("diffusivity", edges, 1) / (2 * width**2)
    resistance = 0.5 + at("diffusivity", edges[[0, -1]], 1) / (rate * width)
    flow[[0, -1]] *= np.array([end in traps for end in (0, 1)]) / resistance
    root = np.sqrt(mass)
    rates, modes = linalg.eigh_tridiagonal(
        (flow[1:] + flow[:-1]) / mass, -flow[1:-1] / (root[1:] * root[:-1])
    )

    def mean(values, decay):
        return float(np.interp(start, cells, modes @ (decay * (modes.T @ (root * values))) / root))

    times, tau = tau, np.max(tau)
    # A function may jump within a cell, so it is averaged over each.
    within_cells = (cells[:, None] + width * np.linspace(-0.49, 0.49, 50)).ravel()
    averages = (np.reshape(f(within_cells), (len(cells), -1)).mean(1) for f in functions)
    exact = [mean(values, np.exp(-rates * tau)) for values in averages]
    if traps:
        exact.append(mean(1, -np.expm1(-rates * tau) / rates))

    def measure(run):
        s, times = (
            line.coordinate(np.asarray(run.positions, float)),
            np.asarray(run.hit_times, float),
        )
        walked = [np.minimum(times, tau)] if traps else []
        return [f(s) * np.isinf(times) for f in functions] + walked

    x0 = line.point(np.float64(start))
    if rate < np.inf:
        options["absorb"] = sj.Reactive(options["absorb"], rate)
    return Case(x0, times, options | {"space": line.space}, measure, exact, walkers)
