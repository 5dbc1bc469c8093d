"""Simple regions that awkward functions describe, and their exact answers as traps and as walls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg

import spherejax as sj

PI = np.pi


class Problem(NamedTuple):
    """The mean time to a trap, and the chance of surviving until `tau`."""

    x0: np.ndarray
    mean: float
    tau: float
    survival: float


@dataclass
class Case:
    function: Callable
    space: object
    as_trap: Problem
    as_wall: Problem | None  # with `target` as the trap
    target: object
    depth: Callable  # how far points are beyond the boundary
    walkers: float = 1.0  # a share of the usual number


@dataclass
class Radial:
    """A space in polar coordinates: the point at a distance, and the girth of the circle there."""

    space: object
    point: Callable
    girth: Callable
    distance: Callable  # of an array of points
    chord: Callable = float  # the radius of the `Cap` that reaches this far

    def solved(self, start, ends, absorbs, tau=None):
        """By finite volumes, on cells that are finer towards the ends."""
        count = 3001 if 0 < ends[0] < 0.005 else 601
        edges = ends[0] + (ends[1] - ends[0]) * np.sin(np.linspace(0, PI / 2, count)) ** 2
        cells = (edges[1:] + edges[:-1]) / 2
        root = np.sqrt(self.girth(cells) * np.diff(edges))
        flux = self.girth(edges) / np.diff(np.r_[ends[0], cells, ends[1]]) / 2
        flux[[0, -1]] *= absorbs
        diagonal, beside = (flux[1:] + flux[:-1]) / root**2, -flux[1:-1] / (root[1:] * root[:-1])
        rates, modes = linalg.eigh_tridiagonal(diagonal, beside)
        weights = (root @ modes) * [np.interp(start, cells, mode / root) for mode in modes.T]
        mean = weights @ (1 / rates)
        tau = tau or mean
        return Problem(np.array(self.point(start)), mean, tau, weights @ np.exp(-rates * tau))

    def ball(self, function, radius=1.0, start=0.0, hole=0.0):
        """Walkers move within `radius` of the centre, and outside `hole`."""
        return Case(
            function,
            self.space,
            self.solved(start, (hole, radius), (hole > 0, 1)),
            self.solved(0.7 * radius, (0.4 * radius, radius), (1, 0)),
            sj.Cap(self.point(0.0), self.chord(0.4 * radius)),
            lambda x: self.distance(x) - radius,
        )


def geodesic(space, point, girth):
    return Radial(space, point, girth, lambda x: np.asarray(space.distance(x, point(0.0))))


def meridian(s):
    return [np.sin(s), 0.0, np.cos(s)]


S2 = geodesic(sj.Sphere(), meridian, np.sin)
CIRCLE = geodesic(sj.Angles(1), lambda s: [(3 - PI) / 2 + s], np.ones_like)
TORUS = geodesic(sj.Angles(2), lambda s: [3.0, 2.8 - s], lambda s: s)
SO3 = geodesic(
    sj.Rotations(), lambda s: [np.sin(s / 2), 0, 0, np.cos(s / 2)], lambda s: np.sin(s / 2) ** 2
)
H2 = geodesic(sj.Hyperbolic(2), lambda s: [np.cosh(s), np.sinh(s), 0.0], np.sinh)
IMPLICIT = Radial(
    sj.ImplicitSurface(lambda x: x @ x - 1),
    meridian,
    np.sin,
    S2.distance,
    lambda s: 2 * np.sin(s / 2),
)
SQUARE = Radial(
    sj.Mesh([[-2, -2, 0], [2, -2, 0], [2, 2, 0], [-2, 2, 0]], [[0, 1, 2], [0, 2, 3]]),
    lambda s: [s, 0.0, 0.0],
    lambda s: s,
    lambda x: np.linalg.norm(x, axis=-1),
)


def between_planes(function, axes, signs=1, walkers=1.0):
    """Walkers move where these coordinates, times `signs`, are positive.

    Their product is the slowest mode, so walkers that start with that density leave at one rate.
    As walls, the planes do not change how the last coordinate moves.
    """
    rng, degree = np.random.default_rng(0), len(axes)
    x = rng.normal(size=(2**20, 3))
    x[:, axes] = signs * rng.rayleigh(size=(len(x), degree))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    mean = 2 / (degree * (degree + 1))
    as_wall = S2.solved(1.0, (0.6, PI / 2 if 2 in axes else PI), (1, 0), tau=0.5)
    start = as_wall.x0[[0, 0, 2]] * [0.5**0.5, 0.5**0.5, 1]
    start[axes] *= signs
    return Case(
        function,
        S2.space,
        Problem(x, mean, mean, np.exp(-1)),
        as_wall._replace(x0=start),
        sj.Cap(meridian(0.0), 0.6),
        lambda x: -(signs * x[:, axes]).min(1),
        walkers,
    )


def trap_only(function, start, ends, absorbs, tau=None):
    problem = S2.solved(start, ends, absorbs, tau)
    return Case(function, S2.space, problem, None, None, None)


def on_the_sphere(edge=1.0, shell=0.0, hole=(0.0, 0.0), slant=0.0, wave=0.0, dip=0.0, **outer):
    """A function that is positive within `edge` of the north pole, distorted in many ways.

    All such functions differ only in their numbers, so they are compiled once.
    """

    def function(x):
        value = x[2] - np.cos(edge)
        value = jnp.where(shell > 0, abs(value + shell / 2) - shell / 2, value)
        radius, slope = hole
        to_hole = slope * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - np.sin(radius))
        value = jnp.minimum(value, jnp.where(radius > 0, to_hole, jnp.inf))
        value *= jnp.exp(slant * x[0]) * (1 + wave * jnp.sin(8 * x[0]))
        value *= 1 - dip + dip * abs(x[2] - 0.8)
        return distorted(value, **outer)

    return function


def distorted(value, tanh=0.0, power=1.0, clip=(-np.inf, np.inf), jump=0.0, factor=1.0, nan=-9.0):
    """Another value with the same sign, if `factor` is positive. Below `nan` it is NaN."""
    factor = jnp.where(value < nan, jnp.nan, factor)
    value = jnp.clip(jnp.where(tanh > 0, jnp.tanh(tanh * value), value), *clip)
    return factor * jnp.where(value < 0, -1, 1) * (abs(value) ** jnp.full(1, power)[0] + jump)


def small(radius):
    function = on_the_sphere(radius, factor=-1.0)
    return trap_only(function, 3 * radius, (radius, PI), (1, 0), 50 * radius**2)


def with_corners(index):
    def function(x):
        longitude, across = jnp.arctan2(x[1], x[0]) - PI / 2, jnp.where(x[0] > 0, x[1], -1.0)
        return jnp.select(np.arange(4) == index, [x.min(), x[0] * x[1], longitude, across])

    return function


def shell(distance):
    """A layer of thickness 0.04 beyond the distance 0, whose function levels off."""
    return jnp.tanh(20 * (abs(distance + 0.02) - 0.02))


def on_the_torus(x):
    return jnp.linalg.norm((x - jnp.array([3.0, 2.8]) + PI) % (2 * PI) - PI)


CASES = {
    "plain": S2.ball(on_the_sphere()),
    "steep": S2.ball(on_the_sphere(tanh=20.0)),
    "very steep": S2.ball(on_the_sphere(tanh=60.0)),
    "clipped": S2.ball(on_the_sphere(clip=(-0.01, 0.2))),
    "cubic": S2.ball(on_the_sphere(power=3.0)),
    "cube root": S2.ball(on_the_sphere(power=1 / 3)),
    "tiny factor": S2.ball(on_the_sphere(factor=1e-25)),
    "huge factor": S2.ball(on_the_sphere(factor=1e25)),
    "slanted": S2.ball(on_the_sphere(slant=3.0)),
    "crests": S2.ball(on_the_sphere(wave=0.7)),
    "near miss": S2.ball(on_the_sphere(dip=0.997)),
    "pole at the boundary": S2.ball(on_the_sphere(power=-1.0)),
    "jump at the boundary": S2.ball(on_the_sphere(jump=0.5)),
    "NaN far away": S2.ball(on_the_sphere(nan=-1.4)),
    "thin shell": S2.ball(on_the_sphere(shell=0.04, tanh=20.0)),
    "large and small": S2.ball(on_the_sphere(hole=(0.03, 1.0)), start=0.3, hole=0.03),
    "small and hidden": S2.ball(on_the_sphere(hole=(0.03, 5.0)), start=0.3, hole=0.03),
    "slit": trap_only(
        on_the_sphere(PI / 2, shell=0.02, factor=-1.0), np.arccos(-0.01), np.arccos([0, -0.02]), 1
    ),
    "small": small(0.01),
    "too small": small(5e-4),
    "kinks": between_planes(with_corners(0), [0, 1, 2]),
    "saddle": between_planes(with_corners(1), [0, 1]),
    "longitude": between_planes(with_corners(2), [0, 1], np.array([-1, 1])),
    "jump across the slope": between_planes(with_corners(3), [0, 1], walkers=0.05),
    "circle, seam": CIRCLE.ball(lambda x: 3 - x[0], (3 + PI) / 2),
    "torus, over the seams": TORUS.ball(lambda x: jnp.tanh(10 * (1 - on_the_torus(x)))),
    "SO(3), steep": SO3.ball(lambda q: jnp.tanh(40 * (q[3] ** 2 - np.cos(0.5) ** 2))),
    "H², thin shell": H2.ball(lambda x: shell(np.cosh(1.0) - x[0])),
    "implicit, steep": IMPLICIT.ball(lambda x: jnp.tanh(20 * (x[2] - np.cos(1.0)))),
    "mesh, thin shell": SQUARE.ball(lambda x: shell(1 - jnp.linalg.norm(x))),
}
