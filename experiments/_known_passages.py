"""First passages whose mean times are known without walking: by quadrature or Green's functions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import cumulative_trapezoid, quad
from scipy.optimize import brentq

import spherejax as sj

from _finite_volumes import ICOSPHERE, NORTH, PI, SOUTH, flat, grid_mesh


class Passage(NamedTuple):
    options: dict  # for `first_passage`
    mean: float


def along_a_meridian(first, start, last, weight, speed=lambda s: 1, rate=np.inf):
    """From `start` to a target at `first`, if all depends on one length s that ends at `last`.

    `weight` is the density of s in equilibrium.
    """

    def beyond(s):
        return 2 * quad(weight, s, last)[0] / weight(s)

    travel = quad(
        lambda u: np.exp(u) * beyond(np.exp(u)) / speed(np.exp(u)), *np.log([first, start])
    )
    return travel[0] + beyond(first) / rate


def on_a_flat_torus(offset, radius, sides):
    """G(offset) less its value at `radius` from the source, for ΔG = δ − 1/area."""
    z, n = PI * (offset[0] + 1j * offset[1]) / sides[0], np.arange(12)
    terms = (-1.0) ** n * np.exp(-PI * sides[1] / sides[0] * (n + 0.5) ** 2)
    theta, slope = terms @ np.sin((2 * n + 1) * z), terms @ (2 * n + 1)
    near = np.log(slope * PI * radius / sides[0]) / (2 * PI) - radius**2 / (4 * np.prod(sides))
    return np.log(abs(theta)) / (2 * PI) - offset[1] ** 2 / (2 * np.prod(sides)) - near


def across_the_torus(radius):
    """From (−1, 0, 0) to a small ball at (3, 0, 0): the torus is a flat one, stretched by ρ."""
    v = np.linspace(0, PI, 20_001)
    rho, area = 2 + np.cos(v), 8 * PI**2
    s = cumulative_trapezoid(1 / rho, v, initial=0)
    sides = 2 * PI, 2 * s[-1]
    slope = cumulative_trapezoid(rho**2 - area / np.prod(sides), s, initial=0)
    green = on_a_flat_torus((PI, s[-1]), radius / 3, sides)
    return 2 * area * green - 2 * np.trapezoid(slope, s)


def out_of_the_square(rate=1e9):
    """From the middle of a unit square, by the modes cos(k·x) that have k·tan(k/2) = rate."""

    def mismatch(k):
        return k * np.sin(k / 2) - rate * np.cos(k / 2)

    k = np.array([brentq(mismatch, 2 * PI * n, 2 * PI * n + PI) for n in range(200)])
    amplitudes = 4 * np.sin(k / 2) / (k + np.sin(k))
    return (2 * np.outer(amplitudes, amplitudes) / np.add.outer(k**2, k**2)).sum()


def on_the_sphere(angle, potential=None, diffusivity=None, rate=np.inf, wall=PI, **options):
    """From the north pole, or from a wall at the angle `wall` from the target in the south."""

    def along(function, default):
        return lambda s: float(function([0, 0, -np.cos(s)])) if function else default

    energy, cap = along(potential, 0), sj.Cap(SOUTH, angle)
    weight = lambda s: np.sin(s) * np.exp(-energy(s))  # noqa: E731
    mean = along_a_meridian(angle, wall, wall, weight, along(diffusivity, 1), rate)
    given = {
        "x0": [np.sin(wall), 0, -np.cos(wall)],
        "absorb": cap if rate == np.inf else sj.Reactive(cap, rate),
        "potential": potential,
        "diffusivity": diffusivity,
        "reflect": None if wall == PI else ~sj.Cap(SOUTH, wall),
    }
    return Passage(given | options, mean)


def in_a_ball(space, girth, wall, angle, start):
    cap, room = sj.Cap(space.origin, angle), sj.Cap(space.origin, wall)
    options = {"x0": start, "absorb": cap, "reflect": ~room, "space": space}
    return Passage(options, along_a_meridian(angle, wall / 2, wall, girth))


SQUARE = grid_mesh(flat(*np.meshgrid(*[np.linspace(0, 1, 9)] * 2)))
MIDDLE, TORUS = [0.5, 0.5, 0], sj.surfaces.torus(2, 1)
PASSAGES = {
    **{f"cap of {a:g}": lambda a=a: on_the_sphere(a) for a in (1, 0.1, 0.01, 1e-4)},
    "towards a cap": lambda: on_the_sphere(0.01, lambda x: 2 * x[2]),
    "against a field": lambda: on_the_sphere(0.1, lambda x: -0.7 * x[2]),
    "over a ridge": lambda: on_the_sphere(0.1, lambda x: 2 * jnp.exp(-(x[2] ** 2) / 0.1)),
    "a slow pole": lambda: on_the_sphere(0.05, diffusivity=lambda x: 1 + 0.8 * x[2]),
    "behind a wall": lambda: on_the_sphere(0.01, wall=1.0),
    "reactive, small": lambda: on_the_sphere(0.02, rate=20.0),
    "reactive, large": lambda: on_the_sphere(1.0, rate=0.5),
    "reactive in a field": lambda: on_the_sphere(0.3, lambda x: 2 * x[2], rate=2.0),
    # The wall is a mirror through the middle of the trap, and so changes nothing.
    "trap on a reactive wall": lambda: Passage(
        {"x0": NORTH, "absorb": [sj.Reactive(sj.Cap(SOUTH, PI / 2), 0), sj.Cap([1, 0, 0], 0.005)]},
        4 * np.log(np.sin(PI / 4) / np.sin(0.0025)),
    ),
    "a level function": lambda: on_the_sphere(0.1, absorb=lambda x: x[2] + np.cos(0.1)),
    "a drift": lambda: Passage(
        on_the_sphere(0.05, drift=lambda x, t: jnp.array([-3 * x[1], 3 * x[0], -1])).options,
        on_the_sphere(0.05, lambda x: 2 * x[2]).mean,
    ),
    "rotations": lambda: Passage(
        {"x0": [1, 0, 0, 0], "absorb": sj.Cap([0, 0, 0, 1], 0.3), "space": sj.Rotations()},
        along_a_meridian(0.3, PI, PI, lambda s: np.sin(s / 2) ** 2),
    ),
    "out of a hyperbolic ball": lambda: Passage(
        {"x0": [1, 0, 0], "absorb": ~sj.Cap([1, 0, 0], 3), "space": sj.Hyperbolic(2)},
        4 * np.log(np.cosh(1.5)),
    ),
    "a walled hyperbolic ball": lambda: in_a_ball(
        sj.Hyperbolic(2), np.sinh, 2.0, 0.05, [np.cosh(1), np.sinh(1), 0]
    ),
    "torus": lambda: Passage(
        {"x0": [-1, 0, 0], "absorb": sj.Cap([3, 0, 0], 0.01), "space": TORUS},
        across_the_torus(0.01),
    ),
    "edge of a mesh": lambda: Passage(
        {"x0": MIDDLE, "absorb": SQUARE.boundary, "space": SQUARE}, out_of_the_square()
    ),
    "reactive edge of a mesh": lambda: Passage(
        {"x0": MIDDLE, "absorb": sj.Reactive(SQUARE.boundary, 0.5), "space": SQUARE},
        out_of_the_square(0.5),
    ),
    "patch on a square": lambda: Passage(
        {"x0": [0.1, 0.2, 0], "absorb": sj.Cap(MIDDLE, 0.002), "space": SQUARE},
        2 * on_a_flat_torus((0.4, 0.3), 0.002, (1, 1)),
    ),
    # The polyhedron has less area than the sphere, and a search takes that much less time.
    "patch on an icosphere": lambda: Passage(
        {"x0": NORTH, "absorb": sj.Cap(SOUTH, 0.1), "space": ICOSPHERE.space},
        on_the_sphere(2 * np.arcsin(0.05)).mean * 0.9988,
    ),
}
