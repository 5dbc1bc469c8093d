"""Walks with forces, traps, walls and surfaces whose answers are known without walking."""

import jax.numpy as jnp
import numpy as np

import spherejax as sj

from _finite_volumes import (
    CATENOID,
    DISC,
    HYPERBOLIC,
    ICOSPHERE,
    NORTH,
    PI,
    ROTATIONS,
    S2,
    SOUTH,
    STRIP,
    TORUS,
    Case,
    solved,
    sphere,
)


def drop(s):
    return 1 - np.cos(s)


def field_of(strength):
    return lambda x: -strength * x[-1]


def well(depth, width):
    return lambda x: -depth * jnp.exp(-(1 - x[2]) / width**2)


def ring(x):
    return jnp.hypot(x[0], x[1]) - 2


def rotation(rate, tau):
    """⟨x + iy⟩ = exp((iω − 1)τ). Its part across the right direction is the error of the phase."""

    def measure(run):
        turned = np.asarray(run.positions, float)[:, :2] @ [1, 1j] * np.exp(-1j * rate * tau)
        return [turned.real, turned.imag + np.exp(-tau)]

    options = {"drift": lambda x, t: rate * jnp.array([-x[1], x[0], 0])}
    return Case([1, 0, 0], tau, options, measure, [np.exp(-tau)] * 2)


def shaken(strength, frequency, tau):
    """Turned about z at the rate strength·sin(frequency·t)."""
    case = rotation(strength / frequency * (1 - np.cos(frequency * tau)) / tau, tau)
    case.options["drift"] = lambda x, t: (
        strength * jnp.sin(frequency * t) * jnp.array([-x[1], x[0], 0])
    )
    return case


def kicked(width, tau):
    """Turned about z by one radian, in a Gaussian pulse."""
    case = rotation(1 / tau, tau)
    case.options["drift"] = lambda x, t: (
        jnp.exp(-(((t - 0.43 * tau) / width) ** 2))
        / (width * PI**0.5)
        * jnp.array([-x[1], x[0], 0])
    )
    return case


def jolted(width):
    """Moved by one radian on the circle, in a square pulse."""
    options = {
        "space": sj.Angles(1),
        "drift": lambda x, t: jnp.where(abs(t - 0.004) < width / 2, 1 / width, 0 * x),
    }
    return Case([0.0], 0.01, options, lambda run: [np.asarray(run.positions, float)], [1])


def bridged(left):
    """From the equator to the pole in τ = 1, seen when little time is left."""
    options = {"drift": lambda x, t: sj.score(x, jnp.array([0, 0, 1.0]), 1 - t)}

    def measure(run):
        return [(np.asarray(run.positions, float)[:, :2] ** 2).sum(1)]

    return Case([1, 0, 0], 1 - left, options, measure, [2 * left], 0.5)


def swept_through(thickness):
    """All are taken by a slab across the flow, at 0.5/speed on average."""
    options = {
        "space": STRIP.space,
        "absorb": lambda x: abs(x[1] - 0.5 - thickness / 2) - thickness / 2,
        "drift": lambda x, t: jnp.array([0, 300.0, 0]),
    }

    def measure(run):
        return [np.minimum(np.asarray(run.hit_times, float), 0.008)]

    return Case([0.1, 0, 0], 0.008, options, measure, [0.5 / 300], 0.2)


def beside_a_large_trap(angle):
    """The chance of the small one first is linear in log tan(θ/2)."""
    exact = np.log(np.tan(0.4)) / np.log(np.tan(angle / 2))
    options = {"absorb": [cap(angle), sj.Cap(SOUTH, PI / 2)]}
    start = S2.point(np.float64(0.8))
    return Case(start, 5, options, lambda run: [run.hit_region == 0], [exact], walkers=6)


def denoised(times):
    """From uniform back to the pole along the exact score, between these values of τ."""
    first, last = times[0], times[-1]
    options = {
        "drift": lambda x, t: sj.score(x, jnp.array([0, 0, 1.0]), jnp.maximum(first - t, last))
    }

    def measure(run):
        return [1 - np.asarray(run.positions, float)[:, 2]]

    return Case([1, 0, 0], first - times[1:], options, measure, [-np.expm1(-last)], 0.5)


def exit_place():
    def measure(run):
        return [
            np.asarray(run.positions, float)[:, 0],
            np.asarray(run.hit_times, float).clip(0, 12),
        ]

    exact = [np.tan(0.5), 4 * np.log(np.cos(0.5) / np.cos(PI / 4))]
    return Case(S2.point(np.float64(1)), 12, {"absorb": sj.Cap(SOUTH, PI / 2)}, measure, exact)


