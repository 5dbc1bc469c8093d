"""Means whose derivative in one number is known, from finite volumes or from a closed form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np

import spherejax as sj

import _parent  # noqa: F401
from _finite_volumes import (
    DISC,
    HYPERBOLIC,
    ICOSPHERE,
    NORTH,
    PI,
    ROTATIONS,
    S2,
    SOUTH,
    TORUS,
    Line,
    solved,
    sphere,
)

CIRCLE = Line(sj.Angles(1), lambda s: np.asarray(s)[..., None], np.ones_like, None, PI)
HALF = sj.Cap(SOUTH, PI / 2)


@dataclass
class Problem:
    """`walk(p)` gives the arguments of `simulate`, and `exact(p)` the last of `run.mean`."""

    at: float
    walk: Callable
    exact: Callable
    steps: int | None = None  # by default, those that the library chooses

    @cached_property
    def slope(self):
        return (self.exact(self.at + 0.003) - self.exact(self.at - 0.003)) / 0.006


def along(line, at, describe, f, start=0.0, within=None, traps=()):
    """The mean of f(x) over the survivors of a walk with axial symmetry, times their share."""

    def walk(p):
        options = {"space": line.space, "x0": line.point(np.float64(start))} | describe(p)
        if "rate" in options:
            options["absorb"] = sj.Reactive(options["absorb"], options.pop("rate"))
        return options | {"observe": lambda w: w.alive * f(w.x)}

    def exact(p):
        options = describe(p)
        if "rate" in options:
            options["rate"] += 1e-9
        tau, of_s = options.pop("tau"), lambda s: np.asarray(f(line.point(s).T), float) + 0 * s
        return solved(line, start, tau, of_s, within=within, traps=traps, **options).exact[0]

    return Problem(at, walk, exact)


def north_of_a_trap(at, describe, f=lambda x: 1.0, line=S2, start=0.0):
    def with_trap(p):
        return {"tau": 2.0, "absorb": HALF if line is S2 else height} | describe(p)

    return along(line, at, with_trap, f, start, (0, PI / 2), (1,))


def height(x):
    return x[-1]


def above(level):
    return lambda x: x[-1] > level


def field(k):
    return {"potential": lambda x: -k * x[-1]}


def double_well(depth, tilt):
    return {"potential": lambda x: -depth * x[2] ** 2 - tilt * x[2]}


def raft(contrast):
    return {"diffusivity": lambda x: 1 + contrast * x[2]}


def radius_squared(x):
    return x[0] ** 2 + x[1] ** 2


def turning(speed):
    """A rotation that speeds up. The flow is no gradient, and x[0] is folded by an indicator."""
    return {
        "x0": NORTH,
        "tau": 0.5,
        "drift": lambda x, t: 4 * speed * t * jnp.array([x[2], 0, -x[0]]),
        "observe": lambda w: w.x[0] > 0,
    }


def share_in_a_hemisphere(cosine, tau):
    """After a free walk from a point at this cosine from the hemisphere's pole."""
    legendre, l = np.polynomial.legendre.Legendre.basis, np.arange(1, 60, 2)
    terms = [(legendre(n - 1)(0) - legendre(n + 1)(0)) * legendre(n)(cosine) for n in l]
    return 0.5 + np.exp(-l * (l + 1) * tau / 2) @ terms / 2


def from_latitude(angle):
    x0 = jnp.array([jnp.sin(angle), 0, jnp.cos(angle)])
    return {"x0": x0, "tau": 0.5, "absorb": HALF, "observe": lambda w: w.alive, **field(2.0)}


def survival_from(angle):
    ends = {"within": (0, PI / 2), "traps": (1,)}
    return solved(S2, angle, 0.5, np.ones_like, **ends, **field(2.0)).exact[0]


def first_bin(tau):
    return {"x0": NORTH, "tau": tau, "observe": sj.observers.histogram(2)}


def has_crossed(k):
    """A flag that is carried. Its check at the steps alone moves the line by 0.5826·√τ_step."""
    carry = False, lambda w: w.carry | (w.x[2] < np.sin(0.5826 * np.sqrt(2 / 400)))
    return {"x0": NORTH, "tau": 2.0, "carry": carry, "observe": lambda w: ~w.carry, **field(k)}


def drifting_angle(speed):
    """The angle itself, which jumps at ±π."""
    drift = {"drift": lambda x, t: speed + 0 * x, "observe": lambda w: w.x[0]}
    return {"space": sj.Angles(1), "x0": [0.0], "tau": 1.0, **drift}


def mean_angle(speed):
    n = np.arange(1, 20)
    return np.sum(2 * (-1.0) ** (n + 1) / n * np.exp(-(n**2) / 2) * np.sin(n * speed))


