"""Problems beyond the reach of walkers, whose answers are known from other methods."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import spherejax as sj

from _finite_volumes import NORTH, PI, SOUTH
from _known_passages import along_a_meridian

AXIS = np.array([0.36, 0.48, 0.8])
# Dahne and Salvy, arXiv:2003.08095: the angles in units of π, and the Dirichlet eigenvalue.
TRIANGLES = {(2 / 3, 2 / 3, 2 / 3): 5.159145642466542, (2 / 3, 1 / 4, 1 / 4): 49.109945263284610}
# From spherical harmonics, and for the pulse also from finite volumes.
SLOWEST_WITH_PRECESSION = {1: 0.0273356677, 0.1: 0.0806038143, 0.01: 0.15555}
AFTER_THE_PULSE = {0.05: 0.450451, 0.15: 1.75721e-4, 0.3: 9.389e-10}


def over_barriers(energy, end, **options):
    """From one end of a tilted axis to the angle `end` from the other. z is along the axis."""
    exact = along_a_meridian(end, PI, PI, lambda s: np.sin(s) * np.exp(-energy(-np.cos(s))))
    potential = lambda x: energy(x @ AXIS)  # noqa: E731
    return sj.solve.passage(AXIS, sj.Cap(-AXIS, end), potential=potential, **options).mean, exact


def uniaxial(height):
    return lambda z: -height * z**2


def three_wells(height):
    """At the poles and on the equator."""
    return lambda z: 4 * height * z**2 * (1 - z**2)


def magnet(damping, height=10, field=0.4):
    """The Landau-Lifshitz-Gilbert equation, with a field at 45° to the easy axis."""

    def potential(x):
        return -height * (x[2] ** 2 + field * (x[0] + x[2]) / 2**0.5)

    return {
        "potential": potential,
        "drift": lambda x, t: jnp.cross(x, jax.grad(potential)(x)) / (2 * damping),
    }


def with_precession(damping, **options):
    rates = sj.solve.rates(1, **magnet(damping), **options).rates
    return rates.real, SLOWEST_WITH_PRECESSION[damping]


def after_a_pulse(**options):
    out = sj.solve.evolve(
        lambda x: jnp.exp(40 * x[2] ** 2) * (x[2] > 0),
        list(AFTER_THE_PULSE),
        potential=lambda x: -40 * x[2] ** 2 + 160 * x[2],
        **options,
    )
    return out.probability(lambda x: -x[2])[1:], list(AFTER_THE_PULSE.values())


def to_a_cap(angle, rate=np.inf, **options):
    cap = sj.Reactive(sj.Cap(SOUTH, angle), rate)
    exact = -4 * np.log(np.sin(angle / 2)) + 2 / (np.tan(angle / 2) * rate)
    return sj.solve.passage(NORTH, cap, **options).mean, exact


def among_caps(count, **options):
    """Caps this small and far apart act as point sinks, to about (radius/distance)²."""
    heights, turns = 1 - (2 * np.arange(count) + 1) / count, 2.4 * np.arange(count)
    centres = np.c_[np.sqrt(1 - heights**2)[:, None] * np.c_[np.cos(turns), np.sin(turns)], heights]
    angles = np.geomspace(1e-3, 4e-3, count)
    sines = np.linalg.norm(centres[:, None] - centres, axis=2) / 2 + np.diag(np.sin(angles / 2))
    matrix = np.block([[np.log(sines), np.ones((count, 1))], [np.ones(count), 0]])
    exact = np.linalg.solve(matrix, np.r_[np.log(np.linalg.norm(centres - AXIS, axis=1) / 2), 1])
    return sj.solve.passage(AXIS, sj.Cap(centres, angles), **options).shares, exact[:-1]


def in_a_triangle(angles, **options):
    gram = np.eye(3)
    gram[[1, 2, 2], [0, 0, 1]] = -np.cos(PI * np.array(angles))
    normals = np.linalg.cholesky(gram)
    rates = sj.solve.rates(1, absorb=lambda x: (normals @ x).min(), **options).rates
    return rates, TRIANGLES[angles] / 2


def on_a_washboard(**options):
    """Stratonovich's stationary density on a circle, with a tilt that no potential could give."""

    def unnormalised(angle):
        ahead = angle + np.linspace(0, 2 * PI, 20_001)
        energy = lambda a: -8 * np.cos(a) - 3 * a  # noqa: E731
        return np.trapezoid(np.exp(energy(ahead) - energy(angle)), ahead)

    angles = np.linspace(-PI, PI, 200, endpoint=False)
    weights = np.array([*map(unnormalised, angles)])
    forces = {"potential": lambda x: -8 * jnp.cos(x[0]), "drift": lambda x, t: 1.5 + 0 * x}
    out = sj.solve.stationary(lambda w: jnp.sin(w.x[0]), space=sj.Angles(1), **forces, **options)
    return out.mean, weights @ np.sin(angles) / weights.sum()


def in_a_reactive_disc(**options):
    """On the flat torus, across its seams: k·J₁(k) = rate·J₀(k)."""
    wall = sj.Reactive(~sj.Cap([3.0, 2.8], 1.0), 2.0)
    exact = optimize.brentq(lambda k: k * special.j1(k) - 2 * special.j0(k), 0, 2.4) ** 2 / 2
    return sj.solve.rates(1, space=sj.Angles(2), absorb=wall, **options).rates, exact


RARE_EVENTS = {
    **{f"barrier of {h} kT": (over_barriers, uniaxial(h), PI / 2) for h in (5, 10, 20, 40, 60)},
    **{f"three wells of {h} kT": (over_barriers, three_wells(h), 0.3) for h in (20, 60)},
    **{f"damping of {a:g}": (with_precession, a) for a in SLOWEST_WITH_PRECESSION},
    "1e-9 after a pulse": (after_a_pulse,),
    **{f"cap of {a:g}": (to_a_cap, a) for a in (1, 0.1, 0.01, 1e-3)},
    **{f"reactive cap of {a:g}": (to_a_cap, a, 100.0) for a in (1, 1e-3)},
    "shares of 50 caps": (among_caps, 50),
    **{f"triangle {i + 1}": (in_a_triangle, angles) for i, angles in enumerate(TRIANGLES)},
    "washboard": (on_a_washboard,),
    "reactive disc on a torus": (in_a_reactive_disc,),
}