def cap(angle):
    return sj.Cap(NORTH, angle)


EQUATOR = {"reflect": sj.Cap(SOUTH, PI / 2), "within": (0, PI / 2), "walkers": 0.5}
# Each is a function, so that only those asked for are solved.
CASES = {
    "field 0.5": lambda: solved(S2, PI / 2, 6, np.cos, potential=field_of(0.5), walkers=10),
    "field 3, on the way": lambda: solved(S2, 2.2, 1, drop, potential=field_of(3)),
    "field 10": lambda: solved(S2, 0, 2, drop, potential=field_of(10)),
    "field 100": lambda: solved(S2, 0, 1, drop, potential=field_of(100), within=(0, 1)),
    "field 1000": lambda: solved(S2, 0.05, 0.05, drop, potential=field_of(1000), within=(0, 0.3)),
    "two wells": lambda: solved(
        S2, 0, 4, drop, lambda s: np.sin(s) ** 2, potential=lambda x: -4 * x[2] ** 2
    ),
    "quartic well": lambda: solved(
        S2, 0, 1, drop, potential=lambda x: 200 * (1 - x[2]) ** 2, within=(0, 1.2)
    ),
    "ripples": lambda: solved(S2, 0, 0.5, drop, potential=lambda x: jnp.cos(20 * x[2])),
    "narrow well": lambda: solved(
        S2, 0.1, 0.05, lambda s: s < 0.1, potential=well(6, 0.03), within=(0, 1.5), walkers=2
    ),
    "field on S9": lambda: solved(sphere(9), 0, 1, drop, potential=field_of(20)),
    "field on a circle": lambda: solved(sphere(1), 0, 3, drop, potential=field_of(5), walkers=2),
    "hyperbolic well": lambda: solved(
        HYPERBOLIC,
        0,
        3,
        np.square,
        lambda s: s < 0.4,
        potential=lambda x: 3 * x[0],
        within=(0, 3.5),
    ),
    "well on rotations": lambda: solved(ROTATIONS, 1, 2, drop, potential=lambda x: -20 * x[3] ** 2),
    "rigid rotation": lambda: rotation(50, 0.3),
    "shaken": lambda: shaken(30, 100, 0.22),
    "kicked": lambda: kicked(0.004, 0.5),
    "jolted": lambda: jolted(2e-4),
    "a bridge": lambda: bridged(1e-3),
    "over a barrier": lambda: solved(
        S2, 0, 10, lambda s: s > PI / 2, potential=lambda x: -7 * x[2] ** 2, walkers=4
    ),
    "reverse-time sampler": lambda: denoised(np.geomspace(5, 1e-3, 9)),
    "trap of 0.3": lambda: solved(S2, PI, 20, absorb=cap(0.3), within=(0.3, PI), traps=[0]),
    "trap of 0.03": lambda: solved(
        S2, 0.06, 0.05, np.ones_like, absorb=cap(0.03), within=(0.03, 1.5), traps=[0]
    ),
    "beside a trap on S9": lambda: solved(
        sphere(9),
        0.025,
        0.004,
        np.ones_like,
        absorb=sj.Cap(np.eye(10)[9], 0.02),
        within=(0.02, 0.5),
        traps=[0],
        walkers=0.5,
    ),
    "leaving a cap": lambda: solved(S2, 0, 0.3, absorb=~cap(0.3), within=(0, 0.3), traps=[1]),
    "leaving a band": lambda: solved(
        S2, PI / 2, 0.15, absorb=[cap(1.4), ~cap(PI - 1.4)], within=(1.4, PI - 1.4), traps=[0, 1]
    ),
    "leaving a hemisphere": exit_place,
    "a level function": lambda: solved(
        S2, 0, 3, absorb=lambda x: jnp.tanh(5 * x[2]), within=(0, PI / 2), traps=[1]
    ),
    "beside a large trap": lambda: beside_a_large_trap(0.08),
    "swept through a slab": lambda: swept_through(0.1),
    "reactive cap": lambda: solved(
        S2, 1, 4, np.ones_like, absorb=cap(0.3), rate=2, within=(0.3, PI), traps=[0]
    ),
    "inside a reactive cap": lambda: solved(
        S2, 0, 0.5, np.ones_like, drop, absorb=~cap(0.5), rate=1, within=(0, 0.5), traps=[1]
    ),
    "pressed on a reactive wall": lambda: solved(
        S2,
        1,
        1,
        np.ones_like,
        absorb=~cap(1.3),
        rate=0.5,
        potential=field_of(-5),
        within=(0, 1.3),
        traps=[1],
        walkers=10,
    ),
    "reactive level and raft": lambda: solved(
        S2,
        1,
        1,
        np.ones_like,
        absorb=lambda x: x[2] - 0.3,
        rate=2,
        diffusivity=lambda x: jnp.exp(-x[2]),
        within=(0, np.arccos(0.3)),
        traps=[1],
        walkers=10,
    ),
    "reactive mesh strip": lambda: solved(
        STRIP,
        0.1,
        0.05,
        np.ones_like,
        absorb=STRIP.space.boundary,
        rate=5,
        traps=[0, 1],
        walkers=0.5,
    ),
    "trap and field": lambda: solved(
        S2, PI, 6, absorb=cap(0.3), potential=field_of(4), within=(0.3, PI), traps=[0]
    ),
    "trap up a field": lambda: solved(
        S2, PI, 10, absorb=cap(PI / 2), potential=field_of(-3), within=(PI / 2, PI), traps=[0]
    ),
    "confined to a cap": lambda: solved(S2, 0, 0.2, drop, reflect=~cap(0.7), within=(0, 0.7)),
    "round an obstacle": lambda: solved(
        S2, 0.35, 0.15, lambda s: s < 0.5, reflect=cap(0.3), within=(0.3, PI)
    ),
    "pressed on a wall": lambda: solved(S2, 1, 1.5, np.cos, potential=field_of(-8), **EQUATOR),
    "pressed, log-spaced times": lambda: solved(
        S2, 1.4, np.geomspace(1e-6, 0.5, 20), np.cos, potential=field_of(-8), **EQUATOR
    ),
    "leaning on a wall": lambda: solved(S2, 1, 2, np.cos, potential=field_of(-2), **EQUATOR),
    "trap and wall": lambda: solved(
        S2, 1.5, 3, absorb=cap(0.6), traps=[0], **EQUATOR | {"within": (0.6, PI / 2)}
    ),
    "trap facing a wall": lambda: solved(
        S2, 1.15, 0.1, absorb=cap(1), reflect=~cap(1.2), within=(1, 1.2), traps=[0], walkers=0.5
    ),
    "trap on a wall": lambda: solved(
        S2,
        1.6,
        3,
        np.ones_like,
        lambda s: s < 1.3,
        absorb=cap(0.85),
        reflect=cap(0.8),
        within=(0.85, PI),
        traps=[0],
        walkers=60,
    ),
    "graded diffusivity": lambda: solved(
        S2, 0, 1, np.cos, diffusivity=lambda x: 1 + 0.8 * x[2], walkers=4
    ),
    "a raft": lambda: solved(
        S2,
        0,
        2,
        lambda s: s < 0.8,
        drop,
        diffusivity=lambda x: 0.6 - 0.4 * jnp.tanh(10 * (x[2] - 0.7)),
        walkers=2,
    ),
    "raft, field and trap": lambda: solved(
        S2,
        PI,
        5,
        np.ones_like,
        absorb=cap(1),
        potential=field_of(1),
        diffusivity=lambda x: jnp.exp(-x[2]),
        within=(1, PI),
        traps=[0],
        walkers=5,
    ),
    "torus": lambda: solved(TORUS, PI, 2, lambda s: 1 + np.cos(s), walkers=0.7),
    "torus with a field": lambda: solved(
        TORUS, PI, 2, drop, potential=lambda x: -4 * ring(x), walkers=8
    ),
    "half a torus": lambda: solved(
        TORUS, 0.5, 1, np.ones_like, absorb=ring, within=(0, PI / 2), traps=[1], walkers=0.5
    ),
    "catenoid": lambda: solved(CATENOID, 0, 2, np.square),
    "icosphere": lambda: solved(ICOSPHERE, 0, 0.7, drop, walkers=0.5),
    "leaving a mesh strip": lambda: solved(
        STRIP, 0.1, 0.05, absorb=STRIP.space.boundary, traps=[0, 1], walkers=0.5
    ),
    "confined to a mesh disc": lambda: solved(DISC, 0, 0.4, np.square, walkers=0.5),
    "pressed on a mesh's edge": lambda: solved(
        STRIP, 0.1, 0.03, lambda s: s, potential=lambda x: 30 * x[0], walkers=0.5
    ),
}
