"""A computation in float64 under a caller whose x64 is off."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spherejax._core.functions import like
from spherejax._core.opaque import Narrow, Opaque

pytestmark = pytest.mark.usefixtures("unoptimised")


def product(inputs):
    """a·b, by a route that float32 would round to 0."""
    a, b, large = inputs.widened()
    return (((large + a) - large) * b).astype(np.float32)


@dataclass(frozen=True)
class Product(Opaque):
    def like(self, inputs):
        return like(np.float32)

    def value(self, inputs):
        return product(inputs)

    def push(self, inputs, tangents):
        (a, b, _), (da, db, _) = inputs.leaves, tangents.leaves
        return (0 if da is None else da * b) + (0 if db is None else a * db)

    def pull(self, inputs, varied, cotangent):
        a, b, _ = inputs.leaves
        return Narrow([cotangent * b, cotangent * a, None], inputs.structure, inputs.dtypes)


def multiplied(a, b):
    return Product()(Narrow.of((a, b, np.float64(2**30 + 0.5)), has_x64=False))


def test_transformations_compose_in_any_order():
    a, rows = np.float32(3), jnp.float32([1, 2, 4])
    mapped = jax.vmap(multiplied, (None, 0))
    assert jax.jit(multiplied)(a, rows[1]) == 6
    np.testing.assert_array_equal(jax.jit(mapped)(a, rows), [3, 6, 12])
    for outer in (lambda f: f), jax.jit:
        slopes = outer(jax.grad(lambda a, b: jax.jit(mapped)(a, b).sum(), (0, 1)))(a, rows)
        assert slopes[0] == 7 and (slopes[1] == 3).all()
        each = outer(jax.vmap(jax.grad(multiplied), (None, 0)))(a, rows)
        np.testing.assert_array_equal(each, rows)
        np.testing.assert_array_equal(outer(jax.jacfwd(mapped, 1))(a, rows), 3 * np.eye(3))
        np.testing.assert_array_equal(outer(jax.jacrev(mapped))(a, rows), rows)
    with pytest.raises(TypeError, match="only first derivatives"):
        jax.hessian(multiplied)(a, a)
