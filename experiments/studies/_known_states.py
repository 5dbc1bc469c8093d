"""Walks with a state of their own, and rigid bodies, whose answers are known without walking."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import spherejax as sj

import _switching
from _finite_volumes import ICOSPHERE, NORTH, PI, SOUTH, Case, flat, grid_mesh


def by_state(values):
    return lambda x, carry: jnp.array(values)[carry]


def own_chain(rates):
    """Two states as a user would write them, with an update after each step."""

    def update(walker):
        chance = jnp.array([rates[0][1], rates[1][0]])[walker.carry] * walker.duration
        return jnp.where(jax.random.uniform(walker.key) < chance, 1 - walker.carry, walker.carry)

    return 0, update


def switching(tau, rates, factors, decays=None, chain=sj.carries.switching):
    """Each Legendre moment evolves by one matrix exponential."""
    losses = np.diag(np.sum(rates, 1) + (decays or 0))
    one, first, second = (
        linalg.expm(tau * (rates - losses - l * (l + 1) / 2 * np.diag(factors)))[0].sum()
        for l in range(3)
    )

    def measure(run):
        z, alive = np.asarray(run.positions[:, 2], float), np.isinf(run.hit_times)
        return [alive * z, alive * (1 - z), alive * (1 - z) ** 2]

    options = {"carry": chain(rates), "diffusivity": by_state(factors)}
    options |= {"decay": by_state(decays)} if decays else {}
    exact = [first, one - first, (4 * one + 2 * second) / 3 - 2 * first]
    return Case(NORTH, tau, options, measure, exact)


def gated(tau, rates, factors, angle, reactivities):
    receptor = sj.Reactive(sj.Cap(SOUTH, angle), by_state(reactivities))
    options = {"carry": sj.carries.switching(rates), "diffusivity": by_state(factors)}
    (survival,) = _switching.means(tau, [np.ones_like], rates, factors, angle, reactivities)

    def measure(run):
        return [np.isinf(run.hit_times), np.isfinite(run.hit_times)]

    return Case(NORTH, tau, options | {"absorb": receptor}, measure, [survival, 1 - survival])


def flashing(tau, rates, fields):
    options = {
        "carry": sj.carries.switching(rates),
        "potential": lambda x, carry: -jnp.array(fields)[carry] * x[2],
    }
    functions = [lambda s: 1 - np.cos(s), lambda s: np.cos(s) ** 2]
    exact = _switching.means(tau, functions, rates, [1, 1], fields=fields)

    def measure(run):
        z = np.asarray(run.positions[:, 2], float)
        return [1 - z, z**2]

    return Case(NORTH, tau, options, measure, exact)


def swimming(speed, turning, start=None):
    return {"carry": sj.carries.heading(turning, start), "drift": lambda x, carry: speed * carry}


def swimmer(tau, speed, turning, space=sj.Sphere(2), walkers=1.0):
    """The means are measured from −1, since they pass through 0."""
    exact = linalg.expm(tau * np.array([[-1, speed], [-speed, -(1 + turning) / 2]]))

    def measure(run):
        x, n = np.asarray(run.positions, float), np.asarray(run.carry, float)
        return [1 + x[:, 2], 1 + x[:, 0], 1 + n[:, 2], 1 + n[:, 0]]

    options = swimming(speed, turning, [1, 0, 0]) | {"space": space}
    return Case(space.project(NORTH), tau, options, measure, [*1 + exact.ravel()], walkers)


def swimmer_at_a_wall(tau, speed, turning):
    """A mirror leaves the distance from a start on it as it is in the open plane."""
    plane = grid_mesh(flat(*np.meshgrid(np.linspace(0, 40, 21), np.linspace(-40, 40, 41))))
    s = turning * tau / 2
    exact = 2 * tau + 2 * (speed * tau) ** 2 * (np.expm1(-s) + s) / s**2

    def measure(run):
        return [(np.asarray(run.positions, float) ** 2).sum(1)]

    return Case([1e-6, 0, 0], tau, swimming(speed, turning) | {"space": plane}, measure, [exact])


def swimmer_in_a_field(tau, speed, field):
    """Pressed on a reactive wall that binds none. The reference is many steps at a plain wall."""
    options = swimming(speed, 4.0) | {"potential": lambda x: field * x[2]}
    south, walk = sj.Cap(SOUTH, PI / 2), {"n_walkers": 400_000, "tolerance": np.inf}
    fine = sj.simulate(jax.random.key(1), NORTH, tau, 300, reflect=south, **options, **walk)
    options["absorb"] = sj.Reactive(south, 0)
    exact = np.asarray(fine.positions[:, 2], float).mean()
    return Case(NORTH, tau, options, lambda run: [np.asarray(run.positions[:, 2], float)], [exact])


def swimmer_at_a_receptor(tau, speed, rate):
    """The reference is many steps."""
    options = swimming(speed, 4.0) | {"absorb": sj.Reactive(sj.Cap(SOUTH, 1.0), rate)}
    walk = {"n_walkers": 400_000, "tolerance": np.inf}
    exact = np.isinf(sj.simulate(jax.random.key(1), NORTH, tau, 1000, **options, **walk).hit_times)

    def measure(run):
        return [np.isinf(run.hit_times), np.isfinite(run.hit_times)]

    return Case(NORTH, tau, options, measure, [exact.mean(), 1 - exact.mean()])


def remembered_push(tau, strength, memory):
    """A velocity that is an Ornstein-Uhlenbeck process, on a circle that is wide for the walk."""

    def update(walker):
        kept = jnp.exp(-walker.duration / memory)
        return kept * walker.carry + jnp.sqrt(1 - kept**2) * jax.random.normal(walker.key)

    options = {"carry": (0.0, update), "drift": lambda x, carry: strength * carry[None]}
    s = tau / memory
    exact = tau + (strength * memory) ** 2 * (2 * s - 3 + 4 * np.exp(-s) - np.exp(-2 * s))

    def measure(run):
        return [np.asarray(run.positions[:, 0], float) ** 2]

    return Case([0.0], tau, options | {"space": sj.Angles(1)}, measure, [exact])


def spinning_push(tau, strength, frequency):
    """The carry is a clock, so the push changes smoothly."""
    options = {
        "carry": (0.0, lambda walker: walker.carry + frequency * walker.duration),
        "drift": lambda x, carry: strength * jnp.cos(carry)[None],
        "space": sj.Angles(1),
    }
    exact = strength * np.sin(frequency * tau) / frequency

    def measure(run):
        return [np.asarray(run.positions[:, 0], float) + strength / frequency]

    return Case([0.0], tau, options, measure, [exact + strength / frequency])


def rigid_body(tau, factors, well=0.0):
    """Without a potential, ⟨P₂⟩ of the slowest axis. With one, the mean of Boltzmann's law."""
    space, options = sj.Rotations(), {"diffusivity": factors, "space": sj.Rotations()}
    if well:
        angle = np.linspace(0, PI, 2001)
        weights = np.sin(angle / 2) ** 2 * np.exp(well * np.cos(angle / 2) ** 2)
        exact = weights @ np.sin(angle / 2) ** 2 / weights.sum()
        options["potential"] = lambda q: -well * q[3] ** 2
        return Case(space.origin, tau, options, lambda run: [1 - run.positions[:, 3] ** 2], [exact])
    d1, d2, d3 = factors
    exchange = np.array([[-d2 - d3, d3, d2], [d3, -d1 - d3, d1], [d2, d1, -d1 - d2]])
    exact = 1.5 * linalg.expm(tau * exchange)[0, 0] - 0.5

    def measure(run):
        return [1.5 * np.asarray(space.to_matrix(run.positions), float)[:, 0, 0] ** 2 - 0.5]

    return Case(space.origin, tau, options, measure, [exact], 4)


