"""Seeded random programs give what plain JAX gives, when scalarised and when run by NumPy.

Inputs and constants are small dyadic numbers, zeros, infinities and NaN. Only the last operation
of each result rounds, so where the NaN and the infinities fall does not depend on rounding.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from spherejax._xla.compiling import is_known_option
from spherejax._xla.numpy_backend import in_numpy
from spherejax._xla.scalarise import scalarised

BATCH, LENGTH = 32, 12
VALUES = np.array([0.0, -0.0, np.nan, np.inf, -np.inf, 1, -1, 2, -2, 0.5, -1.5, 3])


def numbers(rng, *shape, special=0.1):
    """A quarter are zeros, and the share `special` is not finite."""
    shares = [0.2, 0.05, *[special / 3] * 3, *[(0.75 - special) / 7] * 7]
    return rng.choice(VALUES, shape, p=shares)


def each(function):
    return jax.vmap(function, -1, -1)


def transposing_broadcast(a, b):
    return lax.broadcast_in_dim(a[:, None] - 2 * b, (3, 3, BATCH), (1, 0, 2))


# Each takes two arrays of shape (3, BATCH) and a constant vector, and returns one such array.
EXACT = [
    lambda a, b, c: a + b,
    lambda a, b, c: a - b[::-1],
    lambda a, b, c: a * b,
    lambda a, b, c: a * c[:, None],
    lambda a, b, c: c[:, None] - a,
    lambda a, b, c: 0 * a + b,
    lambda a, b, c: 0 / abs(jnp.sign(a)) + b,
    lambda a, b, c: a / abs(jnp.sign(b)),
    lambda a, b, c: -(a**2),
    lambda a, b, c: jnp.maximum(a, c[:, None]),
    lambda a, b, c: jnp.where(a > b, a, c[:, None]),
    lambda a, b, c: jnp.where((c > 0)[:, None], a, b),
    lambda a, b, c: jnp.where(a == a, b, jnp.floor(b)),
    lambda a, b, c: jnp.pad(a[1:], ((0, 1), (0, 0))) * b,
    lambda a, b, c: lax.pad(a, 0.0, [(-1, -1, 1), (0, 0, 0)]) * b,
    lambda a, b, c: jnp.stack([a[2], b[0], jnp.full(BATCH, c[0])]),
    lambda a, b, c: jnp.concatenate([a, b]).reshape(3, 2, BATCH)[:, 1],
    lambda a, b, c: a.sum(0) - b,
    lambda a, b, c: a.prod(0) + b.min(0) + c[:, None],
    lambda a, b, c: np.diag(c) @ a,
    lambda a, b, c: each(lambda u, v: jnp.outer(u, v) @ c)(a, b),
    lambda a, b, c: transposing_broadcast(a, b)[0],
    lambda a, b, c: a.astype(jnp.int8) + b,
    lambda a, b, c: jnp.asarray(c).astype(jnp.uint8)[:, None] // 64 + a,
    lambda a, b, c: each(jax.grad(lambda u: (u * u[::-1])[0] + u[1]))(a),
    lambda a, b, c: each(lambda u: jax.jacfwd(lambda v: v * v[0])(u).sum(1))(a),
    lambda a, b, c: jax.nn.relu(a) + b,
    lambda a, b, c: lax.cond(c[0] > 0, jnp.add, jnp.subtract, a, b),
    lambda a, b, c: lax.scan(lambda total, row: (total + row, total), b[0], a)[1],
    lambda a, b, c: each(lambda u, v: u[(v > 0).astype(int)])(a, b),
    # These mix the members of the batch, or have another axis of the same length.
    lambda a, b, c: a[:, ::-1] + jnp.roll(b, 1, 1),
    lambda a, b, c: a.reshape(BATCH, 3).T - b[:, :1],
    lambda a, b, c: a + (b > 0).sum(1, keepdims=True) % 2,
    lambda a, b, c: a + jnp.diagonal(b[0][:, None] - a[1]) * np.resize(c, BATCH),
]
ROUNDING = [
    jnp.sin,
    jnp.cos,
    jnp.tanh,
    jnp.sqrt,
    jnp.log1p,
    lambda a: jnp.exp(-abs(a)),
    lambda a: jnp.arctan2(a[0], abs(a[1])),
    lambda a: a[0] / abs(a[1]),
]


def random_program(seed):
    """A function of two arrays, which returns all its exact values and three rounded ones."""
    rng, steps = np.random.default_rng(seed), []
    # Consecutive seeds take all the operations in turn, each in a random order.
    for i in rng.permutation(LENGTH):
        operation = EXACT[(seed * LENGTH + i) % len(EXACT)]
        steps.append((operation, rng.integers(2 + len(steps), size=2), numbers(rng, 3)))
    endings = [ROUNDING[i] for i in rng.integers(len(ROUNDING), size=3)]

    def program(x, y):
        values = [x, y]
        for operation, (i, j), constant in steps:
            values.append(operation(values[i], values[j], constant))
        return values[2:], [end(value) for end, value in zip(endings, values[-3:], strict=True)]

    return program


def with_gradient(program):
    def total(x, y):
        results = program(x, y)
        return sum(result.sum() for result in results[1]), results

    return jax.grad(total, (0, 1), has_aux=True)


def inputs(seed):
    """Half of the members of the batch are finite."""
    rng = np.random.default_rng([seed, 1])
    halves = (numbers(rng, 2, 3, BATCH // 2, special=share) for share in (0, 0.2))
    return tuple(np.concatenate([*halves], -1))


def assert_same(found, expected):
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, 1e-9, 1e-9, equal_nan=True, strict=True)


def compiled(function):
    """XLA's own simplifier turns `mask * nan` into 0, but only where it can see the mask."""
    # Only the new code generator can do without that pass, and `unoptimised` would choose the old.
    new_emitters = filter(is_known_option, [("xla_cpu_use_fusion_emitters", True)])
    return jax.jit(function, compiler_options=dict(new_emitters, xla_disable_hlo_passes="algsimp"))


SEEDS = [seed if seed < 3 else pytest.param(seed, marks=pytest.mark.slow) for seed in range(24)]


@pytest.mark.parametrize("seed", SEEDS)
def test_values_and_gradients_are_those_of_plain_jax(seed, x64, unoptimised):
    program, arguments = random_program(seed), inputs(seed)
    expected = compiled(with_gradient(program))(*arguments)
    assert_same(in_numpy(with_gradient(program))(*arguments), expected)
    assert_same(compiled(scalarised(with_gradient(program), BATCH))(*arguments), expected)

    # Differentiated from outside, it is spared the NaN of entries that no result needs.
    slopes, values = compiled(with_gradient(scalarised(program, BATCH, True)))(*arguments)
    assert_same(values, expected[1])
    finite = np.isfinite(expected[0])
    assert_same(np.where(finite, slopes, 0), np.where(finite, expected[0], 0))
