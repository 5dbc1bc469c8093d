"""The calls that wrote the stored checkpoints of version 2, and the results stored beside them."""

import jax
import jax.numpy as jnp
import numpy as np

import spherejax as sj

from support import OCTAHEDRON, UNCHECKED

KEY, NORTH, SOUTH = jax.random.key(3), [0, 0, 1], [0, 0, -1]


def _walk(x0, **options):
    options = {"n_walkers": 32, "every": 2, **UNCHECKED, **options}
    return lambda **more: sj.simulate(KEY, x0, 0.4, 4, **options, **more)


def _passage(absorb, **options):
    options = {"n_walkers": 40, "block_size": 16, "tolerance": 0.01, **options}
    return lambda **more: sj.first_passage(KEY, NORTH, absorb, **options, **more)


CALLS = {
    "forces": _walk(
        NORTH,
        keep="paths",
        potential=lambda x: -2 * x[0],
        drift=lambda x, t: t * x[::-1],
        diffusivity=lambda x: 1 + x[1] / 2,
        absorb=[sj.Cap([1, 0, 0], 1.0), lambda x: 0.5 - x[1]],
        carry=(0.0, lambda walker: walker.carry + walker.x[2]),
        observe=lambda w: {"carry": w.carry, "angles": sj.observers.histogram(4)(w)},
    ),
    "reactive": _walk(
        NORTH,
        absorb=sj.Reactive(sj.Cap(SOUTH, 2.6), 2.0),
        reflect=sj.Cap([1, 0, 0], 1.2),
    ),
    "hyperbolic": _walk([1, 0, 0], space=sj.Hyperbolic(2), observe=lambda w: w.x[0]),
    "rotations": _walk([0, 0, 0, 1], space=sj.Rotations()),
    "angles": _walk(np.zeros(5), space=sj.Angles(5), potential=lambda x: jnp.cos(x).sum()),
    "torus": _walk([3, 0, 0], space=sj.surfaces.torus(2, 1)),
    "mesh": _walk([0.2, 0.3, 0.5], space=sj.Mesh(*OCTAHEDRON), absorb=sj.Cap([1, 0, 0], 0.6)),
    "jumps": _passage(sj.Cap([SOUTH, [1, 0, 0]], 0.3)),
    "steps": _passage(sj.Cap(SOUTH, 2.0), potential=lambda x: x[2]),
}