SURVIVAL = north_of_a_trap(2.0, field)
BESIDE_A_WALL = {"within": (0, 1.0), "start": 0.3}
PROBLEMS = {
    "one well": along(S2, 3.0, lambda k: {"tau": 3.0, **field(k)}, height),
    "two wells, tilt": along(S2, 0.0, lambda h: {"tau": 40.0, **double_well(5, h)}, height),
    "two wells, barrier": along(S2, 4.0, lambda b: {"tau": 10.0, **double_well(b, 0)}, height),
    "two wells, time": along(S2, 10.0, lambda t: {"tau": t, **double_well(4, 0)}, height),
    "two wells, raft": along(
        S2,
        0.3,
        lambda c: {
            "tau": 5.0,
            **double_well(4, 0),
            "diffusivity": lambda x: 1 + c * (1 - x[2] ** 2),
        },
        height,
    ),
    "two wells on a circle": along(
        CIRCLE,
        2.0,
        lambda b: {"tau": 10.0, "potential": lambda x: -b * jnp.cos(2 * x[0])},
        lambda x: jnp.cos(x[0]),
    ),
    "two wells on a torus": along(
        TORUS,
        4.0,
        lambda b: {"tau": 3.0, "potential": lambda x: b * x[2] ** 2},
        radius_squared,
    ),
    "a kink in the potential": along(
        S2, 2.0, lambda k: {"tau": 1.0, "potential": lambda x: k * abs(x[2])}, lambda x: x[2] ** 2
    ),
    "indicator": along(S2, 2.0, lambda k: {"tau": 1.0, **field(k)}, above(0.5)),
    "indicator times height": along(
        S2, 2.0, lambda k: {"tau": 1.0, **field(k)}, lambda x: x[2] * (x[2] > 0.5)
    ),
    "indicator on S⁹": along(sphere(9), 5.0, lambda k: {"tau": 0.3, **field(k)}, above(0.5)),
    "indicator on SO(3)": along(
        ROTATIONS,
        3.0,
        lambda k: {"tau": 1.0, "potential": lambda q: -k * q[3] ** 2},
        lambda q: q[3] ** 2 > 0.6,
    ),
    "indicator on H²": along(
        HYPERBOLIC,
        1.0,
        lambda k: {"tau": 1.0, "potential": lambda x: k * jnp.log(x[0])},
        lambda x: x[0] < 1.5,
    ),
    "indicator on a torus": along(
        TORUS,
        1.0,
        lambda k: {"tau": 1.5, "potential": lambda x: k * x[2] ** 2},
        lambda x: radius_squared(x) > 7,
    ),
    "indicator, raft": along(S2, 0.0, lambda c: {"tau": 0.5, **raft(c)}, above(0.5)),
    "indicator, flow": Problem(1.0, turning, lambda w: share_in_a_hemisphere(np.sin(w / 2), 0.5)),
    "histogram, one step": Problem(1.0, first_bin, lambda t: share_in_a_hemisphere(1, t)),
    "a carried flag": Problem(2.0, has_crossed, SURVIVAL.exact, 400),
    "the seam of an angle": Problem(2.0, drifting_angle, mean_angle),
    "trap, field": SURVIVAL,
    "trap, time": north_of_a_trap(1.0, lambda t: {"tau": t, **field(2.0)}),
    "trap, raft": north_of_a_trap(0.3, raft),
    "trap, start": Problem(1.0, from_latitude, survival_from),
    "reactive, rate": north_of_a_trap(2.0, lambda r: {"rate": r}),
    "reactive, rate of 0": north_of_a_trap(0.0, lambda r: {"rate": r}, height),
    "reactive, field": north_of_a_trap(1.0, lambda k: {"rate": 2.0, **field(k)}),
    "reactive, raft": north_of_a_trap(0.0, lambda c: {"rate": 2.0, **raft(c)}),
    "reactive, time": north_of_a_trap(1.0, lambda t: {"rate": 2.0, "tau": t}),
    "wall, field": along(
        S2,
        -2.0,
        lambda k: {"tau": 0.5, "reflect": ~sj.Cap(NORTH, 1.0), **field(k)},
        height,
        **BESIDE_A_WALL,
    ),
    "wall as a function, time": along(
        S2,
        0.2,
        lambda t: {"tau": t, "reflect": lambda x: x[2] - np.cos(1)},
        height,
        **BESIDE_A_WALL,
    ),
    "wall, raft": along(
        S2,
        0.3,
        lambda c: {"tau": 0.3, "reflect": ~sj.Cap(NORTH, 1.0), **raft(c)},
        height,
        **BESIDE_A_WALL,
    ),
    "outside a wall, field": along(
        S2,
        4.0,
        lambda k: {"tau": 0.5, "reflect": sj.Cap(NORTH, 0.5), **field(k)},
        height,
        1.0,
        (0.5, PI),
    ),
    "straight wall, field": along(
        S2, -3.0, lambda k: {"tau": 0.5, "reflect": HALF, **field(k)}, height, 1.0, (0, PI / 2)
    ),
    "inside a reactive cap, field": along(
        S2,
        -2.0,
        lambda k: {"tau": 0.5, "absorb": ~sj.Cap(NORTH, 1.0), "rate": 0.3, **field(k)},
        height,
        **BESIDE_A_WALL,
        traps=(1,),
    ),
    "mesh, field": along(ICOSPHERE, 2.0, lambda k: {"tau": 1.0, **field(k)}, height),
    "mesh, trap": north_of_a_trap(2.0, field, line=ICOSPHERE),
    "mesh, reflecting edge": along(
        DISC,
        -1.0,
        lambda k: {"tau": 0.5, "potential": lambda x: k * radius_squared(x)},
        radius_squared,
        0.3,
    ),
    "mesh, reactive edge": along(
        DISC,
        2.0,
        lambda r: {"tau": 0.5, "absorb": DISC.space.boundary, "rate": r},
        lambda x: 1.0,
        0.3,
        traps=(1,),
    ),
}