SLOW, FAST, RARE = [[0, 2], [1, 0]], [[0, 60], [30, 0]], [[0, 0.5], [20, 0]]
CASES = {
    "switching": lambda: switching(1.0, SLOW, [1, 0.1]),
    "switching, long": lambda: switching(3.0, SLOW, [1, 0.1]),
    "switching, brief": lambda: switching(0.02, FAST, [0.01, 1]),
    "switching, fast": lambda: switching(1.0, FAST, [2, 0.1]),
    "switching, rare bursts": lambda: switching(1.0, RARE, [0.1, 30]),
    "switching, decay": lambda: switching(1.0, [[0, 6], [6, 0]], [1, 1], [0, 3]),
    "switching, user's": lambda: switching(1.0, SLOW, [1, 0.1], chain=own_chain),
    "switching, gated": lambda: gated(3.0, SLOW, [1, 0.3], 1.5, [0, np.inf]),
    "switching, gated fast": lambda: gated(3.0, RARE, [1, 1], 1.5, [0, np.inf]),
    "switching, gated weakly": lambda: gated(6.0, [[0, 8], [8, 0]], [1, 1], 1.0, [0, 2]),
    "switching, slow at a trap": lambda: gated(3.0, SLOW, [2, 0.1], 1.5, [np.inf, np.inf]),
    "switching, flashing": lambda: flashing(2.0, [[0, 5], [5, 0]], [8, -2]),
    "heading, passive": lambda: swimmer(2.0, 0.0, 0.1),
    "heading": lambda: swimmer(1.0, 2.0, 1.0),
    "heading, ballistic": lambda: swimmer(0.5, 20.0, 0.2),
    "heading, tumbling": lambda: swimmer(0.3, 15.0, 60.0),
    "heading, implicit": lambda: swimmer(1.0, 2.0, 1.0, sj.ImplicitSurface(lambda x: x @ x - 1)),
    "heading, mesh": lambda: swimmer(1.0, 2.0, 1.0, ICOSPHERE.space, 0.5),
    "heading, at a wall": lambda: swimmer_at_a_wall(2.0, 6.0, 10.0),
    "heading, at a reactive wall": lambda: swimmer_in_a_field(1.5, 2.0, 8.0),
    "heading, at a wall that binds": lambda: swimmer_at_a_receptor(1.0, 6.0, 3.0),
    "carry, remembered push": lambda: remembered_push(0.05, 20.0, 0.005),
    "carry, spinning push": lambda: spinning_push(0.05, 300.0, 250.0),
    "rigid body": lambda: rigid_body(0.3, [1, 2, 4]),
    "rigid body, oblate": lambda: rigid_body(0.15, [0.1, 5, 5]),
    "rigid body, in a well": lambda: rigid_body(3.0, [1, 3, 8], 10.0),
}
